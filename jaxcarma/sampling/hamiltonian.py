"""blackjax's NUTS, for posteriors that are far from Gaussian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax import nuts as nuts_algorithm
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, UInt32

from jaxcarma.runtime import programs
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Call, Steps
from jaxcarma.runtime.transforms import forward_differentiable
from jaxcarma.sampling.chains import Draws, Lengths
from jaxcarma.sampling.newton import Mode, rivals
from jaxcarma.sampling.proposal import spread
from jaxcarma.sampling.target import Target

_BLOCK = 50
_ACCEPTANCE = 0.8
_METRIC_SHARE = 0.7
"""Of the warm-up. In the rest, only the step size is tuned."""
_TUNER_SIZE = 5
"""The numbers in blackjax's state of dual averaging."""


class _Shared(NamedTuple):
    covariance: Float[AnyArray, "axis axis"]
    step_size: Float[AnyArray, ""]
    restart: Bool[AnyArray, ""]
    """Whether dual averaging starts again, from ``step_size``."""
    adapt: Bool[AnyArray, ""]


class _Chains(NamedTuple):
    position: Float[AnyArray, "chain axis"]
    tuner: Float[AnyArray, "chain number"]
    seeds: UInt32[AnyArray, "chain step 2"]


@programs.Program
def _advance(target: Target, shared: _Shared, chains: _Chains) -> Any:
    # Forward mode keeps no tape, so the memory of a long series' gradient stays small.
    differentiable = forward_differentiable(lambda x, target: target.log_density(x))
    init, update, final = dual_averaging_adaptation(_ACCEPTANCE)
    fresh, unravel = ravel_pytree(init(shared.step_size))

    def algorithm(step_size: Array) -> Any:
        return nuts_algorithm(lambda x: differentiable(x, target), step_size, shared.covariance)

    def step(carry: tuple, seed: Array) -> tuple[Any, Any]:
        state, tuner = carry
        step_size = jnp.where(shared.adapt, jnp.exp(tuner.log_step_size), shared.step_size)
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        state, info = algorithm(step_size).step(key, state)
        stats = {
            "lp": state.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
        }
        return (state, update(tuner, info.acceptance_rate)), (state.position, stats)

    def run(position: Array, tuner: Array, seeds: Array) -> Any:
        state = algorithm(shared.step_size).init(position)
        start = state, unravel(jnp.where(shared.restart, fresh, tuner))
        (_, tuned), kept = lax.scan(step, start, seeds)
        return kept, ravel_pytree(tuned)[0], final(tuned)

    return jax.vmap(run)(*chains)


def nuts(
    target: Target, modes: Sequence[Mode], lengths: Lengths, key: Key, progress: Progress
) -> Steps[Draws]:
    """The dense metric is tuned between blocks of steps, from all the chains at once, and the step
    size by dual averaging. One program serves warm-up and sampling, and either can be stopped."""
    rng, total, modes = key.generator(), lengths.warmup + lengths.draws, rivals(modes)
    here = np.array([modes[k % len(modes)].position for k in range(lengths.chains)])
    axes, step_size, tuner = modes[0].axes, 0.5, np.zeros((lengths.chains, _TUNER_SIZE))

    def block(adapt: bool, restart: bool) -> Steps[Any]:
        nonlocal here, tuner, step_size
        seeds = rng.integers(2**32, size=(lengths.chains, _BLOCK, 2), dtype=np.uint32)
        shared = _Shared(axes @ axes.T, step_size, restart, adapt)
        kept, tuner, step_sizes = yield Call(_advance, target, shared, _Chains(here, tuner, seeds))
        here = kept[0][:, -1]
        step_size = float(np.median(step_sizes)) if adapt else step_size
        return kept

    rounds, history = -(-lengths.warmup // _BLOCK), []
    metric_rounds = int(_METRIC_SHARE * rounds)
    for number in range(rounds):
        positions, _ = yield from block(adapt=True, restart=number in (0, metric_rounds))
        history.append(positions.reshape(-1, len(axes)))
        if number < metric_rounds:
            recent = np.concatenate(history[len(history) // 3 :])
            axes = spread(recent, len(recent) // 4, modes[0].axes)
        progress("Warming up", min((number + 1) * _BLOCK, lengths.warmup), total)

    blocks: list[Any] = []

    def collect() -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, : lengths.draws], *blocks)

    wanted, complete = lengths.wanted(None), True
    try:
        while len(blocks) * _BLOCK < wanted:
            blocks.append((yield from block(adapt=False, restart=True)))
            progress("Sampling", min(lengths.warmup + len(blocks) * _BLOCK, total), total)
            if len(blocks) * _BLOCK >= wanted:
                wanted = lengths.wanted(collect()[0])
    except KeyboardInterrupt:
        if not blocks:
            raise
        complete = False
    positions, stats = collect()
    return Draws(positions, stats, complete)
