"""One step of the Kalman filter in every lane at once, in two forms. Lanes are the last axis.

The plain form is the faster. Its variances carry a rounding error of the size of the process
variance's, so it fails on a smooth series without noise, whose prediction variance can be 1e-20
of that. The factored form subtracts no nearly equal variances.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcarma.likelihood.filtering import moves
from jaxcarma.likelihood.filtering.kalman_step import dot, reciprocal
from jaxcarma.process.state_space import multiply
from jaxcarma.runtime.fusion import Hints


class Factors(NamedTuple):
    """The matrix columns diag(weights) columns'."""

    columns: Float[Array, "row column lane"]
    weights: Float[Array, "column lane"]


class State(NamedTuple):
    means: Float[Array, "p column lane"]
    """A column for each of the data's; or [G | b], for G x + b given a block's unknown start x."""
    covariance: Any


class Move(NamedTuple):
    matrix: Float[Array, "p p lane"]
    process_noise: Any


class Observation(NamedTuple):
    row: Float[Array, "p lane"]
    value: Float[Array, "column lane"]
    """Any regressors, and then the series."""
    noise: Float[Array, " lane"]
    seen: Bool[Array, " lane"]


class Surprise(NamedTuple):
    errors: Float[Array, "column lane"]
    """The value less its prediction, with a column for each of the state's."""
    variance: Float[Array, " lane"]
    precision: Float[Array, " lane"]
    """Zero if the value was not seen."""
    cross_covariance: Float[Array, "p lane"]


def identity(size: int, lanes: int, columns: int | None = None) -> Array:
    eye = jnp.eye(size, columns)[..., None]
    return jnp.broadcast_to(eye, (*eye.shape[:2], lanes))


def from_pivots(pivots: list[Array], hints: Hints) -> Factors:
    """Each is the first column of what is left of a symmetric matrix."""
    size = len(pivots[0])
    columns = [
        jnp.pad(hints.store(pivot * reciprocal(pivot[0])), ((size - len(pivot), 0), (0, 0)))
        for pivot in pivots
    ]
    return Factors(jnp.stack(columns, 1), jnp.maximum(jnp.stack([x[0] for x in pivots]), 0))


def _eliminated(matrix: Array, count: int, hints: Hints) -> tuple[list[Array], Array]:
    """The first pivots, and what is left of the matrix."""
    pivots = []
    for _ in range(count):
        pivots.append(matrix[0])
        column = hints.store(matrix[0] * reciprocal(matrix[0, 0]))
        matrix = hints.store(matrix[1:, 1:] - column[1:, None] * matrix[0, 1:])
    return pivots, matrix


def factorise(matrix: Float[Array, "p p lane"], hints: Hints) -> Factors:
    pivots, last = _eliminated(matrix, len(matrix) - 1, hints)
    return from_pivots([*pivots, last[0]], hints)


def compress(factors: Factors, extra: Array, weight: Array, hints: Hints) -> Factors:
    """The same matrix plus weight extra extra', as a triangle: weighted Gram-Schmidt."""
    (columns, weights), pivots = factors, []
    while True:
        terms = [columns[:, k] * (weights[k] * columns[0, k]) for k in range(len(weights))]
        pivots.append(hints.store(sum(terms, extra * (weight * extra[0]))))
        if len(columns) == 1:
            return from_pivots(pivots, hints)
        share = hints.store(pivots[-1] * reciprocal(pivots[-1][0]))[1:]
        columns = hints.store(columns[1:] - share[:, None] * columns[0])
        extra = hints.store(extra[1:] - share * extra[0])


def surprise_of(
    means: Array, cross: Array, variance: Array, seen: Observation, hints: Hints
) -> Surprise:
    precision = hints.store(seen.seen / jnp.where(seen.seen, variance, 1))
    target = (
        np.eye(means.shape[1])[-1][:, None] * seen.value
        if len(seen.value) == 1
        else jnp.pad(seen.value, [(means.shape[1] - len(seen.value), 0), (0, 0)])
    )
    return Surprise(hints.store(target - dot(means, seen.row)), variance, precision, cross)


