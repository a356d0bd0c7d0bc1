"""Seasons: their periods as users write them, and their phase at any time."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.checks import positive_number, whole_number
from jaxcarma.data import units
from jaxcarma.data.quantities import is_a
from jaxcarma.data.regressors import MAX_COEFFICIENTS
from jaxcarma.data.remarks import counted, quoted
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError

AUTO = "auto"
Period = float | str
"""In the fit's time unit, or a duration such as "7D"."""

_DAY = units.SECONDS["day"]
_SECONDS = {
    word: size
    for words, size in {
        "y yr year a": units.YEAR,
        "mo month": units.YEAR / 12,
        "w week": 7 * _DAY,
        "d day": _DAY,
        "h hr hour": 3600.0,
        "min minute": 60.0,
        "s sec second": 1.0,
        "ms": 1e-3,
    }.items()
    for word in words.split()
}
_MEASURE_IN_SECONDS = {"second": 1.0, "month": units.YEAR / 12, "business day": 7 / 5 * _DAY}
_EPOCH = np.datetime64("2001-01-01")
"""A Monday, and the start of a year."""
_DURATION = re.compile(r"(\d*\.?\d*(?:e[+-]?\d+)?)\s*([a-z]+)", re.IGNORECASE)


class Season(NamedTuple):
    label: str
    period: float
    """In the fit's time unit."""
    seconds: float
    """Its length, if it follows the dates; else zero."""
    waves: tuple[tuple[int, str], ...]
    """The harmonic of each of its columns, and "cos" or "sin"."""

    @property
    def harmonics(self) -> int:
        return max(harmonic for harmonic, _ in self.waves)

    @property
    def given(self) -> Period:
        return as_period(self.label)

    def columns(self, turns: np.ndarray) -> list[np.ndarray]:
        first, power, powers = np.exp(2j * math.pi * turns), 1.0, []
        for _ in range(self.harmonics):
            powers.append(power := power * first)
        return [
            powers[h - 1].real if kind == "cos" else powers[h - 1].imag for h, kind in self.waves
        ]


def seconds_of(text: str) -> float:
    found = _DURATION.fullmatch(text)
    # To pandas, MS is the start of a month.
    word = found[2].replace("MS", "mo").lower() if found else ""
    size = _SECONDS.get(word) or (len(word) > 2 and _SECONDS.get(word.removesuffix("s")))
    if not (found and size and found[1] != "."):
        raise InputError(
            f"The period {quoted(text)} is neither a number nor a duration. Write one such as "
            "30min, 12h, 1D, 1W, 3mo or 1Y."
        )
    return positive_number("A period", found[1] or 1) * size


def as_period(given: Any) -> Period:
    if is_a(given, "astropy.units", "Quantity") or is_a(given, "astropy.time", "TimeDelta"):
        given = datetime.timedelta(seconds=float(given.to_value("s")))
    if isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] in "YM":
        given = f"{given / np.timedelta64(1, 'M'):g}mo"
    if isinstance(given, datetime.timedelta | np.timedelta64):
        seconds = positive_number("A period", np.timedelta64(given) / np.timedelta64(1, "s"))
        word = next((w for w in ("D", "h", "min") if not seconds % _SECONDS[w.lower()]), "s")
        return f"{seconds / _SECONDS[word.lower()]:.12g}{word}"
    if isinstance(given, str) and not re.fullmatch(r"[\d.+-]+(e[+-]?\d+)?", given := given.strip()):
        seconds_of(given)
        return given
    if isinstance(given, bool | np.bool_):
        raise InputError('seasons must give the periods, such as {"1D": 4}, or be "auto".')
    return positive_number("A period", given)


