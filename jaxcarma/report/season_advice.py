"""From spectral lines to the seasons that hold them, with the calendar's periods first."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from jaxcarma.data import Series, seasons, units
from jaxcarma.data.seasons import Period
from jaxcarma.data.terms import Terms
from jaxcarma.report.cycles import Line

_CALENDAR = {
    "second": {"1h": 4, "1D": 12, "7D": 28, "1Y": 6},
    "month": {"1Y": 6},
    "business day": {5.0: 2},
}
"""Each period with the highest harmonic that is ascribed to it."""
_OTHER_HARMONICS = 6
_FEWEST_CYCLES = 1.5
_ALIKE, _MOST_TIMES = 0.8, 2000
"""The correlation above which two sinusoids are aliases, and the times on which it is measured."""


def is_whole(period: float, series: Series) -> bool:
    """Whether it is a whole number of sampling intervals."""
    steps = period / series.delta
    return series.times is None and math.isclose(steps, round(steps))


def rounded(period: float, series: Series) -> float:
    """To the digits that keep its phase through the series."""
    digits = 4 + max(math.ceil(math.log10(series.span / period)), 0)
    return float(f"{period:.{digits}g}")


def _calendar(series: Series) -> dict:
    if not series.unit:
        return {}
    amount, measure = units.parse_unit(series.unit)
    known: dict = _CALENDAR[measure]  # type: ignore[assignment]
    if series.closures:
        # Weekends shorten a week and a year on this clock, and leave a day as it is.
        known = {x: most for x, most in known.items() if x in ("1h", "1D")}
    return {x if isinstance(x, str) else x / amount: most for x, most in known.items()}


def _aliased_harmonic(
    series: Series, highest: Mapping[Period, int], line: Line
) -> tuple[Period, int] | None:
    """The harmonic of a known season that looks most like the line at these times. With nightly
    values, that is one a whole number of cycles a day away from it."""
    assert series.times is not None
    times = series.times[:: 1 + len(series.times) // _MOST_TIMES] / series.delta
    likeness = {}
    for period, most in highest.items():
        omega = 2 * math.pi * series.delta / seasons.length_of(period, series)
        for harmonic in range(1, most + 1):
            apart = line.omega + harmonic * omega * np.array([-1, 1])
            near = apart[:, None, None] + line.width * np.linspace(-1 / 3, 1 / 3, 5)[:, None]
            likeness[period, harmonic] = np.abs(np.exp(1j * near * times).mean(axis=-1)).max()
    best = max(likeness, key=likeness.__getitem__, default=None)
    return best if best and likeness[best] > _ALIKE else None


def _season_of(series: Series, known: Mapping[Period, int], line: Line) -> tuple[Period, int]:
    frequency, width = (x / (2 * math.pi * series.delta) for x in line)
    calendar = _calendar(series)
    # A period that the user has spelt another way keeps that spelling.
    spelling = {round(math.log(seasons.length_of(x, series)), 9): x for x in known}
    others = {x: max(count + 2, _OTHER_HARMONICS) for x, count in known.items()}
    for period, most in [*calendar.items(), *others.items()]:
        length = seasons.length_of(period, series)
        harmonic = round(frequency * length)
        sampled = series.times is not None or 2 * harmonic * series.delta <= length * (1 + 1e-9)
        fits = 1 <= harmonic <= most and sampled and _FEWEST_CYCLES * length <= series.span
        if fits and abs(frequency - harmonic / length) < width / 3:
            return spelling.get(round(math.log(length), 9), period), harmonic
    if series.times is not None and (found := _aliased_harmonic(series, others, line)):
        return found
    whole = float(f"{max(round(1 / frequency / series.delta), 2) * series.delta:.12g}")
    if series.times is None and abs(frequency - 1 / whole) < width / 10:
        return whole, 1
    return rounded(1 / frequency, series), 1


def with_lines(series: Series, known: Mapping[Period, int], lines: list[Line]) -> dict[Period, int]:
    """A line that the series cannot tell from a harmonic that is there already adds nothing."""
    periods = dict(known)
    for line in sorted(lines):
        taken = [
            2 * math.pi * series.delta * harmonic / seasons.length_of(period, series)
            for period, count in periods.items()
            for harmonic in range(1, count + 1)
        ]
        if all(abs(line.omega - omega) > 0.6 * line.width for omega in taken):
            period, harmonic = _season_of(series, periods, line)
            periods[period] = max(harmonic, periods.get(period, 0))
    return periods


def advised(series: Series, terms: Terms, lines: list[Line]) -> dict[str, int]:
    """All the seasons that a fit should have, by label; empty if it has them already."""
    known = {season.given: season.harmonics for season in terms.seasons}
    wanted = with_lines(series, known, lines)
    return {} if wanted == known else {seasons.label_of(x): count for x, count in wanted.items()}
