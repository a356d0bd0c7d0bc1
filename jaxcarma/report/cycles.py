"""Spectral lines in the residuals: cycles that keep their phase, which no CARMA model has."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxcarma.data import Series, units
from jaxcarma.data.units import YEAR
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral import uneven

FALSE_ALARM = 1e-3
_OVERSAMPLING, _LONG = 4, 50_000
_NEIGHBOURS, _GUARD = 40, 2
"""Fourier frequencies on each side that give the level about a peak, and those left out."""
_ABOVE_EACH_SIDE = 10.0
"""A slope or a broad hump is high on one side of its highest point too."""
FEWEST_CYCLES = 2.5
_FEW_HOLES = 0.02
_MOST_TESTED, _MOST_NAMED = 60, 3
_CALENDAR = {
    "second": (60.0, 900.0, 1800.0, 3600.0, 43200.0, 86400.0, 7 * 86400.0, YEAR / 2, YEAR),
    "month": (3.0, 6.0, 12.0),
    "business day": (5.0,),
}


class Line(NamedTuple):
    omega: float
    """In standard units."""
    width: float
    """The distance between Fourier frequencies."""


def _transform(observations: Observations, residuals: np.ndarray) -> uneven.Transform:
    centred = residuals - np.nanmean(residuals)
    oversampling = _OVERSAMPLING if len(residuals) < _LONG else 2
    if observations.times is None:
        return uneven.on_a_grid(centred, oversampling)
    highest = math.pi / min(observations.resolution, 1.0)
    return uneven.at_times(observations.times, centred, highest, oversampling)


def _log_p_value(power: np.ndarray, peak: int, stride: float) -> float:
    """The exact chance of one exponential variable so far above the median of several others."""
    steps = np.rint(stride * np.arange(_GUARD, _GUARD + _NEIGHBOURS)).astype(int)
    below, above = peak - steps[peak - steps >= stride / 2], peak + steps[peak + steps < len(power)]
    sides = [np.median(power[side]) for side in (below, above) if len(side) >= 3]
    if not sides or power[peak] < _ABOVE_EACH_SIDE * max(sides):
        return 0.0
    neighbours = np.sort(power[np.append(below, above)])
    middle = len(neighbours) // 2
    ratio = power[peak] / max(neighbours[middle], np.finfo(float).tiny ** 0.5)
    return float(-np.log1p(ratio / (len(neighbours) - np.arange(middle + 1))).sum())


def _peaks(power: np.ndarray, stride: float) -> np.ndarray:
    """The highest local maxima, by their height over the level of their own stretch."""
    length = min(math.ceil(2 * _NEIGHBOURS * stride), len(power))
    rows = np.pad(power, (0, -len(power) % length), mode="reflect").reshape(-1, length)
    level = np.repeat(np.median(rows[:, :: int(stride)], axis=1), length)[: len(power)]
    around = np.pad(power, 1)
    high = (power > 8 * level) & (power >= around[:-2]) & (power >= around[2:])
    peaks = np.flatnonzero(high & (np.arange(len(power)) >= FEWEST_CYCLES * stride))
    return peaks[np.argsort(-power[peaks], kind="stable")[:_MOST_TESTED]]


def _top(transform: uneven.Transform, power: np.ndarray, peak: int) -> float:
    """The frequency at the top of the parabola through a peak."""
    if peak + 1 == len(power):
        return float(transform.omega[peak])
    before, here, after = np.sqrt(power[peak - 1 : peak + 2])
    shift = (after - before) / (2 * (2 * here - before - after) + np.finfo(float).tiny)
    return float(transform.omega[peak] + shift * transform.omega[1])


def _strongest(observations: Observations, residuals: np.ndarray) -> Line | None:
    transform = _transform(observations, residuals)
    power, width = transform.power(), 2 * math.pi / transform.span
    stride = max(width / transform.omega[1], 1.0)
    # Between the Fourier frequencies there is room for about twice as many chance peaks.
    threshold = math.log(FALSE_ALARM * stride / (2 * len(power)))
    peaks = [k for k in _peaks(power, stride) if _log_p_value(power, k, stride) < threshold]
    if observations.times is not None or observations.holes > _FEW_HOLES * observations.n:
        # Gaps tie neighbouring frequencies together, and give every slow misfit an image at the
        # sampling's own period. So a line must stand out among all frequencies too.
        least = max(-threshold * np.nanvar(residuals), 0.85 * power.max())
        slowest = np.argmax(power >= 0.85 * power.max())
        peaks = sorted(k for k in peaks if power[k] > least and k < slowest + stride)
    return Line(_top(transform, power, peaks[0]), width) if peaks else None


def _without(observations: Observations, residuals: np.ndarray, omega: float) -> np.ndarray:
    times = np.arange(len(residuals)) if observations.times is None else observations.times
    waves = np.array([np.cos(omega * times), np.sin(omega * times)]) * ~np.isnan(residuals)
    sums = waves @ np.nan_to_num(residuals)
    return residuals - np.linalg.lstsq(waves @ waves.T, sums, rcond=1e-8)[0] @ waves


def _is_harmonic(line: Line, of: Line) -> bool:
    """A day is a seventh of a week, and a cycle of its own: only low multiples count."""
    multiple = round(line.omega / of.omega)
    return 1 <= multiple <= 6 and abs(line.omega - multiple * of.omega) < multiple * line.width


def every_line(observations: Observations, residuals: np.ndarray) -> list[Line]:
    """The strongest first. Each is taken out before the next is sought, and its aliases with it."""
    step = np.gcd.reduce(np.diff(np.flatnonzero(~np.isnan(residuals))))
    if step > 1:
        # Values on every k-th point of a grid are a series with k times the interval.
        coarse = Observations(observations.values[::step], None, None, observations.units)
        lines = every_line(coarse, residuals[::step])
        return [Line(line.omega / step, line.width / step) for line in lines]
    found: list[Line] = []
    searches = 8 if len(residuals) <= uneven.LARGEST_GRID // _OVERSAMPLING else 2
    while len(found) < searches and (line := _strongest(observations, residuals)):
        found.append(line)
        residuals = _without(observations, residuals, line.omega)
    return found


def fundamentals(found: list[Line]) -> list[Line]:
    """The few to name. A harmonic is named by its fundamental, if that is found too."""
    named: list[Line] = []
    for line in found:
        root = min((one for one in found if _is_harmonic(line, one)), key=lambda one: one.omega)
        if all(abs(root.omega - one.omega) > 1.5 * root.width for one in named):
            named.append(root)
    return named[:_MOST_NAMED]


def period_of(line: Line, series: Series) -> float:
    """In the user's units. A period of the calendar is taken if the data cannot tell them apart."""
    period = 2 * math.pi / line.omega * series.delta
    if series.unit and not series.closures:
        amount, measure = units.parse_unit(series.unit)
        for known in np.array(_CALENDAR[measure]) / amount:
            if abs(period / known - 1) * line.omega < line.width / 3:
                return float(known)
    return period
