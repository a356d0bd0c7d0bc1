"""A series in standard units beside a batch of models, for anything that conditions on it."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from jaxcarma.data import Series
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.likelihood.filtering.conditioning import Given
from jaxcarma.likelihood.observations import in_units
from jaxcarma.parameters.blocks import to_standard
from jaxcarma.process.full_model import Model, Units
from jaxcarma.report.result import Result

_FIRST_TAIL, _GROWTH, _COMPARED = 768, 4, 32
_FORGOTTEN = 1e-5
"""What the first half of a tail may change in a prediction, in sds. All that came before the tail
then changes it by about the square of this."""


def given(post: Result, series: Series, models: Model) -> Given:
    """The units come from the mode, so that a part of the series has the same as the whole."""
    mode = post.mode
    units = Units(series.delta, math.sqrt(mode.variance + mode.noise), float(mode.mean))
    others = dict(models.others)
    coefficients = others.pop("coefficients", None)
    columns = None if coefficients is None else post._terms.own_columns(series) / units.scale
    observations = in_units(series.values, series.times, series.yerr, units)
    standard = to_standard(Model(models.process, others), units)
    return Given(observations, standard, columns, coefficients)


def _forgets(tail: Given) -> bool:
    values = tail.observations.values
    early = np.arange(len(values)) < len(values) // 2
    if np.isnan(values[early]).mean() > 0.9:
        return False
    half = dataclasses.replace(tail.observations, values=np.where(early, np.nan, values))
    rows = np.flatnonzero(~np.isnan(values))[-_COMPARED:]
    both = (conditioning.one_step(x, rows) for x in (tail, tail._replace(observations=half)))
    return all(
        (np.abs(mean - other) / np.sqrt(variance) + np.abs(wider / variance - 1)).max() < _FORGOTTEN
        for (mean, variance), (other, wider) in zip(*both, strict=True)
    )


def _for_a_mixture(series: Series, length: int, models: Model) -> Series:
    """Its filter forgets more slowly while the driver is quiet, and a volatility has a memory."""
    memory = np.max(models.others.get("volatility_memory", 0)) * len(series.values) / series.n
    length = max(_GROWTH * length, math.ceil(20 * memory))
    return series.last(length) if length < len(series.values) else series


def remembered(post: Result, models: Model) -> Series:
    """The end of the series: as much of it as these models' filters have not forgotten."""
    series, length = post.series, _FIRST_TAIL
    while 2 * length < len(series.values):
        if _forgets(given(post, tail := series.last(length), models)):
            return _for_a_mixture(series, length, models) if post._has_law else tail
        length *= _GROWTH
    return series
