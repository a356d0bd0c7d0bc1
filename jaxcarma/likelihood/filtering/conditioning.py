"""The process at chosen times, given a series. Everything is in standard units."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.likelihood.filtering import smoother
from jaxcarma.likelihood.filtering.kalman_filter import Kalman
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process.full_model import Model
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime.programs import Program

smoothed = Program(smoother.smooth)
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


def _each(models: Model) -> Iterator[Model]:
    for k in range(len(models.process.sigma2)):
        yield jax.tree.map(lambda leaf, k=k: leaf[k], models)


def moments(
    observations: Observations, models: Model, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the mixture over the models."""
    merged, rows = merge(observations, times)
    mean, scatter = np.zeros(len(rows)), np.zeros(len(rows))
    for count, model in enumerate(_each(models), 1):
        centre, variance = (x[rows] for x in smoothed(merged.kalman, model))
        step = centre - mean
        mean += step / count
        scatter += variance + step * (centre - mean)
    return mean, scatter / len(models.process.sigma2)


def paths(
    observations: Observations, models: Model, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One for each model: a free path, plus the smoothed difference between the series and that
    path's own observations (Durbin and Koopman, 2002)."""
    merged, rows = merge(observations, times)
    data, drawn = merged.kalman, []
    for model in _each(models):
        normals = rng.standard_normal((model.process.order[0] + 1, data.values.size))
        free, difference = _free_path(data, model, normals)
        mean = smoothed(dataclasses.replace(data, values=difference), model)[0]
        drawn.append(free[rows] + mean[rows])
    return np.array(drawn)


@Program
def _free_path(data: Kalman, model: Model, normals: Array) -> tuple[Array, Array]:
    """A path about zero, and the series less that path's own observations."""
    seen, process = data.seen_by(model)
    free = gaussian_path(process, jnp.ravel(data.gaps), normals[1:], data.options.parallel)
    variance = process.noise + (0 if seen.error_variance is None else seen.error_variance.ravel())
    observed = free + jnp.sqrt(variance) * normals[0]
    return free, data.values - observed.reshape(data.values.shape)
