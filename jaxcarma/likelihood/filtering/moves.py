"""The state's transitions over many gaps at once, with lanes along the last axis.

As in `state_space.discretise`: a Taylor series at a short step, and then doubling. No root is
computed, so repeated roots are no special case. Here the series is long, because its terms cost
far less than a doubling.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.process.state_space import multiply
from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.transforms import batch_max, forward_differentiable_in_lanes

Matrices = Float[Array, "time p p lane"]

_LONGEST_STEP = 0.5
"""Times the fastest rate. The drift matrix's norm is at most twice that rate."""
_TERMS = 18
"""1 / 19! is below the rounding error."""


def times_transposed(left: Array, right: Array) -> Array:
    """left right', over the first two axes. A transpose would stop XLA from vectorising."""
    terms = [left[:, k, None] * right[None, :, k] for k in range(left.shape[1])]
    return sum(terms[1:], terms[0])


def _drift(rates: Float[Array, "p lane"]) -> Float[Array, "p p lane"]:
    below = np.eye(len(rates), k=-1)[..., None]
    corner = np.diag(np.eye(len(rates))[0])[..., None]
    return rates[:, None] * (below - corner) - rates[None] * below.swapaxes(0, 1)


def _series(first: Array, next_term: Any, count: int, step: Array, parallel: bool) -> Array:
    def advance(term: Array, k: Array) -> tuple[Array, Array]:
        return next_term(term) / k, term

    terms = lax.scan(advance, first, jnp.arange(2.0, count + 2), unroll=parallel)[1]
    total = terms[-1] * step
    for k in range(count - 2, -1, -1):
        total = (total + terms[k]) * step
    return total


def _transitions(rates: Array, gaps: Array, with_noise: bool, hints: Hints) -> tuple:
    p, gaps, hints = len(rates), gaps[0], hints.armed(rates)
    store, parallel = hints.store, hints.parallel
    if p == 1 and not with_noise:
        # F alone needs no more digits than this, and XLA's expm1 is several times slower.
        return store(jnp.exp(-rates * gaps)) - 1, None
    if p == 1:
        change = store(jnp.expm1(-rates * gaps))
        return change, -change * (2 + change)
    fastest = lax.stop_gradient(rates.max(axis=0))
    reach = lax.stop_gradient(fastest * gaps / _LONGEST_STEP)
    # All lanes double equally often, which does no harm: D = F - I keeps its digits.
    doublings = jnp.clip(jnp.frexp(jnp.where(reach < jnp.inf, reach, 0).max())[1], 0, 200)
    doublings = batch_max(doublings)
    matrix, step = store((_drift(rates) / fastest, gaps * fastest * jnp.exp2(-1.0 * doublings)))

    def lyapunov(term: Array) -> Array:
        return multiply(matrix, term) + times_transposed(term, matrix)

    def double(D: Array, Q: Array | None) -> tuple:
        if Q is not None:
            FQ = store(Q + multiply(D, Q))
            Q = Q + FQ + times_transposed(FQ, D)
        return 2 * D + multiply(D, D), Q

    def compute() -> tuple:
        # D's corner starts at the power p - 1, and Q's last entry at 2p - 1.
        change = _series(
            matrix, lambda term: multiply(matrix, term), _TERMS + p - 2, step, parallel
        )
        diffusion = -2 * matrix * np.diag(np.eye(p)[0])[..., None]
        noise = (
            _series(diffusion, lyapunov, _TERMS + 2 * p + 2, step, parallel) if with_noise else None
        )
        return lax.fori_loop(0, doublings, lambda _, both: jax.vmap(double)(*both), (change, noise))

    return hints.fused(compute)


def changes(
    rates: Float[Array, "p lane"], gaps: Float[Array, "time lane"], with_noise: bool, hints: Hints
) -> tuple[Matrices, Any]:
    """F - I, and if asked the process noise's covariance Q. Differentiable in both arguments."""
    function = functools.partial(
        _transitions, with_noise=with_noise, hints=hints._replace(one=None)
    )
    return forward_differentiable_in_lanes(function)(rates, gaps[None, :, None, None])


def transitions(
    rates: Float[Array, "p lane"], gaps: Float[Array, "time lane"], with_noise: bool, hints: Hints
) -> tuple[Matrices, Matrices | None]:
    """F, and Q as in `changes`."""
    change, noise = changes(rates, gaps, with_noise, hints)
    return change + np.eye(len(rates))[..., None], noise
