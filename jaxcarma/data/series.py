"""The checked series that every other part of the package starts from."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcarma.data import closures, units
from jaxcarma.data.containers import as_times
from jaxcarma.data.grid import JITTER
from jaxcarma.data.quantities import is_a
from jaxcarma.data.regressors import Regressors
from jaxcarma.data.remarks import counted, printable
from jaxcarma.data.times import Times
from jaxcarma.errors import Finding, InputError

if TYPE_CHECKING:
    import pandas as pd

_JULIAN = 1e6  # Julian dates lie above this, and modified or reduced ones below.


@dataclass(frozen=True)
class Series:
    """Values in time order, with their times. Every field is plain, so that it can be stored.

    Attributes:
        values: float64. On a regular grid NaN marks a hole, but never at either end.
            With `times` there is no NaN.
        delta: The sampling interval; for uneven times, the median gap between different times.
        times: None on a regular grid; else sorted offsets from `start`. One repeats only in a
            series with errors, or one that was read for a model with noise.
        yerr: Standard deviations of the measurement errors, 0 at holes.
        start: The time of the first value; 0 for dates.
        name: The column's name, as the user wrote it, with control characters escaped.
        unit: What one time unit is, when known: "30 minutes", "1 month".
        origin: For dates, time 0 in ISO 8601.
        notes: What was read and decided.
        findings: What may be wrong, and what to do about it.
        labels: For each unused column with few levels, its text beside each of `values`;
            "" at holes and for empty cells.
        transform: The name of the transform that gave the values, or "".
        trailing_missing: How many missing values were dropped after the last observed one.
        timezone: The name of the dates' zone, or "". If `origin` has no offset, the series
            follows that zone's clock, so that a day may last 23 hours.
        closures: For each closure that was taken off the clock, the offset from `start` of the
            first value after it, and its length.
        regressors: Other variables, as numbers with a row beside each of `values`.
        count_step: If the rows were only numbered, the time from one number to the next; else 0.
        unknown_clock: Whether the dates' UTC offset changes, and their zone is not known.
        reading: The options that read more rows of the same file in the same way.
        first_duration: If the times were durations, the one at time 0, in seconds.
    """

    values: np.ndarray
    delta: float
    times: np.ndarray | None = None
    yerr: np.ndarray | None = None
    start: float = 0.0
    name: str = "y"
    unit: str = ""
    origin: str = ""
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    transform: str = ""
    trailing_missing: int = 0
    timezone: str = ""
    closures: tuple[tuple[float, float], ...] = ()
    regressors: Regressors | None = None
    count_step: float = 0.0
    unknown_clock: bool = False
    reading: dict[str, Any] = field(default_factory=dict)
    first_duration: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", printable(self.name))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the findings."""
        return tuple(finding.message for finding in self.findings)

    @property
    def holes(self) -> int:
        """The number of grid points without a value."""
        return int(np.count_nonzero(np.isnan(self.values)))

    @property
    def n(self) -> int:
        """The number of observed values."""
        return len(self.values) - self.holes

    @property
    def complete(self) -> bool:
        """Whether the series is regular, without holes and without measurement errors."""
        return self.times is None and self.yerr is None and self.holes == 0

    @property
    def end(self) -> float:
        """The time of the last value."""
        last = self.delta * (len(self.values) - 1) if self.times is None else self.times[-1]
        return float(self.start + last)

    @property
    def span(self) -> float:
        return self.end - self.start + self.delta

    @property
    def tolerance(self) -> float:
        """Times that differ by less are one time."""
        return max(1e-7 * self.delta, 4 * float(np.spacing(abs(self.end) + abs(self.start))))

    def model_times(self) -> np.ndarray:
        """The time of each of `values`, holes included."""
        if self.times is None:
            return self.start + self.delta * np.arange(len(self.values))
        return self.start + self.times

    def rows_at(self, times: np.ndarray) -> np.ndarray:
        """The first row at each of these model times, or -1."""
        offsets, last = times - self.start, len(self.values) - 1
        if self.times is None:
            rows = np.rint(offsets / self.delta).clip(0, last).astype(np.int64)
            return np.where(np.abs(offsets - rows * self.delta) <= JITTER * self.delta, rows, -1)
        rows = np.searchsorted(self.times, offsets - self.tolerance).clip(max=last)
        return np.where(np.abs(offsets - self.times[rows]) <= self.tolerance, rows, -1)

    def _of_rows(self, rows: np.ndarray | slice, times: np.ndarray | None, start: float) -> Series:
        return replace(
            self,
            values=self.values[rows],
            times=times,
            start=start,
            yerr=None if self.yerr is None else self.yerr[rows],
            labels={name: texts[rows] for name, texts in self.labels.items()},
            regressors=self.regressors and self.regressors.take(rows),
        )

    def take(self, rows: np.ndarray) -> Series:
        """These rows, at uneven times."""
        times = rows * self.delta if self.times is None else self.times[rows]
        return self._of_rows(rows, times, self.start)

    def last(self, count: int) -> Series:
        """The last rows, at the same model times."""
        rows = slice(first := len(self.values) - count, None)
        if self.times is None:
            return self._of_rows(rows, None, self.start + first * self.delta)
        offset = float(self.times[first])
        return self._of_rows(rows, self.times[rows] - offset, self.start + offset)

    def when(self, time: float) -> str:
        """A model time in words: a date, or "time 12.5"."""
        dates = self.dates(time)
        return f"time {time:.15g}" if dates is None else dates[0].isoformat()

    def observed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The offsets from `start`, the values and their errors, without the holes."""
        if self.times is not None:
            return self.times, self.values, self.yerr
        index = np.flatnonzero(~np.isnan(self.values))
        yerr = None if self.yerr is None else self.yerr[index]
        return index * float(self.delta), self.values[index], yerr

    def describe(self) -> str:
        """One line: column, count, interval, holes."""
        interval = f"{self.delta:.6g}"
        if self.unit:
            length = units.describe_interval(self.unit, self.delta, keep_days=not self.origin)
            interval = f"{length} (delta = {interval})"
        if self.times is None:
            holes = self.holes
            spacing = f", interval {interval}, {counted(holes, 'hole') if holes else 'no holes'}"
        else:
            spacing = f" at uneven times, median gap {interval}"
        errors = "" if self.yerr is None else ", with measurement errors"
        return f"{self.name}: {self.n:,} values{spacing}{errors}"

    def natural_unit(self, length: float) -> tuple[float, str]:
        """The factor from model time to the unit that suits `length`, and its name: "day"."""
        factor, word = units.natural_unit(length, self.unit, keep_days=not self.origin)
        if not (self.closures and word in (*units.SECONDS, "year")):
            return factor, word
        # A day of open hours would be mistaken for a trading day.
        amount, measure = units.parse_unit(self.unit)
        if measure == "second" and word in ("day", "year") and amount * self.delta < 86400:
            factor, word = amount / 3600, "hour"
        return factor, f"trading {word}"

    def duration(self, length: float, digits: int = 3) -> str:
        """A length of model time in words: "2.0 days", or "12.5 time units" without a unit."""
        factor, word = self.natural_unit(length)
        return units.spell(length * factor, word, digits)

    def dates(self, times: Any) -> pd.DatetimeIndex | None:
        """The calendar dates of model times, or None for a series without dates."""
        if not self.origin:
            return None
        import pandas as pd

        origin = pd.Timestamp(self.origin)
        amount, measure = units.parse_unit(self.unit)
        times = np.atleast_1d(np.asarray(times, dtype=np.float64))
        steps = closures.with_closures(times, self.closures, self.delta) / self.delta
        wall = origin.tz_localize(None).to_datetime64()
        dates = units.advance(wall, steps, amount * self.delta, measure)
        index = pd.DatetimeIndex(dates).tz_localize(origin.tz)
        if not self.timezone:
            return index
        return (
            _on_clock(index, self.timezone)
            if origin.tz is None
            else index.tz_convert(self.timezone)
        )

    def _locate_numbers(self, times: Times, is_instant: bool) -> np.ndarray:
        """Numbers in this series' unit. Those of an astropy Time must share its epoch too."""
        numbers = times.points.astype(np.float64)
        if is_instant and ((numbers > _JULIAN) != (self.start > _JULIAN)).any():
            raise InputError(
                f"The series starts at {self.start:.15g}, so the time {numbers[0]:.15g} counts "
                "from another epoch: give numbers that count as the series does."
            )
        if times.unit and self.unit:
            numbers = numbers * units.ratio(times.unit, self.unit)
        # 20240131 and Unix time lie far beyond a dated series, whose times count intervals.
        span = len(self.values) * self.delta if self.times is None else self.times[-1]
        if self.origin and len(numbers) and numbers.min() > max(16_000_000, 2 * span):
            raise InputError(
                f"The time {numbers[0]:.15g} would be that many intervals after the series starts. "
                'Give a date as a date, or as text such as "2024-01-31".'
            )
        return numbers

    def locate(self, when: Any) -> np.ndarray:
        """The model times of dates or date strings. Numbers are model times already."""
        is_instant = is_a(when, "astropy.time", "Time")
        if is_a(when, "astropy.time", "Time", "TimeDelta"):
            when = when.reshape(-1)
        if is_instant and self.origin:
            when = when.replicate("unix")
        times = when
        if not isinstance(when, Times):
            times = as_times(np.atleast_1d(when) if np.ndim(when) == 0 else when)
        if times.missing().any():
            raise InputError("A time to locate is missing or infinite.")
        if times.points.dtype.kind not in "Mm":
            return self._locate_numbers(times, is_instant)
        if times.points.dtype.kind == "m" and self.unit:
            amount, measure = units.parse_unit(self.unit)
            if measure == "second":
                return (times.points / np.timedelta64(1, "s") - (self.first_duration or 0)) / amount
        if times.points.dtype.kind == "m" or not self.origin:
            raise InputError("The times of this series cannot be matched to dates: give numbers.")
        import pandas as pd

        origin = pd.Timestamp(self.origin)
        amount, measure = units.parse_unit(self.unit)
        if self.timezone:
            dates = pd.DatetimeIndex(times.points)
            if times.wall is not None:
                times = Times.from_index(dates.tz_localize("UTC").tz_convert(self.timezone))
            elif origin.tz is not None:
                times = Times.from_index(_on_clock(dates, self.timezone))
        # Instants are comparable only when both sides have a zone; otherwise clock readings are.
        if origin.tz is not None and times.wall is not None:
            elapsed = units.elapsed(origin.to_datetime64(), times.points, measure)
        else:
            elapsed = units.elapsed(origin.tz_localize(None).to_datetime64(), times.local, measure)
        return closures.without_closures(elapsed / amount, self.closures, self.delta)


def _on_clock(readings: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Clock readings as instants. One that comes twice is the first; one that is skipped moves."""
    summer = np.ones(len(readings), dtype=bool)
    return readings.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
