"""The plain form of the filter's step, for ladders side by side whose drivers are correlated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.filtering import moves
from jaxcarma.likelihood.filtering.forms import (
    Move,
    Observation,
    Plain,
    State,
    Surprise,
    surprise_of,
)
from jaxcarma.likelihood.filtering.kalman_step import dot
from jaxcarma.runtime.fusion import Hints

Blocks = Float[Array, "p p ladder lane"]
"""The diagonal blocks of a transition. It has no others."""


def applied(blocks: Blocks, x: Float[Array, "state column lane"]) -> Array:
    """F x."""
    parts = x.reshape(len(blocks), -1, *x.shape[1:])
    return dot([blocks[:, k, :, None] for k in range(len(blocks))], parts).reshape(x.shape)


def on_both_sides(blocks: Blocks, x: Float[Array, "state state lane"], hints: Hints) -> Array:
    """F x F'."""
    parts = hints.store(applied(blocks, x)).reshape(len(x), len(blocks), -1, x.shape[-1])
    terms = [parts[:, k, None] * blocks[:, k] for k in range(len(blocks))]
    return sum(terms[1:], terms[0]).reshape(x.shape)


@dataclass(frozen=True)
class Coupled:
    """It carries the stationary covariance less P, which a step only multiplies by F."""

    stationary: Float[Array, "state state lane"]
    ladders: int

    def covariance(self, size: int, lanes: int, known: bool) -> Any:
        return jnp.broadcast_to(self.stationary * known, (size, size, lanes))

    def moves(self, rates: Array, gaps: Array, hints: Hints) -> Move:
        p = len(rates) // self.ladders
        wide = jnp.broadcast_to(gaps[:, None], (len(gaps), self.ladders, gaps.shape[-1]))
        matrix = moves.transitions(rates.reshape(p, -1), wide.reshape(len(gaps), -1), False, hints)
        return Move(matrix[0].reshape(len(gaps), p, p, self.ladders, -1), None)

    def step(
        self, state: State, move: Move, seen: Observation, hints: Hints
    ) -> tuple[State, Surprise]:
        explained = hints.store(on_both_sides(move.matrix, state.covariance, hints))
        means = hints.store(applied(move.matrix, state.means))
        cross = hints.store(dot(self.stationary - explained, seen.row))
        surprise = surprise_of(means, cross, dot(cross, seen.row) + seen.noise, seen, hints)
        gain = hints.store(cross * surprise.precision)[:, None]
        return State(means + gain * surprise.errors, explained + gain * cross), surprise

    information = staticmethod(Plain.information)
    inform = staticmethod(Plain.inform)
    split = staticmethod(Plain.split)
