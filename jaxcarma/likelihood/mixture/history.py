"""What the filter knew at each value, for host code. Everything is in standard units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.likelihood.filtering.conditioning import Given
from jaxcarma.likelihood.filtering.kalman_filter import gaps_before
from jaxcarma.likelihood.mixture import rules, step
from jaxcarma.likelihood.mixture.density import gaps_since_seen
from jaxcarma.likelihood.mixture.lanes import CHUNK, CPU_LANES, Rows, padded, walker
from jaxcarma.likelihood.mixture.nodes import Lanes, lanes_of
from jaxcarma.likelihood.mixture.step import Forecast, State
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime import backend, pool
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.programs import sequential_program
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.stepping import rows_of

_TERMS_AT_ONCE = 2**20


@pytree
class Batch:
    """Some models, and the series less each one's mean and regression."""

    lanes: Lanes
    values: Float[AnyArray, "time lane"]
    error_variance: Float[AnyArray, "time 1"]
    gaps: Float[AnyArray, "time 1"] | float
    rule: rules.Rule = static()

    @property
    def hints(self) -> Hints:
        return Hints(backend.tuning().parallel).armed(self.lanes.rates)

    def scan(self, visit: Any, carry: Any, entries: Any, reverse: bool = False) -> tuple:
        """``visit(carry, nodes, pieces, entry)`` for each row."""
        regular = jnp.ndim(self.gaps) == 0
        walk = walker(
            self.lanes, jnp.asarray(self.gaps) if regular else None, self.rule, self.hints
        )
        chunks = jax.tree.map(
            lambda x: x.reshape(-1, CHUNK, *x.shape[1:]), (None if regular else self.gaps, entries)
        )
        carry, results = lax.scan(
            lambda carry, chunk: walk(visit, carry, *chunk, reverse), carry, chunks, reverse=reverse
        )
        return carry, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)

    def filtered(self, in_full: bool) -> tuple[State, Any]:
        """The last state; and each value's `Forecast` if ``in_full``, else the state before it."""
        lanes, hints = self.lanes, self.hints

        def visit(state: State, nodes: Any, _: Any, entry: tuple) -> tuple:
            after, result = step.step(lanes, state, nodes, entry[0], entry[1], hints, in_full)
            return after, result if in_full else state

        first = step.stationary(len(lanes.rates), self.rule, len(lanes.noise))
        return self.scan(visit, first, (self.values, lanes.noise + self.error_variance))


def batches(given: Given, refinement: int) -> Iterator[tuple[np.ndarray, Batch]]:
    """With the models' places. The last batch repeats a model, so that all have one shape."""
    observations, count = given.observations, len(given.models.process.sigma2)
    y, times, yerr = observations.values, observations.times, observations.yerr
    gaps = 1.0 if times is None else gaps_before(times)
    gaps = gaps_since_seen(y, gaps) if observations.holes else gaps
    rows = padded(Rows(y, np.zeros(len(y)) if yerr is None else np.nan_to_num(yerr) ** 2, gaps))
    size = int(np.clip(_TERMS_AT_ONCE // len(rows.values), 1, CPU_LANES if count > 1 else 1))
    rule = rules.rule_for(given.models, refinement)
    each = rows.gaps[:, None] if np.ndim(rows.gaps) else rows.gaps
    for first in range(0, count, size):
        own = np.minimum(first + np.arange(size), count - 1)
        lanes, values = lanes_of(rows_of(given.models, own)), np.tile(rows.values[:, None], size)
        values[: len(y)] -= lanes.mean + np.transpose(given.effects(own, given.columns))
        yield own[: count - first], Batch(lanes, values, rows.error_variance[:, None], each, rule)


def in_turn(function: Any, given: Given, refinement: int) -> Iterator[Any]:
    """``function(places, batch)`` for each batch, with as many at once as there are threads."""
    every = batches(given, refinement)
    while some := [one for _, one in zip(range(pool.threads()), every, strict=False)]:
        yield from pool.spread(lambda one: function(*one), some)


@sequential_program
def _forecasts(batch: Batch) -> tuple[State, Forecast]:
    return batch.filtered(in_full=True)


def one_step(given: Given, refinement: int, rows: Any) -> Iterator[Forecast]:
    """Some models at a time, with axes (model, row). The density and the tail are NaN at holes."""
    y = given.observations.values
    columns = None if given.columns is None else given.columns[rows]

    def of_batch(own: np.ndarray, batch: Batch) -> Forecast:
        found = Forecast(*(x[: len(y)][rows].T[: len(own)] for x in _forecasts(batch)[1]))
        level = given.models.process.mean[own, None] + given.effects(own, columns)
        hole = 0 * y[rows]
        return Forecast(
            found.log_density + hole, found.mean + level, found.variance, found.tail + hole
        )

    return in_turn(of_batch, given, refinement)


def normal_scores(tail: AnyArray) -> np.ndarray:
    from scipy.special import ndtri

    return -np.copysign(1, tail) * ndtri(np.maximum(np.abs(tail), 1e-300))


def last_state(given: Given, refinement: int) -> State:
    """With a lane for each model."""

    def of_batch(own: np.ndarray, batch: Batch) -> State:
        return State(*(x[..., : len(own)] for x in _forecasts(batch)[0]))

    return joined(list(in_turn(of_batch, given, refinement)))


def joined(parts: list[Any]) -> Any:
    """Along the lanes."""
    return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)


def pick(weights: Float[Array, "option lane"], uniform: Float[Array, " lane"]) -> Array:
    """An option in each lane, by inversion."""
    edges = weights.cumsum(axis=0)
    return (uniform * edges[-1] > edges[:-1]).sum(axis=0)


def chosen(x: Float[Array, "*first option lane"], option: Array) -> Array:
    index = option.reshape(*[1] * (x.ndim - 1), -1)
    return namespace(x, option).take_along_axis(x, index, axis=-2)[..., 0, :]