class Plain:
    """It carries I - P, which a step of the stationary process only multiplies by F."""

    @staticmethod
    def covariance(p: int, lanes: int, known: bool) -> Any:
        return identity(p, lanes) * known

    @staticmethod
    def moves(rates: Array, gaps: Array, hints: Hints) -> Move:
        return Move(moves.transitions(rates, gaps, False, hints)[0], None)

    @staticmethod
    def across(matrix: Array, covariance: Array) -> Move:
        """The move that takes a known start to this covariance."""
        return Move(matrix, covariance - moves.times_transposed(matrix, matrix))

    @staticmethod
    def step(state: State, move: Move, seen: Observation, hints: Hints) -> tuple[State, Surprise]:
        F = move.matrix
        explained = moves.times_transposed(hints.store(multiply(F, state.covariance)), F)
        explained = hints.store(
            explained if move.process_noise is None else explained + move.process_noise
        )
        means, cross = hints.store((multiply(F, state.means), seen.row - dot(explained, seen.row)))
        surprise = surprise_of(means, cross, dot(cross, seen.row) + seen.noise, seen, hints)
        gain = (cross * surprise.precision)[:, None]
        return State(means + gain * surprise.errors, explained + gain * cross), surprise

    @staticmethod
    def information(unknown: int, columns: int, lanes: int) -> Any:
        """The sum of errors errors' / variance. The unknowns start with a precision of one."""
        return identity(columns, lanes) * (np.arange(columns) < unknown)[:, None]

    @staticmethod
    def inform(information: Array, errors: Array, precision: Array, hints: Hints) -> Array:
        return information + errors[:, None] * (errors * precision)

    @staticmethod
    def split(information: Any, unknown: int, hints: Hints) -> tuple[list[Array], Array]:
        """The unknowns' pivots, and the products of the data's columns without them."""
        return _eliminated(information, unknown, hints)


class Factored:
    """Thornton's square-root-free filter."""

    @staticmethod
    def covariance(p: int, lanes: int, known: bool) -> Any:
        return Factors(identity(p, lanes), jnp.full((p, lanes), 1.0 - known))

    @staticmethod
    def moves(rates: Array, gaps: Array, hints: Hints) -> Move:
        F, Q = moves.transitions(rates, gaps, True, hints)
        return Move(F, jax.vmap(lambda matrix: factorise(matrix, hints))(Q))

    @staticmethod
    def across(matrix: Array, covariance: Factors) -> Move:
        return Move(matrix, covariance)

    @staticmethod
    def step(state: State, move: Move, seen: Observation, hints: Hints) -> tuple[State, Surprise]:
        old = Factors(multiply(move.matrix, state.covariance.columns), state.covariance.weights)
        columns, weights = (
            hints.store(jnp.concatenate([mine, jnp.broadcast_to(new, mine.shape)], axis=-2))
            for mine, new in zip(old, move.process_noise, strict=True)
        )
        means, observed = hints.store((multiply(move.matrix, state.means), dot(columns, seen.row)))
        weighted = [weights[k] * observed[k] for k in range(len(weights))]
        cross = hints.store(dot([columns[:, k] for k in range(len(weights))], weighted))
        surprise = surprise_of(
            means, cross, hints.store(dot(observed, weighted) + seen.noise), seen, hints
        )
        gain = hints.store(cross * surprise.precision)
        left = Factors(hints.store(columns - gain[:, None] * observed), weights)
        covariance = compress(left, gain, seen.noise, hints)
        return State(means + gain[:, None] * surprise.errors, covariance), surprise

    @staticmethod
    def information(unknown: int, columns: int, lanes: int) -> Any:
        pivots = [(jnp.ones(lanes), jnp.zeros((columns - k - 1, lanes))) for k in range(unknown)]
        return pivots, jnp.zeros((columns - unknown, columns - unknown, lanes))

    @staticmethod
    def inform(information: Any, errors: Array, precision: Array, hints: Hints) -> Any:
        """Gentleman's square-root-free rotations, for the unknowns' columns."""
        pivots = []
        for weight, column in information[0]:
            first, pull = errors[0], precision * errors[0]
            heavier = hints.store(weight + pull * first)
            pivots.append((heavier, (weight * column + pull * errors[1:]) / heavier))
            errors, precision = (
                hints.store(errors[1:] - first * column),
                precision * weight / heavier,
            )
        return pivots, Plain.inform(information[1], errors, precision, hints)

    @staticmethod
    def split(information: Any, unknown: int, hints: Hints) -> tuple[list[Array], Array]:
        pivots = [jnp.concatenate([weight[None], weight * x]) for weight, x in information[0]]
        return pivots, information[1]


Form = Any
"""`Plain`, `Factored`, or a `coupled.Coupled`."""
