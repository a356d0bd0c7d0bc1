"""A pseudo-marginal Metropolis-Hastings kernel, in the style of blackjax.

An estimator is any function ``(position, uniforms) -> (log estimate, variance)``, or one that
returns the log estimate alone. ``uniforms`` is a vector of independent U[0, 1) numbers that holds
all of its randomness. If the estimate of the density is unbiased, the chain's positions have
that density exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Estimator = Callable[[Any, Array], Any]

_MOST_UNROLLED = 16


class PseudoMarginalState(NamedTuple):
    position: Any
    logdensity: Float[AnyArray, "*chain"]
    """The estimate made when this position was accepted. It is never made again."""
    variance: Float[AnyArray, "*chain"]
    auxiliary: Float[AnyArray, "*chain auxiliary"]
    """The uniforms behind that estimate."""


class PseudoMarginalInfo(NamedTuple):
    """About one step; with independent proposals, each field has a first axis over the steps."""

    acceptance_rate: Float[AnyArray, "*step"]
    is_accepted: Bool[AnyArray, "*step"]
    variance: Float[AnyArray, "*step"]
    """The estimator's variance at the proposal. Above about one, the chain may stick."""
    position: Any
    logdensity: Float[AnyArray, "*step"]
    """These two are the chain's, after the step."""


class Independent(NamedTuple):
    """Proposals that do not depend on the chain, so that one batch can evaluate them all."""

    positions: Float[Array, "count axis"]
    """Flattened positions, drawn afresh for each call of the kernel."""
    logdensity_fn: Callable[[Array], Array]
    """Of the distribution that they were drawn from."""


def _estimate(estimator: Estimator, position: Any, uniforms: Array) -> tuple[Array, Array]:
    result = estimator(position, uniforms)
    value, variance = result if isinstance(result, tuple) else (result, jnp.nan)
    value = jnp.asarray(value, dtype=float)
    return jnp.where(jnp.isnan(value), -jnp.inf, value), jnp.asarray(variance, dtype=float)


def init(
    position: Any, estimator: Estimator, num_auxiliary: int, rng_key: Array | None = None
) -> PseudoMarginalState:
    position = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), position)
    uniforms = jax.random.uniform(
        jax.random.key(0) if rng_key is None else rng_key, (num_auxiliary,)
    )
    return PseudoMarginalState(position, *_estimate(estimator, position, uniforms), uniforms)


def build_kernel(
    num_blocks: int = 10,
) -> Callable[..., tuple[PseudoMarginalState, PseudoMarginalInfo]]:
    """``kernel(rng_key, state, estimator, scale, independent=None)`` makes a random-walk step.

    The step is ``scale`` times a standard normal vector; ``scale`` is a number, a vector, or a
    square root of the covariance matrix. It redraws one of ``num_blocks`` blocks of the uniforms,
    so successive estimates share most of their error, and it cancels in their ratio.

    With ``independent``, one more step follows for each of its proposals, each with new uniforms.
    """
    num_blocks = whole_number("num_blocks", num_blocks, 1)

    def kernel(
        rng_key: Array,
        state: PseudoMarginalState,
        estimator: Estimator,
        scale: Any,
        independent: Independent | None = None,
    ) -> tuple[PseudoMarginalState, PseudoMarginalInfo]:
        here, unravel = ravel_pytree(state.position)
        d, m = len(here), len(state.auxiliary)
        steps = 1 if independent is None else 1 + len(independent.positions)
        # One call for all the randomness: each call costs more, to compile and to run, than a step.
        noise = jax.random.uniform(rng_key, (d + 1 + steps * (1 + m),))
        normal, block = jax.scipy.special.ndtri(noise[:d]), noise[d]
        thresholds, fresh = (
            jnp.log(noise[d + 1 : d + 1 + steps]),
            noise[d + 1 + steps :].reshape(steps, m),
        )

        blocks = max(min(num_blocks, m), 1)
        kept = jnp.arange(m) % blocks != (block * blocks).astype(int)
        uniforms = jnp.where(kept & (jnp.arange(steps) == 0)[:, None], state.auxiliary, fresh)
        scale = jnp.asarray(scale)
        walked = here + ((scale * normal).sum(axis=1) if scale.ndim == 2 else scale * normal)
        proposals = (
            walked[None]
            if independent is None
            else jnp.concatenate([walked[None], independent.positions])
        )
        values, variances = jax.vmap(lambda x, u: _estimate(estimator, unravel(x), u))(
            proposals, uniforms
        )

        # Row 0 is the current state, and row k the k-th proposal.
        rows = jax.tree.map(
            lambda now, proposed: jnp.concatenate([now[None], proposed]),
            state._replace(position=here),
            PseudoMarginalState(proposals, values, variances, uniforms),
        )
        log_ratio, held = _decide(rows, thresholds, independent)
        final = jax.tree.map(lambda column: column[held[-1]], rows)
        info = PseudoMarginalInfo(
            jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0))),
            held == 1 + jnp.arange(steps),
            variances,
            jax.vmap(unravel)(rows.position[held]),
            rows.logdensity[held],
        )
        if independent is None:
            info = jax.tree.map(lambda column: column[0], info)
        return final._replace(position=unravel(final.position)), info

    return kernel


