"""The process at chosen times, given a series. Everything is in standard units."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxcarma.inference.problem import Problem
from jaxcarma.likelihood import kalman_filter, smoother
from jaxcarma.process.model import CARMA
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime.programs import sequential_program

smoothed = sequential_program(smoother.smooth)
_free_path = sequential_program(gaussian_path)
_ON_THE_GRID = 1e-7
_SLACK = 4096
"""Lengths are rounded up to a multiple of this, so that a new horizon seldom compiles anything."""


class Merged(NamedTuple):
    """A series with a hole at each time that is asked about."""

    problem: Problem
    rows: np.ndarray


def merge(problem: Problem, times: np.ndarray) -> Merged:
    n, own, nearest = len(problem.values), problem.times, np.round(times)
    first, last = min(nearest.min(), 0), max(nearest.max(), n - 1)
    close = last - first < 2 * (n + len(times)) + _SLACK
    if own is None and close and np.abs(times - nearest).max() < _ON_THE_GRID:
        merged, size = None, int(last - first) + 1
        places, rows = np.arange(n) - int(first), (nearest - first).astype(int)
    else:
        own = np.arange(n) * 1.0 if own is None else own
        # A time that differs from one of the series' by rounding alone is that time.
        after = np.searchsorted(own, times - _ON_THE_GRID * problem.resolution).clip(max=n - 1)
        same = np.abs(own[after] - times) < _ON_THE_GRID * problem.resolution
        merged, where = np.unique(
            np.append(own, np.where(same, own[after], times)), return_inverse=True
        )
        size, places, rows = len(merged), where[:n], where[n:]

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        full = np.full(size, fill)
        full[places] = values
        return full

    yerr = None if problem.yerr is None else spread(problem.yerr, 0.0)
    length = -(-size // _SLACK) * _SLACK if size > _SLACK // 4 else _SLACK // 4
    return Merged(
        Problem(spread(problem.values, np.nan), merged, yerr, problem.units, length), rows
    )


def _each(models: CARMA) -> Iterator[CARMA]:
    for k in range(len(models.sigma2)):
        yield jax.tree.map(lambda leaf, k=k: leaf[k], models)


def moments(problem: Problem, models: CARMA, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the mixture over the models."""
    merged, rows = merge(problem, times)
    mean, scatter = np.zeros(len(rows)), np.zeros(len(rows))
    for count, model in enumerate(_each(models), 1):
        centre, variance = (x[rows] for x in smoothed(merged.kalman, model))
        step = centre - mean
        mean += step / count
        scatter += variance + step * (centre - mean)
    return mean, scatter / len(models.sigma2)


def paths(
    problem: Problem, models: CARMA, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One for each model: a free path, plus the smoothed difference between the series and that
    path's own observations (Durbin and Koopman, 2002)."""
    merged, rows = merge(problem, times)
    size, drawn = len(merged.values), []
    gaps = 1.0 if merged.times is None else kalman_filter.gaps_before(merged.times)
    for model in _each(models):
        normals = rng.standard_normal((model.order[0], size))
        free = _free_path(model, gaps, normals)
        errors = np.sqrt(model.noise + (0 if merged.yerr is None else merged.yerr**2))
        difference = merged.values - free - errors * rng.standard_normal(size)
        data = dataclasses.replace(merged, values=difference).kalman
        drawn.append(free[rows] + smoothed(data, model)[0][rows])
    return np.array(drawn)
