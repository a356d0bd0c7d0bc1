"""BFGS from many starts at once.

With so few parameters the whole inverse Hessian is small, and its update has no loop. optax's
L-BFGS has two, and with its import it costs a first fit a second.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.stepping import Steps, batched
from jaxcarma.sampling.target import Target, widened

_LONGEST_STEP = 2.0
_SMALL_GAIN = 1e-4


class Optimum(NamedTuple):
    position: Float[AnyArray, "*start axis"]
    log_density: Float[AnyArray, "*start"]
    gradient: Float[AnyArray, "*start axis"]


class _State(NamedTuple):
    best: Optimum
    inverse: Float[Array, "axis axis"]
    """Of minus the Hessian; zero until there is an estimate."""
    direction: Array
    length: Array
    idle: Array
    """Evaluations since the last one that gained anything worth having."""


def _updated(inverse: Array, step: Array, fall: Array) -> Array:
    """``fall`` is the gradient's over the step. The first estimate takes its scale from them."""
    curvature = (fall * step).sum()
    inverse += (inverse[0, 0] == 0) * curvature / (fall**2).sum() * np.eye(len(step))
    moved = (inverse * fall).sum(axis=1)
    half = step[:, None] * ((1 + (moved * fall).sum() / curvature) / 2 * step - moved) / curvature
    return inverse + half + half.T


@Program
def _maximise(problem: tuple[Target, Array], starts: Array) -> Optimum:
    """Each pass of the loop makes one evaluation, and either takes the step or shortens it: a line
    search of its own would compile the objective again, and under vmap would hold every start to
    the slowest one's pace."""
    target, evaluations = problem

    def objective(position: Array) -> tuple[Array, Array]:
        return (target.objective(position),) * 2

    def advance(state: _State) -> _State:
        best, step = state.best, state.length * state.direction
        gradient, value = jax.jacfwd(objective, has_aux=True)(best.position + step)
        trial = Optimum(best.position + step, value, gradient)
        better = (value > best.log_density + 1e-4 * (best.gradient * step).sum()) & jnp.isfinite(
            gradient.sum()
        )
        fall = best.gradient - gradient
        curved = (fall * step).sum() > 0
        inverse = _updated(state.inverse, step, fall)
        ascent = (inverse * gradient).sum(axis=1)
        uphill = jnp.where(curved & ((ascent * gradient).sum() > 0), ascent, gradient)
        uphill *= jnp.minimum(1, _LONGEST_STEP / jnp.sqrt((uphill**2).sum()))
        # Without positive curvature there is nothing to learn from the step, so it is extended.
        learn = better & (curved | jnp.isinf(best.log_density))
        further = jnp.minimum(
            2 * state.length, _LONGEST_STEP / jnp.sqrt((state.direction**2).sum())
        )
        return _State(
            _choose(better, trial, best),
            jnp.where(better & curved, inverse, state.inverse),
            jnp.where(learn, uphill, state.direction),
            jnp.where(learn, 1.0, jnp.where(better, further, state.length / 4)),
            jnp.where(better & (value > best.log_density + _SMALL_GAIN), 0, state.idle + 1),
        )

    def begin(start: Array) -> _State:
        best = Optimum(start, jnp.array(-jnp.inf), jnp.zeros_like(start))
        return _State(
            best,
            jnp.zeros((len(start), len(start))),
            jnp.zeros_like(start),
            jnp.ones(()),
            jnp.zeros((), int),
        )

    return lax.while_loop(
        lambda carry: (carry[0] < evaluations) & (carry[1].idle < 12).any(),
        lambda carry: (carry[0] + 1, jax.vmap(advance)(carry[1])),
        (0, jax.vmap(begin)(starts)),
    )[1].best


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def maximise(target: Target, starts: np.ndarray, evaluations: int) -> Steps[Optimum]:
    """With one evaluation, this is the log_density and the gradient at each start."""
    target, starts, own = widened(target, starts)
    size = backend.tuning().starts_at_once
    best = yield from batched(_maximise, (target, evaluations), starts, size)
    return Optimum(best.position[:, own], best.log_density, best.gradient[:, own])


def compile_ahead(target: Target, size: int) -> None:
    target, starts, _ = widened(target, np.zeros((backend.tuning().starts_at_once, size)))
    _maximise.ahead((target, 1), starts)
