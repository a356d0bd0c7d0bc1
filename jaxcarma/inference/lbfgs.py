"""L-BFGS from many starts at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcarma.inference.target import Target, in_batches
from jaxcarma.runtime.programs import brief_program

_LONGEST_STEP = 2.0
_SMALL_GAIN = 1e-4


class Summit(NamedTuple):
    position: Any
    height: Any
    gradient: Any


class _Climb(NamedTuple):
    best: Summit
    memory: Any
    direction: Array
    length: Array
    idle: Array
    """Evaluations since the last one that gained anything worth having."""


@brief_program
def _climb(job: tuple[Target, Array], starts: Array) -> Summit:
    """optax gives the direction. Each pass of the loop makes one evaluation, and either takes the
    step or shortens it: a line search of its own would compile the objective again, and under
    vmap would hold every start to the slowest one's pace."""
    import optax

    target, evaluations = job
    lbfgs = optax.scale_by_lbfgs(memory_size=max(6, starts.shape[1] + 2))

    def height(position: Array) -> tuple[Array, Array]:
        return (target.log_density(position, batched=False) + target.space.barrier(position),) * 2

    def advance(state: _Climb) -> _Climb:
        best, step = state.best, state.length * state.direction
        gradient, value = jax.jacfwd(height, has_aux=True)(best.position + step)
        trial = Summit(best.position + step, value, gradient)
        better = (value > best.height + 1e-4 * (best.gradient * step).sum()) & jnp.isfinite(
            gradient.sum()
        )
        curved = ((best.gradient - gradient) * step).sum() > 0
        descent, memory = lbfgs.update(-gradient, state.memory, trial.position)
        uphill = jnp.where((descent * gradient).sum() < 0, -descent, gradient)
        uphill *= jnp.minimum(1, _LONGEST_STEP / jnp.sqrt((uphill**2).sum()))
        # Without positive curvature there is nothing to learn from the step, so it is extended.
        learn = better & (curved | jnp.isinf(best.height))
        further = jnp.minimum(
            2 * state.length, _LONGEST_STEP / jnp.sqrt((state.direction**2).sum())
        )
        return _Climb(
            _choose(better, trial, best),
            _choose(learn, memory, state.memory),
            jnp.where(learn, uphill, state.direction),
            jnp.where(learn, 1.0, jnp.where(better, further, state.length / 4)),
            jnp.where(better & (value > best.height + _SMALL_GAIN), 0, state.idle + 1),
        )

    def begin(start: Array) -> _Climb:
        best = Summit(start, jnp.array(-jnp.inf), jnp.zeros_like(start))
        return _Climb(
            best, lbfgs.init(start), jnp.zeros_like(start), jnp.ones(()), jnp.zeros((), int)
        )

    return lax.while_loop(
        lambda carry: (carry[0] < evaluations) & (carry[1].idle < 12).any(),
        lambda carry: (carry[0] + 1, jax.vmap(advance)(carry[1])),
        (0, jax.vmap(begin)(starts)),
    )[1].best


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def climb(target: Target, starts: np.ndarray, evaluations: int) -> Summit:
    """With one evaluation, this is the height and the gradient at each start."""
    return in_batches(_climb, (target, evaluations), starts)
