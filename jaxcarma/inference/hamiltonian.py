"""blackjax's NUTS, for posteriors that are far from Gaussian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcarma.inference.chains import Draws, Lengths, Progress
from jaxcarma.inference.newton import Mode, rivals
from jaxcarma.inference.proposal import spread
from jaxcarma.inference.target import Target
from jaxcarma.runtime import programs, sharding
from jaxcarma.runtime.transforms import forward_differentiable

_BLOCK = 50
_ACCEPTANCE = 0.85


def _density(target: Target) -> Callable[[Array], Array]:
    # Forward mode keeps no tape, so the memory of a long series' gradient stays small.
    density = forward_differentiable(lambda x, target: target.log_density(x, batched=False))
    return lambda position: density(position, target)


@programs.Program
def _advance(
    target: Target, covariance: Array, step_size: Array, starts: Array, seeds: Array
) -> Any:
    import blackjax

    algorithm = blackjax.nuts(_density(target), step_size, covariance)

    def step(state: Any, seed: Array) -> tuple[Any, Any]:
        state, info = algorithm.step(jax.random.wrap_key_data(seed, impl="threefry2x32"), state)
        stats = {
            "lp": state.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
        }
        return state, (state.position, stats)

    return jax.vmap(lambda x, keys: lax.scan(step, algorithm.init(x), keys)[1])(starts, seeds)


def nuts(
    target: Target,
    modes: Sequence[Mode],
    lengths: Lengths,
    rng: np.random.Generator,
    progress: Progress,
) -> Draws:
    """The step size and the dense metric are tuned on the host between blocks of steps, from all
    the chains at once: so one program serves warm-up and sampling, and either can be stopped."""
    program, target = sharding.over_chains(_advance, target)
    total = lengths.warmup + lengths.draws
    modes = rivals(modes)
    here = np.array([modes[k % len(modes)].position for k in range(lengths.chains)])
    axes, step_size = modes[0].axes, 0.5

    def block() -> Any:
        nonlocal here
        seeds = rng.integers(2**32, size=(lengths.chains, _BLOCK, 2), dtype=np.uint32)
        result = program(target, axes @ axes.T, step_size, here, seeds)
        here = result[0][:, -1]
        return result

    rounds, history = -(-lengths.warmup // _BLOCK), []
    for number in range(rounds):
        positions, stats = block()
        history.append(positions.reshape(-1, len(axes)))
        miss = stats["acceptance_rate"].mean() - _ACCEPTANCE
        step_size *= float(np.exp(np.clip(4 * miss / np.sqrt(1 + number / 4), -1, 0.5)))
        if number < 0.7 * rounds:
            recent = np.concatenate(history[len(history) // 3 :])
            axes = spread(recent, len(recent) // 4, modes[0].axes)
        progress("Warming up", min((number + 1) * _BLOCK, lengths.warmup), total)

    blocks: list[Any] = []
    try:
        while len(blocks) * _BLOCK < lengths.draws:
            blocks.append(block())
            progress("Sampling", min(lengths.warmup + len(blocks) * _BLOCK, total), total)
    except KeyboardInterrupt:
        if not blocks:
            raise
    positions, stats = jax.tree.map(
        lambda *parts: np.concatenate(parts, 1)[:, : lengths.draws], *blocks
    )
    return Draws(positions, stats, positions.shape[1] == lengths.draws)
