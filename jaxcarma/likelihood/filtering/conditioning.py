"""The process at chosen times, given a series. Everything is in standard units."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.filtering import smoother
from jaxcarma.likelihood.filtering.kalman_filter import Kalman
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process.full_model import Model
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime import pool
from jaxcarma.runtime.arrays import pad
from jaxcarma.runtime.programs import Program, place
from jaxcarma.runtime.stepping import in_batches, rows_of

smoothed = Program(smoother.smooth)
_MODELS, _VALUES_AT_ONCE, _SHORT = 50, 2**22, 2**15
_ON_THE_GRID = 1e-7
_SLACK = 4096
"""Points by which a regular grid may be lengthened, however short the series."""


class Given(NamedTuple):
    """A series, and a batch of models for it."""

    observations: Observations
    models: Model
    columns: Float[np.ndarray, "time column"] | None = None
    coefficients: Float[np.ndarray, "model column"] | None = None
    """Each model's regression, which it takes out of the series."""

    def effects(self, models: slice | np.ndarray, columns: Any) -> Any:
        return 0.0 if self.coefficients is None else self.coefficients[models] @ columns.T


class Mixture:
    """The running mean and variance of a mixture with equal weights."""

    def __init__(self) -> None:
        self._count, self._origin, self._first, self._second = 0, np.zeros(0), 0.0, 0.0

    def add(self, means: np.ndarray, variances: np.ndarray) -> None:
        # Moments are taken about the first mean, so that no digits are lost.
        self._origin = self._origin if self._count else means[0]
        self._count += len(means)
        self._first += (means - self._origin).sum(axis=0)
        self._second += (variances + (means - self._origin) ** 2).sum(axis=0)

    @property
    def mean(self) -> np.ndarray:
        return self._origin + self._first / self._count

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self._second / self._count - (self._first / self._count) ** 2, 0)


class Merged(NamedTuple):
    """A series with a hole at each time that is asked about."""

    observations: Observations
    rows: np.ndarray
    places: np.ndarray
    """Of the times that are asked about, and of the series' own."""


def merge(observations: Observations, times: np.ndarray) -> Merged:
    n, own, nearest = len(observations.values), observations.times, np.round(times)
    first, last = min(nearest.min(), 0), max(nearest.max(), n - 1)
    close = last - first < 2 * (n + len(times)) + _SLACK
    if own is None and close and np.abs(times - nearest).max() < _ON_THE_GRID:
        merged, size = None, int(last - first) + 1
        places, rows = np.arange(n) - int(first), (nearest - first).astype(int)
    else:
        own = np.arange(n) * 1.0 if own is None else own
        # A time that differs from one of the series' by rounding alone is that time.
        after = np.searchsorted(own, times - _ON_THE_GRID * observations.resolution).clip(max=n - 1)
        same = np.abs(own[after] - times) < _ON_THE_GRID * observations.resolution
        added, which = np.unique(times[~same], return_inverse=True)
        # The series' own times may repeat, and each keeps a row.
        order = np.argsort(both := np.append(own, added), kind="stable")
        merged, index, rows = both[order], np.argsort(order), after
        rows[~same] = n + which
        size, places, rows = len(merged), index[:n], index[rows]

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        full = np.full(size, fill)
        full[places] = values
        return full

    yerr = None if observations.yerr is None else spread(observations.yerr, 0.0)
    return Merged(
        Observations(spread(observations.values, np.nan), merged, yerr, observations.units),
        rows,
        places,
    )


