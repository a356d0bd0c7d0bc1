"""The process as dX = A X dt + B dL, Y = b'X, and its exact step from one time to the next.

The basis is the orthonormal ladder: A is tridiagonal with A + A' = -B B'. The stationary
covariance of X is then the identity, so there is no Lyapunov equation to solve, e^(At) is a
contraction, and repeated roots are no special case.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcarma.process.polynomials import namespace, to_routh
from jaxcarma.runtime import backend
from jaxcarma.runtime.transforms import batch_max, forward_differentiable


class Transition(NamedTuple):
    """X(t + gap) = X(t) + change X(t) + process noise. Axes: (state, state, *the gaps' axes)."""

    change: Array
    """D = e^(A gap) - I, which keeps its digits when the gap is short."""
    covariance: Array
    """Q, the covariance of the process noise."""


def couplings(alpha: Any) -> Any:
    """The ladder's rates: the damping of its first state, then the links between neighbours."""
    xp, routh = namespace(alpha), to_routh(alpha)
    return xp.concatenate([routh[..., :1], xp.sqrt(routh[..., 1:])], axis=-1)


def drift(rates: Any) -> Any:
    """The matrix A."""
    p = rates.shape[-1]
    below = np.eye(p, k=-1)
    corner = np.outer(np.eye(p)[0], np.eye(p)[0])
    return rates[..., :, None] * (below - corner) - rates[..., None, :] * below.T


def loading(rates: Any) -> Any:
    """The vector B."""
    return namespace(rates).sqrt(2 * rates[..., :1]) * np.eye(rates.shape[-1])[0]


def observation(rates: Any, beta: Any, sigma2: Any) -> Any:
    """The vector b. The last state is white noise filtered by 1/alpha; b applies beta to it."""
    xp, p = namespace(rates, beta, sigma2), rates.shape[-1]
    matrix, last = drift(rates), np.eye(p)[-1]
    row = xp.zeros_like(rates)
    for k in range(beta.shape[-1] - 1, -1, -1):
        row = ((row + beta[..., k, None] * last)[..., :, None] * matrix).sum(axis=-2)
    scale = xp.sqrt(sigma2 / (2 * rates[..., 0]))
    for k in range(1, p):
        scale = scale / rates[..., k]
    return scale[..., None] * (row + last)


def multiply(left: Array, right: Array) -> Array:
    """A product over the first two axes, written out so that it fuses with its neighbours."""
    terms = [left[:, k, None] * right[None, k] for k in range(left.shape[1])]
    return sum(terms[1:], terms[0])


def discretise(matrix: Array, diffusion: Array, gap: Array) -> Transition:
    """D and Q of dX = matrix X dt + noise of covariance ``diffusion`` dt, over each gap >= 0.

    Taylor series at a short step, then doubling. Neither D = F - I nor Q = I - F F' is ever
    formed: both cancel when sampling is fine. Differentiable in forward mode only.
    """
    reach = lax.stop_gradient(24 * jnp.max(jnp.abs(matrix)) * gap)
    halvings = jnp.clip(jnp.frexp(reach)[1], 0, 200)
    # frexp reports 0 for NaN and infinity, so the loops below always end.
    step = gap * jnp.exp2(-halvings.astype(matrix.dtype))
    longest = lax.stop_gradient(jnp.maximum(jnp.max(step), jnp.finfo(step.dtype).tiny ** 0.5))
    spread = (..., *[None] * gap.ndim)
    return _series_and_doubling(
        (matrix * longest)[spread],
        (diffusion * longest)[spread],
        step / longest,
        halvings,
        batch_max(jnp.max(halvings)),
    )


def _series_and_doubling(
    matrix: Array, diffusion: Array, step: Array, halvings: Array, most: Array
) -> Transition:
    p = matrix.shape[0]
    step, halvings = step[None, None], halvings[None, None]

    def add_term(k: Array, carry: tuple) -> tuple:
        change_term, noise_term, power, (D, Q) = carry
        flow = multiply(matrix, noise_term)
        return (
            multiply(matrix, change_term) / (k + 2),
            (flow + flow.swapaxes(0, 1)) / (k + 2),
            power * step,
            Transition(D + power * change_term, Q + power * noise_term),
        )

    def double(k: Array, current: Transition) -> Transition:
        D, Q = current
        FQ = Q + multiply(D, Q)
        doubled = Transition(2 * D + multiply(D, D), Q + FQ + multiply(FQ, D.swapaxes(0, 1)))
        return jax.tree.map(lambda new, old: jnp.where(k < halvings, new, old), doubled, current)

    zero = jnp.zeros((p, p, *step.shape[2:]), matrix.dtype)
    # Q's smallest entry starts at the power 2p - 1, and needs as many further terms as the rest.
    start = (matrix, diffusion, step, Transition(zero, zero))
    short = lax.fori_loop(0, 2 * p + 10, add_term, start, unroll=backend.tuning().parallel)[-1]
    return lax.fori_loop(0, most, double, short)


@forward_differentiable
def transition(rates: Array, gap: Array) -> Transition:
    """The ladder's step over each gap. For a derivative in the gap, scale the rates instead."""
    matrix = drift(rates)
    return discretise(matrix, -(matrix + matrix.T), gap)