def _decide(
    rows: PseudoMarginalState, thresholds: Array, independent: Independent | None
) -> tuple[Array, Array]:
    """Each step's log acceptance ratio, and the row that the chain holds after it."""
    walk_ratio = rows.logdensity[1] - rows.logdensity[0]
    walked = thresholds[0] < walk_ratio
    if independent is None:
        return walk_ratio[None], walked.astype(int)[None]
    weights = rows.logdensity - jax.vmap(independent.logdensity_fn)(rows.position)

    def step(carry: tuple[Array, Array], entry: tuple) -> tuple[tuple[Array, Array], tuple]:
        row, weight, threshold = entry
        ratio = weight - carry[1]
        carry = (
            jnp.where(threshold < ratio, row, carry[0]),
            jnp.where(threshold < ratio, weight, carry[1]),
        )
        return carry, (ratio, carry[0])

    start = walked.astype(int), jnp.where(walked, weights[1], weights[0])
    ratios, held = lax.scan(
        step,
        start,
        (jnp.arange(2, len(weights)), weights[2:], thresholds[1:]),
        # Written out, these few scalar steps are one operation on an accelerator.
        unroll=_MOST_UNROLLED if backend.tuning().parallel else 1,
    )[1]
    return jnp.append(walk_ratio, ratios), jnp.append(start[0], held)


def as_top_level_api(
    estimator: Estimator,
    scale: Any,
    *,
    logprior_fn: Callable[[Any], Array] | None = None,
    num_auxiliary: int | None = None,
    num_blocks: int = 10,
) -> SamplingAlgorithm:
    """A blackjax sampling algorithm for the density ``estimator`` (times ``exp(logprior_fn)``).

    ``num_auxiliary`` is how many uniforms the estimator takes; jaxcarma's own estimators know it.
    """
    from blackjax.base import build_sampling_algorithm

    if num_auxiliary is None:
        num_auxiliary = getattr(estimator, "num_auxiliary", None)
    if num_auxiliary is None:
        raise InputError("Give num_auxiliary: the number of uniforms that the estimator takes.")

    def with_prior(position: Any, uniforms: Array) -> tuple[Array, Array]:
        value, variance = _estimate(estimator, position, uniforms)
        return value + (0 if logprior_fn is None else logprior_fn(position)), variance

    return build_sampling_algorithm(
        build_kernel(num_blocks),
        init,
        with_prior,
        init_args=(whole_number("num_auxiliary", num_auxiliary, 0),),
        kernel_args=(scale,),
        pass_rng_key_to_init=True,
    )


class _PseudoMarginal:
    """The pseudo-marginal kernel. As in blackjax, calling it is ``as_top_level_api``."""

    init = staticmethod(init)
    build_kernel = staticmethod(build_kernel)
    as_top_level_api = staticmethod(as_top_level_api)
    __call__ = staticmethod(as_top_level_api)
    Independent = Independent


pseudo_marginal = _PseudoMarginal()
