"""L-BFGS from many starts at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.programs import Program, in_batches
from jaxcarma.sampling.target import Target, widened

_LONGEST_STEP = 2.0
_SMALL_GAIN = 1e-4


class Optimum(NamedTuple):
    position: Float[AnyArray, "*start axis"]
    log_density: Float[AnyArray, "*start"]
    gradient: Float[AnyArray, "*start axis"]


class _State(NamedTuple):
    best: Optimum
    memory: Any
    direction: Array
    length: Array
    idle: Array
    """Evaluations since the last one that gained anything worth having."""


@Program
def _maximise(problem: tuple[Target, Array], starts: Array) -> Optimum:
    """optax gives the direction. Each pass of the loop makes one evaluation, and either takes the
    step or shortens it: a line search of its own would compile the objective again, and under
    vmap would hold every start to the slowest one's pace."""
    import optax

    target, evaluations = problem
    lbfgs = optax.scale_by_lbfgs(memory_size=max(6, starts.shape[1] + 2))

    def objective(position: Array) -> tuple[Array, Array]:
        return (target.objective(position),) * 2

    def advance(state: _State) -> _State:
        best, step = state.best, state.length * state.direction
        gradient, value = jax.jacfwd(objective, has_aux=True)(best.position + step)
        trial = Optimum(best.position + step, value, gradient)
        better = (value > best.log_density + 1e-4 * (best.gradient * step).sum()) & jnp.isfinite(
            gradient.sum()
        )
        curved = ((best.gradient - gradient) * step).sum() > 0
        descent, memory = lbfgs.update(-gradient, state.memory, trial.position)
        uphill = jnp.where((descent * gradient).sum() < 0, -descent, gradient)
        uphill *= jnp.minimum(1, _LONGEST_STEP / jnp.sqrt((uphill**2).sum()))
        # Without positive curvature there is nothing to learn from the step, so it is extended.
        learn = better & (curved | jnp.isinf(best.log_density))
        further = jnp.minimum(
            2 * state.length, _LONGEST_STEP / jnp.sqrt((state.direction**2).sum())
        )
        return _State(
            _choose(better, trial, best),
            _choose(learn, memory, state.memory),
            jnp.where(learn, uphill, state.direction),
            jnp.where(learn, 1.0, jnp.where(better, further, state.length / 4)),
            jnp.where(better & (value > best.log_density + _SMALL_GAIN), 0, state.idle + 1),
        )

    def begin(start: Array) -> _State:
        best = Optimum(start, jnp.array(-jnp.inf), jnp.zeros_like(start))
        return _State(
            best, lbfgs.init(start), jnp.zeros_like(start), jnp.ones(()), jnp.zeros((), int)
        )

    return lax.while_loop(
        lambda carry: (carry[0] < evaluations) & (carry[1].idle < 12).any(),
        lambda carry: (carry[0] + 1, jax.vmap(advance)(carry[1])),
        (0, jax.vmap(begin)(starts)),
    )[1].best


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def maximise(target: Target, starts: np.ndarray, evaluations: int) -> Optimum:
    """With one evaluation, this is the log_density and the gradient at each start."""
    target, starts, own = widened(target, starts)
    best = in_batches(_maximise, (target, evaluations), starts, backend.tuning().starts_at_once)
    return Optimum(best.position[:, own], best.log_density, best.gradient[:, own])
