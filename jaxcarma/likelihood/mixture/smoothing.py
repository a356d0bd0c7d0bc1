"""The driver's clock and the process, given the whole series. Everything is in standard units.

The nodes are drawn backwards from the filter's states. Given them the model is Gaussian, with a
variance that changes over time, and an ordinary smoother does the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.likelihood.filtering.conditioning import Given, merge
from jaxcarma.likelihood.filtering.kalman_step import dot
from jaxcarma.likelihood.filtering.moves import times_transposed
from jaxcarma.likelihood.mixture import history, step
from jaxcarma.likelihood.mixture.history import Batch, chosen, pick
from jaxcarma.likelihood.mixture.lanes import CHUNK
from jaxcarma.likelihood.mixture.nodes import Cells, Nodes, apply, cells_of, grouped, outer
from jaxcarma.process.paths import correlate
from jaxcarma.process.state_space import multiply
from jaxcarma.runtime.arrays import AnyArray, pad, padded_size
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import sequential_program

_JITTER = 1e-12
_FEWEST_ROWS = 1024


class Clock(NamedTuple):
    """The driver over the gap before each value, as in `Clocks`."""

    even_mean: Float[AnyArray, "time lane"]
    even_variance: Float[AnyArray, "time lane"]
    local_mean: Float[AnyArray, "time lane"]
    local_variance: Float[AnyArray, "time lane"]
    cell: Float[AnyArray, "time lane"]
    recent: Float[AnyArray, "time lane"]
    scale: Float[AnyArray, "time lane"]


def _solved(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """matrix^-1 vector, and the determinant's log: by elimination, written out over the lanes."""
    p = len(vector)
    rows = [
        [*(matrix[i, j] * (1 + _JITTER * (i == j)) for j in range(p)), vector[i]] for i in range(p)
    ]
    for k in range(p):
        for i in set(range(p)) - {k}:
            rows[i] = [
                x - rows[i][k] / rows[k][k] * y for x, y in zip(rows[i], rows[k], strict=True)
            ]
    pivots = jnp.stack([rows[k][k] for k in range(p)])
    return jnp.stack([row[-1] for row in rows]) / pivots, jnp.log(pivots).sum(axis=0)


@sequential_program
def _drawn_backwards(batch: Batch, uniforms: Array, normals: Array) -> tuple[Clock, Array]:
    """A node for each gap, and the chance of a jump in it given the state that was drawn."""
    last, states = batch.filtered(in_full=False)
    rule, store = batch.rule, batch.hints.store

    def flat(x: Array) -> Array:
        return x.reshape(*x.shape[:-3], -1, x.shape[-1])

    def visit(x: Array, nodes: Nodes, pieces: tuple, entry: tuple) -> tuple:
        (state, value, uniform, normal), (cells, clocks), F = entry, pieces, nodes.transition
        scale = step.scale_of(batch.lanes.law, state.activity) + 0 * uniform
        weight, mean, covariance = flat(nodes.weight), flat(nodes.mean), flat(nodes.covariance)
        mean, covariance = store((scale * mean, scale**2 * covariance))
        spread = times_transposed(multiply(F[:, :, None], state.covariance), F[:, :, None])
        spread, left = store((spread, x[:, None] - apply(F[:, :, None], state.mean)))
        apart = left[:, :, None] - mean[:, None]
        solution, volume = _solved(spread[:, :, :, None] + covariance[:, :, None], apart)
        logs = jnp.log(state.weight[:, None] * weight) - (volume + dot(solution, apart)) / 2
        chances = jax.nn.softmax(jnp.nan_to_num(logs, nan=-1e300, neginf=-1e300), axis=(0, 1))
        gaussian, node = jnp.divmod(pick(chances.reshape(-1, len(uniform)), uniform), len(weight))

        # A free draw of the earlier state and of the noise, moved so as to arrive at x.
        own, noise = chosen(state.covariance, gaussian), chosen(covariance, node)
        free = chosen(state.mean, gaussian) + correlate(own, normal[0])
        missed = x - apply(F, free) - chosen(mean, node) - correlate(noise, normal[1])
        pull = _solved(chosen(spread, gaussian) + noise, missed)[0]
        earlier = free + apply(own, dot(F, pull))
        places = jnp.arange(rule.cells)[None, :, None] + 0 * uniform
        *each, jump = (flat(grouped(part[:, None], rule)) for part in clocks[1:])
        drawn = [chosen(part, node) for part in (*each, flat(grouped(places, rule)))]
        result = Clock(*drawn, cells.recent, scale), (chances * jump).sum(axis=(0, 1))  # type: ignore[call-arg]
        return jnp.where(jnp.isnan(value), x, earlier), result

    final = pick(last.weight, uniforms[-1])
    x = chosen(last.mean, final) + correlate(chosen(last.covariance, final), normals[-1, 0])
    return batch.scan(visit, x, (states, batch.values, uniforms[:-1], normals[:-1]), True)[1]


def _drawn(batch: Batch, rng: np.random.Generator) -> tuple[Clock, np.ndarray]:
    (n, count), p = batch.values.shape, len(batch.lanes.rates)
    uniforms, normals = rng.random((n + 1, count)), rng.standard_normal((n + 1, 2, p, count))
    return _drawn_backwards(batch, uniforms, normals)


def jump_probabilities(given: Given, refinement: int, key: Key) -> Float[np.ndarray, " time"]:
    """For the gap since the last value that was seen; NaN at holes."""
    y = given.observations.values

    def of_batch(own: np.ndarray, batch: Batch) -> np.ndarray:
        return _drawn(batch, key.child(int(own[0])).generator())[1][: len(y), : len(own)].sum(
            axis=1
        )

    total = sum(history.in_turn(of_batch, given, refinement))
    return np.minimum(total / len(given.models.process.sigma2), 1) + 0 * y