def _at_once(data: Kalman) -> int:
    """Models in one call. A CPU gives each call one core, which a single series keeps busy."""
    fitting = max(_VALUES_AT_ONCE // data.values.size, 1)
    return min(fitting, _MODELS) if data.options.parallel else 1


def _in_groups(
    program: Program, given: Given, rng: np.random.Generator | None = None
) -> Iterator[tuple[slice, Any]]:
    """The results for a few models at a time, because each is as long as the series."""
    data, (count, p) = place(given.observations.kalman), given.models.process.alpha.shape
    length = data.values.size
    size = _at_once(data) * (pool.threads() if length <= _VALUES_AT_ONCE else 1)
    size *= max(_SHORT // length, 1)
    for first in range(0, count, size):
        own = slice(first, min(first + size, count))
        effects = None if given.columns is None else pad(given.effects(own, given.columns), length)
        normals = rng and rng.standard_normal((own.stop - first, p + 1, length))
        batch = rows_of(given.models, own), effects, normals
        yield own, in_batches(program, data, batch, _at_once(data))


def _over_models(function: Callable[..., Any], data: Kalman, batch: tuple) -> Any:
    def of_one(model: Model, effect: Array | None, normals: Array | None) -> Any:
        values = data.values if effect is None else data.values - effect.reshape(data.values.shape)
        own = dataclasses.replace(data, values=values)
        return function(own, model) if normals is None else function(own, model, normals)

    if len(batch[0].process.sigma2) > 1:
        return jax.vmap(of_one)(*batch)
    return rows_of(of_one(*rows_of(batch, 0)), None)


def _path(data: Kalman, model: Model, normals: Array) -> Array:
    """A free path, plus the smoothed difference between the series and that path's own
    observations (Durbin and Koopman, 2002)."""
    seen, process = data.seen_by(model)
    free = gaussian_path(process, jnp.ravel(data.gaps), normals[1:], data.options.parallel)
    variance = process.noise + (0 if seen.error_variance is None else seen.error_variance.ravel())
    difference = data.values - (free + jnp.sqrt(variance) * normals[0]).reshape(data.values.shape)
    return free + smoother.smooth(dataclasses.replace(data, values=difference), model)[0]


def _prediction(data: Kalman, model: Model) -> tuple[Array, Array]:
    data, process = data.seen_by(model)
    expected = data.history(process)[0]
    return process.mean + expected.prediction, expected.variance


@Program
def _moments(data: Kalman, batch: tuple) -> tuple[Array, Array]:
    return _over_models(smoother.smooth, data, batch)


@Program
def _paths(data: Kalman, batch: tuple) -> Array:
    return _over_models(_path, data, batch)


@Program
def _predictions(data: Kalman, batch: tuple) -> tuple[Array, Array]:
    return _over_models(_prediction, data, batch)


@Program
def _left_out(data: Kalman, batch: tuple) -> Array:
    return _over_models(smoother.left_out, data, batch)


def _merged(given: Given, times: np.ndarray) -> tuple[Given, np.ndarray]:
    observations, rows, places = merge(given.observations, times)
    columns = given.columns
    if columns is not None:
        columns = np.zeros((len(observations.values), columns.shape[1]))
        columns[places] = given.columns
    return given._replace(observations=observations, columns=columns), rows


def moments(given: Given, times: np.ndarray, columns: np.ndarray | None = None) -> Mixture:
    """Over the models. ``columns`` are the regression's at these times."""
    (given, rows), mixture = _merged(given, times), Mixture()
    for own, (means, variances) in _in_groups(_moments, given):
        mixture.add(means[:, rows] + given.effects(own, columns), variances[:, rows])
    return mixture


def paths(
    given: Given, times: np.ndarray, columns: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """One for each model."""
    given, rows = _merged(given, times)
    groups = _in_groups(_paths, given, rng)
    return np.concatenate([drawn[:, rows] + given.effects(own, columns) for own, drawn in groups])


def one_step(given: Given, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some models at a time: the mean and variance of these values, given all before each."""
    columns = None if given.columns is None else given.columns[rows]
    for own, (means, variances) in _in_groups(_predictions, given):
        yield means[:, rows] + given.effects(own, columns), variances[:, rows]


def left_out(given: Given, rows: np.ndarray) -> Float[np.ndarray, "model row"]:
    """The log-density of each of these values, given all the others."""
    return np.concatenate([logs[:, rows] for _, logs in _in_groups(_left_out, given)])
