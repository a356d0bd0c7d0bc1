"""One step of the Kalman filter, in forms that subtract no nearly equal variances.

The textbook update does, on a smooth series: its prediction variance can be 1e-20 of its
variance, and then comes out negative.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


class Step(NamedTuple):
    """The move to an observation's time."""

    matrix: Float[Array, "p p"]
    process_noise: Any
    """Its covariance, in the recursion's own form."""


class FilterState(NamedTuple):
    """The state given the observations so far."""

    mean: Float[Array, " p"]
    covariance: Any


class Innovation(NamedTuple):
    """What was expected of an observation, whether or not it was then made."""

    prediction: Float[Array, "*time"]
    variance: Float[Array, "*time"]
    gain: Float[Array, "*time p"]


class Recursion(NamedTuple):
    stationary: Callable[[int], FilterState]
    step: Callable[[Array, Array], Step]
    assimilate: Callable[[FilterState, Step, Array, Array, Array], tuple[FilterState, Innovation]]
    """Predict, then observe y unless it is NaN."""
    scalar: bool


def dot(left: Any, right: Any) -> Array:
    terms = [left[k] * right[k] for k in range(len(right))]
    return sum(terms[1:], terms[0])


def reciprocal(variance: Array) -> Array:
    """Zero for a variance of zero: that direction is known, and explains nothing."""
    positive = variance > 0
    return jnp.where(positive, 1 / jnp.where(positive, variance, 1), 0)


# Any order. A covariance is (columns, weights), meaning columns' diag(weights) columns, and is
# updated by weighted Gram-Schmidt (Thornton's square-root-free filter).


def compress(columns: Array, weights: Array) -> tuple[Array, Array]:
    """The same matrix, from only as many columns as it has rows."""
    p, factor, diagonal = columns.shape[1], [], []
    for j in range(p):
        products = (columns * (weights * columns[:, j])[:, None]).sum(axis=0)
        diagonal.append(products[j])
        factor.append(products * reciprocal(products[j]))
        columns = (columns - columns[:, j, None] * factor[j]) * (np.arange(p) > j)
    return jnp.stack(factor), jnp.stack(diagonal)


def _factored_stationary(p: int) -> FilterState:
    return FilterState(jnp.zeros(p), (jnp.eye(p), jnp.ones(p)))


def _factored_step(change: Array, covariance: Array) -> Step:
    columns, weights = [], []
    for j in range(len(change)):
        weights.append(jnp.maximum(covariance[j, j], 0))
        columns.append(covariance[j] * reciprocal(covariance[j, j]) * (np.arange(len(change)) >= j))
        covariance = covariance - columns[j][:, None] * covariance[j]
    return Step(change + np.eye(len(change)), (jnp.stack(columns), jnp.stack(weights)))


def _factored_assimilate(
    state: FilterState, step: Step, b: Array, y: Array, noise: Array
) -> tuple[FilterState, Innovation]:
    p, seen = len(b), ~jnp.isnan(y)
    moved = (jnp.concatenate([state.covariance[0], state.mean[None]])[:, None] * step.matrix).sum(
        -1
    )
    columns, mean = jnp.concatenate([moved[:p], step.process_noise[0], jnp.zeros((1, p))]), moved[p]
    weights = jnp.concatenate([state.covariance[1], step.process_noise[1], noise[None]])

    observed = (columns * b).sum(axis=1) + np.eye(2 * p + 1)[-1]
    variance = (weights * observed**2).sum()
    cross_covariance = (columns * (weights * observed)[:, None]).sum(axis=0)
    gain, prediction = cross_covariance * jnp.where(seen, 1 / variance, 0), (b * mean).sum()
    covariance = compress(columns - observed[:, None] * gain, weights)
    mean = mean + gain * (jnp.where(seen, y, 0) - prediction)
    return FilterState(mean, covariance), Innovation(
        prediction, variance, cross_covariance / variance
    )


# Orders one and two, in scalars, which a CPU runs many times faster. A covariance is
# (P00, P01, P11, det P), and the update is (noise P + det P n n') / S with n normal to b.


def _planar_stationary(p: int) -> FilterState:
    one, zero = jnp.ones(()), jnp.zeros(())
    return FilterState(jnp.zeros(p), (one, zero, one, one))


def _planar_step(change: Array, covariance: Array) -> Step:
    # One state is two, of which the second is white noise that nothing observes.
    Q = covariance if len(change) == 2 else jnp.diag(jnp.stack([covariance[0, 0], 1.0]))
    process_noise = jnp.stack([Q[0, 0], Q[0, 1], Q[1, 1], Q[0, 0] * Q[1, 1] - Q[0, 1] ** 2])
    return Step(change + np.eye(len(change)), process_noise)


def _planar_assimilate(
    state: FilterState, step: Step, b: Array, y: Array, noise: Array
) -> tuple[FilterState, Innovation]:
    p, seen, F = len(b), ~jnp.isnan(y), step.matrix
    F00, F01, F10, F11 = (F[i, j] if max(i, j) < p else 0.0 for i in (0, 1) for j in (0, 1))
    b0, b1 = b[0], b[1] if p == 2 else 0.0
    (P00, P01, P11, det), (Q00, Q01, Q11, det_Q) = state.covariance, step.process_noise

    upper, lower = (
        (F00 * P00 + F01 * P01, F00 * P01 + F01 * P11),
        (F10 * P00 + F11 * P01, F10 * P01 + F11 * P11),
    )
    M00, M01, M11 = dot(upper, (F00, F01)), dot(upper, (F10, F11)), dot(lower, (F10, F11))
    det = det * (F00 * F11 - F01 * F10) ** 2 + det_Q + Q11 * M00 + Q00 * M11 - 2 * Q01 * M01
    P00, P01, P11 = M00 + Q00, M01 + Q01, M11 + Q11

    cross_covariance = (P00 * b0 + P01 * b1, P01 * b0 + P11 * b1)
    variance = dot(cross_covariance, (b0, b1)) + noise
    inverse = jnp.where(seen, 1 / variance, 0)
    kept, across = jnp.where(seen, noise * inverse, 1), det * inverse
    covariance = (
        kept * P00 + across * (b1 * b1),
        kept * P01 - across * (b0 * b1),
        kept * P11 + across * (b0 * b0),
        kept * det,
    )
    predicted = [dot(F[i], state.mean) for i in range(p)]
    prediction = dot(b, predicted)
    pull = (jnp.where(seen, y, 0) - prediction) * inverse
    mean = jnp.stack([predicted[i] + cross_covariance[i] * pull for i in range(p)])
    return FilterState(mean, covariance), Innovation(
        prediction, variance, jnp.stack(cross_covariance[:p]) / variance
    )


FACTORED = Recursion(_factored_stationary, _factored_step, _factored_assimilate, scalar=False)
PLANAR = Recursion(_planar_stationary, _planar_step, _planar_assimilate, scalar=True)


def recursion_for(p: int) -> Recursion:
    return PLANAR if p <= 2 else FACTORED
