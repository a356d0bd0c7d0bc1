"""The process at chosen times, given a series. Everything is in standard units."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.likelihood.filtering import smoother
from jaxcarma.likelihood.filtering.kalman_filter import Kalman
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process.full_model import Model
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime import pool
from jaxcarma.runtime.programs import Program, place
from jaxcarma.runtime.stepping import in_batches, rows_of

smoothed = Program(smoother.smooth)
_MODELS, _VALUES_AT_ONCE = 50, 2**22
_ON_THE_GRID = 1e-7
_SLACK = 4096
"""Points by which a regular grid may be lengthened, however short the series."""


class Merged(NamedTuple):
    """A series with a hole at each time that is asked about."""

    observations: Observations
    rows: np.ndarray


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
        Observations(spread(observations.values, np.nan), merged, yerr, observations.units), rows
    )


def _at_once(data: Kalman) -> int:
    """Models in one call. A CPU gives each call one core, which a single series keeps busy."""
    fitting = max(_VALUES_AT_ONCE // data.values.size, 1)
    return min(fitting, _MODELS) if data.options.parallel else 1


def _groups(data: Kalman, models: Model) -> Iterator[Model]:
    """As many models as the device works on at once. Each gives arrays as long as the series."""
    size = _at_once(data) * (pool.threads() if data.values.size <= _VALUES_AT_ONCE else 1)
    for first in range(0, len(models.process.sigma2), size):
        yield rows_of(models, slice(first, first + size))


def _over_models(function: Callable[[Any], Any], batch: Any) -> Any:
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    return rows_of(function(rows_of(batch, 0)), None)


@Program
def _moments(data: Kalman, models: Model) -> tuple[Array, Array]:
    return _over_models(functools.partial(smoother.smooth, data), models)


def moments(
    observations: Observations, models: Model, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the mixture over the models."""
    merged, rows = merge(observations, times)
    data, count, origin = place(merged.kalman), len(models.process.sigma2), np.zeros(0)
    first, second = np.zeros((2, len(rows)))
    for group in _groups(data, models):
        means, variances = (x[:, rows] for x in in_batches(_moments, data, group, _at_once(data)))
        # Moments are taken about the first model's mean, so that no digits are lost.
        origin = origin if origin.size else means[0]
        first += (means - origin).sum(axis=0) / count
        second += (variances + (means - origin) ** 2).sum(axis=0) / count
    return origin + first, np.maximum(second - first**2, 0)


def paths(
    observations: Observations, models: Model, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One for each model."""
    merged, rows = merge(observations, times)
    data, drawn = place(merged.kalman), []
    for group in _groups(data, models):
        count, p = group.process.alpha.shape
        normals = rng.standard_normal((count, p + 1, data.values.size))
        drawn.append(in_batches(_paths, data, (group, normals), _at_once(data))[:, rows])
    return np.concatenate(drawn)


def _path(data: Kalman, model: Model, normals: Array) -> Array:
    """A free path, plus the smoothed difference between the series and that path's own
    observations (Durbin and Koopman, 2002)."""
    seen, process = data.seen_by(model)
    free = gaussian_path(process, jnp.ravel(data.gaps), normals[1:], data.options.parallel)
    variance = process.noise + (0 if seen.error_variance is None else seen.error_variance.ravel())
    difference = data.values - (free + jnp.sqrt(variance) * normals[0]).reshape(data.values.shape)
    return free + smoother.smooth(dataclasses.replace(data, values=difference), model)[0]


@Program
def _paths(data: Kalman, batch: tuple[Model, Array]) -> Array:
    return _over_models(lambda one: _path(data, *one), batch)