def _noise_of(cells: Cells, clock: Clock, age: Array) -> tuple[Array, Array]:
    """The mean and covariance of the state's noise over a part of a gap, which ends a time ``age``
    before the gap does."""
    count = cells.response.shape[1]
    edges = age + cells.recent * np.arange(count + 1)[:, None] / count

    def share(start: Any, length: Array) -> Array:
        return jnp.diff(jnp.clip(edges - start, 0, length), axis=0) / length

    even, local = (
        share(0, clock.recent),
        share(clock.cell * clock.recent / count, clock.recent / count),
    )
    variance = clock.even_variance * even + (clock.local_variance + clock.local_mean**2) * local
    variance += jnp.diff(jnp.maximum(edges - clock.recent, 0), axis=0)
    mean = ((clock.even_mean * even + clock.local_mean * local) * cells.response).sum(axis=1)
    return clock.scale * mean, clock.scale**2 * (
        cells.older + (variance * cells.square).sum(axis=2)
    )


@sequential_program
def _smoothed(batch: Batch, clock: Clock, ages: Array, normals: Array) -> tuple[Array, Array]:
    """A free path, plus the smoothed difference between the series and that path's own values
    (Durbin and Koopman, 2002): a state and its value's variance. With normals of zero it is the
    mean."""
    lanes, hints = batch.lanes, batch.hints
    row, (p, count) = lanes.row, lanes.row.shape

    def forwards(carry: tuple, entry: tuple) -> tuple:
        (free, mean, covariance), (cells, clock, age, value, noise, normal) = carry, entry
        F, (drift, process_noise) = cells.transition, _noise_of(cells, clock, age)
        free, mean = apply(F, free) + drift + correlate(process_noise, normal[1:]), apply(F, mean)
        covariance = hints.store(times_transposed(multiply(F, covariance), F) + process_noise)
        cross, seen = dot(covariance, row), ~jnp.isnan(value)
        precision = jnp.where(seen, 1 / (dot(cross, row) + noise), 0)
        error = jnp.where(seen, value - dot(free + mean, row) - jnp.sqrt(noise) * normal[0], 0)
        after = free, mean + cross * precision * error, covariance - outer(cross, cross) * precision
        return after, (F, free + mean, covariance, precision, error)

    def chunk(carry: tuple, entries: tuple) -> tuple:
        cells = cells_of(lanes.rates, entries[0] + 0 * lanes.noise, batch.rule.cells, hints)
        return lax.scan(forwards, carry, (cells, *entries[1:]))

    def backwards(carry: tuple, entry: tuple) -> tuple:
        (pull, weight), (F, mean, covariance, precision, error) = carry, entry
        cross = dot(covariance, row)
        kept = np.eye(p)[..., None] - outer(row, cross) * precision
        pull = row * precision * error + apply(kept, pull)
        weight = outer(row, row) * precision + times_transposed(multiply(kept, weight), kept)
        weight, back = hints.store(weight), F.swapaxes(0, 1)
        result = mean + apply(covariance, pull), dot(cross, row - apply(weight, cross))
        return (apply(back, pull), multiply(multiply(back, weight), F)), result

    entries = batch.gaps, clock, ages, batch.values, lanes.noise + batch.error_variance, normals[1:]
    zero = jnp.zeros((p, count))
    start = normals[0, 1:], zero, np.eye(p)[..., None] + zero
    kept: tuple = lax.scan(
        chunk, start, jax.tree.map(lambda x: x.reshape(-1, CHUNK, *x.shape[1:]), entries)
    )
    every = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kept[1])
    return lax.scan(backwards, (zero, outer(zero, zero)), every, reverse=True)[1]


def smoothed(
    given: Given, refinement: int, times: np.ndarray, key: Key, paths: bool
) -> tuple[Float[np.ndarray, "p time model"], Float[np.ndarray, "time model"]]:
    """For each model and one draw of its clock: the state's mean at these times, or a path; and
    the variance of the process. No time may be after the last value."""
    merged, rows, places = merge(given.observations, times)
    n = len(merged.values)
    size, seen = padded_size(n, _FEWEST_ROWS), np.flatnonzero(~np.isnan(given.observations.values))
    clock = np.arange(n, dtype=float) if merged.times is None else merged.times
    owners = seen[np.searchsorted(places[seen], np.arange(size)).clip(max=len(seen) - 1)]
    ages = pad(np.maximum(clock[places[owners[:n]]] - clock, 0), size)[:, None]
    gaps = pad(np.diff(clock, prepend=clock[0] - 1), size, 1.0)[:, None]

    def spread(x: Any, fill: float) -> np.ndarray:
        full = np.full((size, x.shape[1]), fill)
        full[places] = x[: len(places)]
        return full

    def of_batch(own: np.ndarray, batch: Batch) -> tuple:
        rng = key.child(int(own[0])).generator()
        drawn = Clock(*(x[owners] for x in _drawn(batch, rng)[0]))
        wide = Batch(
            batch.lanes,
            spread(batch.values, np.nan),
            spread(batch.error_variance, 0.0),
            gaps,
            batch.rule,
        )
        shape = (size + 1, len(batch.lanes.row) + 1, len(batch.lanes.noise))
        normals = rng.standard_normal(shape) if paths else np.zeros(shape)
        states, variances = _smoothed(wide, drawn, ages, normals)
        return states[rows].swapaxes(0, 1)[..., : len(own)], variances[rows, : len(own)].clip(0)

    return history.joined(list(history.in_turn(of_batch, given, refinement)))
