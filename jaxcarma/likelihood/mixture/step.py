"""One step of the filter: a Kalman update for each Gaussian and node, and a merge by moments."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.likelihood.filtering.kalman_step import dot
from jaxcarma.likelihood.filtering.moves import times_transposed
from jaxcarma.likelihood.mixture.nodes import Lanes, Nodes, apply, outer
from jaxcarma.likelihood.mixture.rules import Rule
from jaxcarma.process.state_space import multiply
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.logarithm import log_positive

_LEAST_WEIGHT = 1e-150
_MOST_TERMS = 9


class State(NamedTuple):
    """The law of the process's state, given the values so far."""

    weight: Float[AnyArray, "gaussian lane"]
    mean: Float[AnyArray, "p gaussian lane"]
    covariance: Float[AnyArray, "p p gaussian lane"]
    activity: Float[AnyArray, " lane"]
    """The weighted mean of the past errors' sizes, which a moving volatility follows."""


class Forecast(NamedTuple):
    """Of a value, given the earlier ones."""

    log_density: Array
    mean: Array
    variance: Array
    tail: Array
    """The chance of a value further out on the same side of the mean; negative below it."""


def stationary(p: int, rule: Rule, lanes: int) -> State:
    shape = (rule.gaussians, lanes)
    covariance = np.eye(p)[..., None, None] * np.ones(shape)
    return State(np.full(shape, 1 / shape[0]), np.zeros((p, *shape)), covariance, np.ones(lanes))


def scale_of(law: dict[str, AnyArray], activity: AnyArray) -> AnyArray:
    """What multiplies the driver."""
    return 1 + law["volatility_share"] * (activity - 1) if "volatility_share" in law else 1.0


def next_activity(law: dict[str, AnyArray], activity: AnyArray, surprise: AnyArray) -> AnyArray:
    """``surprise`` is the error's size, over the size that was expected."""
    latest = scale_of(law, activity) * surprise
    return activity + (latest - activity) / (1 + law["volatility_memory"])


def _over(x: Array, axis: int, hints: Hints, combine: Any = jnp.add) -> Array:
    """A reduction. On a CPU it is written out, a few terms at a time, which XLA vectorises along
    the lanes; its own reduction makes the filter three times slower."""
    if hints.parallel:
        return combine.reduce(x, axis)
    size, axis = x.shape[axis], axis % x.ndim
    if size > _MOST_TERMS and (ways := next((k for k in (4, 3, 2) if size % k == 0), 0)):
        split = x.reshape(*x.shape[:axis], ways, -1, *x.shape[axis + 1 :])
        return _over(_over(split, axis, hints, combine), axis, hints, combine)
    return x.squeeze(axis) if size == 1 else hints.store(reduce(combine, jnp.unstack(x, axis=axis)))


def step(
    lanes: Lanes,
    state: State,
    nodes: Nodes,
    value: Float[Array, " lane"],
    noise: Float[Array, " lane"],
    hints: Hints,
    in_full: bool = False,
) -> tuple[State, Array | Forecast]:
    """The next state, and the value's log-density or, ``in_full``, its `Forecast`.

    ``value`` is less its mean. A NaN changes nothing: the next gap must include this one.
    Pairs have the axes (gaussian, member, group, lane).
    """
    store, seen = hints.store, ~jnp.isnan(value)
    value, scale = jnp.where(seen, value, 0), scale_of(lanes.law, state.activity)
    square = scale * scale

    def by_group(x: Array, combine: Any = jnp.add) -> Array:
        return _over(_over(x, -4, hints, combine), -3, hints, combine)

    def overall(x: Array, combine: Any = jnp.add) -> Array:
        return _over(by_group(x, combine), -2, hints, combine)

    transition = nodes.transition[:, :, None]
    mean, half = store((apply(transition, state.mean), multiply(transition, state.covariance)))
    covariance = store(times_transposed(half, transition))
    cross = store(dot(covariance, lanes.row))
    own = store((value - dot(mean, lanes.row), dot(cross, lanes.row) + noise))
    mean, covariance, cross, prior, error, variance = (
        x[..., None, None, :] for x in (mean, covariance, cross, state.weight, *own)
    )

    error, variance = error - scale * nodes.shift, variance + square * nodes.variance
    precision, prior = 1 / variance, prior * nodes.weight
    exponent = error * error * precision
    least = overall(lax.stop_gradient(exponent), jnp.minimum)
    weight = store(prior * jnp.sqrt(precision) * (jnp.exp((least - exponent) / 2) + _LEAST_WEIGHT))

    gain = cross + square * nodes.cross[:, None]
    updated = store(mean + scale * nodes.mean[:, None] + gain * (error * precision))
    groups = by_group(weight)
    merged = by_group(weight * updated) / groups
    apart = updated - merged[:, None, None]
    spread = covariance + square * nodes.covariance[:, :, None] - outer(gain, gain) * precision
    spread = by_group(weight * (spread + outer(apart, apart))) / groups
    total = _over(groups, 0, hints)
    log_density = jnp.where(seen, log_positive(total) - (least + math.log(2 * math.pi)) / 2, 0)

    activity = state.activity
    if in_full or "volatility_share" in lanes.law:
        surprise = overall(prior * error)
        squares = variance + (error - surprise) ** 2
    if "volatility_share" in lanes.law:
        expected = overall(prior * jnp.sqrt(squares)) * math.sqrt(2 / math.pi)
        activity = next_activity(lanes.law, activity, jnp.abs(surprise) / expected)
    after = State(groups / total + _LEAST_WEIGHT, merged, spread, activity)
    after = jax.tree.map(lambda new, old: jnp.where(seen, new, old), after, state)
    if not in_full:
        return after, log_density
    side = jnp.where(surprise < 0, -1.0, 1.0)
    tail = overall(store(prior * lax.erfc(side * error * jnp.sqrt(precision / 2)))) * side / 2
    return after, Forecast(log_density, value - surprise, overall(prior * squares), tail)