def parse(seasons: Any) -> tuple[tuple[Period, int], ...]:
    """Periods with their numbers of harmonics, from a mapping, or from texts such as "1D:4"."""
    if isinstance(seasons, Mapping):
        seasons = list(seasons.items())
    elif type(seasons) is np.ndarray and seasons.ndim == 1:
        seasons = list(seasons)
    parsed: dict[Period, int] = {}
    for one in seasons if isinstance(seasons, list | tuple) else [seasons]:
        period, count = one if isinstance(one, list | tuple) and len(one) == 2 else (one, 1)
        if isinstance(period, str) and ":" in period:
            period, _, count = period.partition(":")
            count = int(count) if count.strip().isdecimal() else count
        period = AUTO if isinstance(period, str) and period == AUTO else as_period(period)
        name = f"The number of harmonics of the season {label_of(period)}"
        count = whole_number(name, count, 1, MAX_COEFFICIENTS // 2)
        parsed[period] = max(count, parsed.get(period, 0))
    return tuple(parsed.items())


def label_of(period: Period) -> str:
    return period if isinstance(period, str) else repr(float(period)).removesuffix(".0")


def unit_in_seconds(series: Series) -> float:
    amount, measure = units.parse_unit(series.unit)
    return amount * _MEASURE_IN_SECONDS[measure]


def length_of(period: Period, series: Series) -> float:
    """In the fit's time unit."""
    if not isinstance(period, str):
        return period
    if not series.unit:
        raise InputError(
            f"The season {period} is a duration, but the series' times have no known unit. Give "
            "its period as a number, in the unit of the times."
        )
    if "business" in series.unit and seconds_of(period) < 7 * _DAY:
        raise InputError(
            f"The series skips weekends, so it cannot resolve the season {period}. For the working "
            "week give 7D, or the number 5."
        )
    return seconds_of(period) / unit_in_seconds(series)


def _calendar_seconds(period: Period, series: Series) -> float:
    """Months are counted, and so is a number of intervals on a clock that stops."""
    measure = units.parse_unit(series.unit)[1] if series.origin else "none"
    if isinstance(period, str):
        return seconds_of(period) if measure in ("second", "business day") else 0.0
    if measure != "second" or series.closures:
        return 0.0
    return float(f"{period * unit_in_seconds(series):.12g}")


def _on_local_clock(seconds: float) -> bool:
    """People's cycles divide a day, or last whole days. A tide's does neither."""
    ratio = max(seconds / _DAY, _DAY / seconds)
    return abs(ratio - round(ratio)) < 1e-9 * ratio


def follow_the_clock(seasons: tuple[Season, ...]) -> bool:
    return any(
        one.seconds and one.seconds < 30 * _DAY and _on_local_clock(one.seconds) for one in seasons
    )


def clock_of(series: Series, season: Season) -> Series:
    """The series to word its lengths with. A season of the dates runs on during closures."""
    return replace(series, closures=()) if season.seconds else series


def turns_at(series: Series, seasons: tuple[Season, ...], times: np.ndarray) -> list[np.ndarray]:
    """The share of each season's period that has passed, at these model times."""
    dates: Any = series.dates(times) if any(season.seconds for season in seasons) else None
    if series.origin and (unit := units.parse_unit(series.unit))[1] == "month":
        times = times + (int(series.origin[5:7]) - 1) / unit[0]

    def turns(season: Season) -> np.ndarray:
        if not season.seconds:
            return times / season.period % 1
        local = dates.tz is None or _on_local_clock(season.seconds)
        clock = (dates.tz_localize(None) if local else dates.tz_convert(None)).to_numpy()
        return (clock - _EPOCH) / np.timedelta64(1, "s") / season.seconds % 1

    return list(map(turns, seasons))


def most_harmonics(series: Series, period: float) -> float:
    """That the sampling can resolve."""
    return math.floor(period / series.delta / 2 + 1e-6) if series.times is None else math.inf


def _require_resolved(series: Series, label: str, period: float, harmonics: int) -> None:
    span = series.span + sum(length for _, length in series.closures)
    if period > 4 * span:
        raise InputError(
            f"The season {label} cannot be resolved: the series spans {series.duration(span)}, "
            "under a quarter of its period. Check the period's unit, or use a trend."
        )
    if harmonics > (most := most_harmonics(series, period)):
        remedy = f"Give it at most {counted(int(most), 'harmonic')}." if most else "Leave it out."
        raise InputError(
            f"The sampling cannot resolve harmonic {harmonics} of the season {label}: a period "
            f"must last at least two intervals, here {series.duration(2 * series.delta)}. {remedy}"
        )


def resolve(series: Series, given: Mapping[Period, int]) -> tuple[Season, ...]:
    """A harmonic that two seasons share, such as a week's seventh, goes to the shorter one."""
    taken: list[float] = []
    seasons = {}
    for period in sorted(given, key=lambda period: length_of(period, series)):
        season = Season(
            label_of(period), length_of(period, series), _calendar_seconds(period, series), ()
        )
        _require_resolved(series, season.label, season.period, given[period])
        waves = []
        for harmonic in range(1, given[period] + 1):
            frequency, kinds = harmonic / season.period, ["cos", "sin"]
            if any(math.isclose(frequency, other) for other in taken):
                continue
            if series.times is None and math.isclose(2 * frequency * series.delta, 1, rel_tol=1e-6):
                # At the Nyquist frequency the two are one column, and either may be zero.
                [[turn]] = turns_at(series, (season,), np.array([series.start]))
                kinds = [kinds[int(abs(math.cos(2 * math.pi * harmonic * turn)) < 0.7)]]
            taken.append(frequency)
            waves += [(harmonic, kind) for kind in kinds]
        seasons[period] = season._replace(waves=tuple(waves))
    return tuple(seasons[period] for period in given if seasons[period].waves)
