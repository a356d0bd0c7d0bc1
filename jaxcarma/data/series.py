"""The checked series that every other part of the package starts from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcarma.data import units
from jaxcarma.data.containers import as_times
from jaxcarma.data.remarks import counted
from jaxcarma.errors import Finding, InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Series:
    """Values in time order, with their times. Every field is plain, so that it can be stored.

    Attributes:
        values: float64. On a regular grid NaN marks a hole, but never at either end.
            With `times` there is no NaN.
        delta: The sampling interval; for uneven times, the median gap.
        times: None on a regular grid; else strictly increasing offsets from `start`.
        yerr: Standard deviations of the measurement errors, 0 at holes.
        start: The time of the first value; 0 for dates.
        name: The column's name, as the user wrote it.
        unit: What one time unit is, when known: "30 minutes", "1 month".
        origin: For dates, time 0 in ISO 8601.
        notes: What was read and decided.
        findings: What may be wrong, and what to do about it.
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
            amount, measure = units.parse_unit(self.unit)
            length = units.format_unit(float(f"{amount * self.delta:.7g}"), measure)
            interval = f"{length} (delta = {interval})"
        if self.times is None:
            holes = self.holes
            spacing = f", interval {interval}, {counted(holes, 'hole') if holes else 'no holes'}"
        else:
            spacing = f" at uneven times, median gap {interval}"
        errors = "" if self.yerr is None else ", with measurement errors"
        return f"{self.name}: {self.n:,} values{spacing}{errors}"

    def dates(self, times: Any) -> pd.DatetimeIndex | None:
        """The calendar dates of model times, or None for a series without dates."""
        if not self.origin:
            return None
        import pandas as pd

        origin = pd.Timestamp(self.origin)
        amount, measure = units.parse_unit(self.unit)
        steps = np.atleast_1d(np.asarray(times, dtype=np.float64)) / self.delta
        wall = origin.tz_localize(None).to_datetime64()
        dates = units.advance(wall, steps, amount * self.delta, measure)
        return pd.DatetimeIndex(dates).tz_localize(origin.tz)

    def _refuse_numeric_dates(self, numbers: np.ndarray) -> None:
        """20240131 and Unix time lie far beyond a dated series, whose times count intervals."""
        span = len(self.values) * self.delta if self.times is None else self.times[-1]
        if self.origin and len(numbers) and numbers.min() > max(16_000_000, 2 * span):
            raise InputError(
                f"The time {numbers[0]:.15g} would be that many intervals after the series starts. "
                'Give a date as a date, or as text such as "2024-01-31".'
            )

    def locate(self, when: Any) -> np.ndarray:
        """The model times of dates or date strings. Numbers are model times already."""
        times = as_times(np.atleast_1d(when) if np.ndim(when) == 0 else when)
        if times.missing().any():
            raise InputError("A time to locate is missing or infinite.")
        if times.points.dtype.kind not in "Mm":
            self._refuse_numeric_dates(times.points)
            return times.points.astype(np.float64)
        if times.points.dtype.kind == "m" and self.unit:
            amount, measure = units.parse_unit(self.unit)
            if measure == "second":
                return times.points / np.timedelta64(1, "s") / amount
        if times.points.dtype.kind == "m" or not self.origin:
            raise InputError("The times of this series cannot be matched to dates: give numbers.")
        import pandas as pd

        origin = pd.Timestamp(self.origin)
        amount, measure = units.parse_unit(self.unit)
        # Instants are comparable only when both sides have a zone; otherwise clock readings are.
        if origin.tz is not None and times.wall is not None:
            return units.elapsed(origin.to_datetime64(), times.points, measure) / amount
        wall = origin.tz_localize(None).to_datetime64()
        return units.elapsed(wall, times.local, measure) / amount
