"""One band given all of them: residuals, predictions and paths, in the user's units."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.data.bands import BandSeries
from jaxcarma.data.terms import Terms
from jaxcarma.likelihood import band_observations
from jaxcarma.likelihood.filtering import band_smoother
from jaxcarma.likelihood.filtering.band_smoother import Filtered, Smoothed
from jaxcarma.likelihood.filtering.conditioning import Mixture
from jaxcarma.likelihood.filtering.multiband import Multiband
from jaxcarma.process.bands import Bands
from jaxcarma.process.joint_state import gaussian_values, state_size
from jaxcarma.runtime import pool
from jaxcarma.runtime.programs import Program, place
from jaxcarma.runtime.stepping import Each, Steps, in_batches, rows_of

_MODELS_AT_ONCE, _NUMBERS_AT_ONCE = 16, 2**24


class Given(NamedTuple):
    series: BandSeries
    terms: Terms
    named: dict[str, np.ndarray]
    """The parameters of one model, or of several along a first axis."""
    kind: type[Bands]


class Question(NamedTuple):
    """Times in each band at which its process is wanted."""

    band: np.ndarray
    times: np.ndarray
    columns: np.ndarray
    """The regression's, at those times."""


_NONE = Question(np.zeros(0, int), np.zeros(0), np.zeros((0, 0)))


class _Merged(NamedTuple):
    data: Multiband
    values: np.ndarray
    """The place of each observed value in the data, one band after another."""
    asked: np.ndarray


def _merged(given: Given, question: Question) -> _Merged:
    pooled, count = given.series.pooled(), len(question.times)
    added = question.times, np.full(count, np.nan), np.zeros(count), question.band
    times, *others = map(np.concatenate, zip(pooled, added, strict=True))
    order = np.argsort(times, kind="stable")
    times, values, yerr, band = (x[order] for x in (times - times.min(), *others))
    data = band_observations.padded(times, values, yerr, band, lagged="lag" in given.named)
    return _Merged(data, *np.split(np.argsort(order), [len(pooled.times)]))


def _effects(named: dict[str, np.ndarray], band: np.ndarray, columns: np.ndarray) -> Any:
    """Of the regression without its means: (model, time)."""
    if "coefficients" not in named:
        return 0.0
    coefficients = named["coefficients"]
    return sum((coefficients[:, b] @ columns.T) * (band == b) for b in np.unique(band))


def _own_columns(given: Given) -> np.ndarray:
    return np.concatenate(
        [given.terms.own_columns(x)[~np.isnan(x.values)] for x in given.series.each]
    )


def _batch(given: Given, merged: _Merged, named: dict, columns: np.ndarray) -> tuple:
    """The models, and the values that each one's regression leaves."""
    values = np.tile(merged.data.values, (len(named["mean"]), 1))
    values[:, merged.values] -= _effects(named, merged.data.band[merged.values], columns)
    return given.kind.from_named(named), values


@Program
def _filtered(data: Multiband, batch: tuple) -> Filtered:
    return band_smoother.filtered(data, *batch)


@Program
def _smoothed(data: Multiband, batch: tuple) -> Smoothed:
    return band_smoother.smoothed(data, *batch)


@Program
def _paths(data: Multiband, batch: tuple) -> Array:
    """A free path, plus the smoothed difference between the values and that path's own."""
    models, values, normals = batch

    def free_path(model: Bands, own: Array) -> Array:
        return gaussian_values(model, data.times, data.band, own[1:], data.options.parallel)

    free = jax.vmap(free_path)(models, normals)
    noise = jnp.sqrt(models.noise[:, data.band] + data.error_variance) * normals[:, 0]
    return free + band_smoother.smoothed(data, models, values - free - noise).mean


def filtered(given: Given) -> Steps[list[Filtered]]:
    """For one model: each band's residuals and their variances, NaN at its holes."""
    merged, each, first = _merged(given, _NONE), [], 0
    batch = _batch(given, merged, rows_of(given.named, None), _own_columns(given))
    [found] = yield Each(_filtered, merged.data, [batch])
    for one in given.series.each:
        both = np.full((2, len(one.values)), np.nan)
        both[:, ~np.isnan(one.values)] = np.array(found)[:, 0, merged.values[first : first + one.n]]
        each.append(Filtered(*both))
        first += one.n
    return each


def _in_groups(
    program: Program, given: Given, merged: _Merged, rng: np.random.Generator | None = None
) -> Iterator[tuple[dict, Any]]:
    """A few models at a time, because each one's result is as long as the series."""
    data, length, columns = place(merged.data), len(merged.data.values), _own_columns(given)
    states = state_size(given.kind.from_named(given.named))
    room = _NUMBERS_AT_ONCE // (length * states * (states if rng else 1))
    size = min(2 ** max(room.bit_length() - 1, 0), _MODELS_AT_ONCE)
    for first in range(0, len(given.named["mean"]), size * pool.threads()):
        named = rows_of(given.named, slice(first, first + size * pool.threads()))
        batch = _batch(given, merged, named, columns)
        if rng is not None:
            batch += (rng.standard_normal((len(named["mean"]), 1 + states, length)),)
        yield named, in_batches(program, data, batch, size)


def _with_regression(named: dict, question: Question, process: np.ndarray) -> np.ndarray:
    return (
        process + named["mean"][:, question.band] + _effects(named, question.band, question.columns)
    )


def moments(given: Given, question: Question) -> Mixture:
    merged, mixture = _merged(given, question), Mixture()
    for named, found in _in_groups(_smoothed, given, merged):
        means = _with_regression(named, question, found.mean[:, merged.asked])
        mixture.add(means, found.variance[:, merged.asked])
    return mixture


def paths(given: Given, question: Question, rng: np.random.Generator) -> np.ndarray:
    """One for each model."""
    groups = _in_groups(_paths, given, merged := _merged(given, question), rng)
    return np.concatenate([_with_regression(x, question, y[:, merged.asked]) for x, y in groups])


def left_out(given: Given) -> np.ndarray:
    """The log-density of each observed value given all the others: (model, value)."""
    groups = _in_groups(_smoothed, given, merged := _merged(given, _NONE))
    return np.concatenate([found.left_out[:, merged.values] for _, found in groups])
