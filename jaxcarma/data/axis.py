"""From sorted times to the model's time axis: its grid, its interval and its unit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.grid import Grid, find_grid
from jaxcarma.data.ranks import median
from jaxcarma.data.remarks import Remarks
from jaxcarma.data.times import Times
from jaxcarma.data.units import describe_interval, format_unit
from jaxcarma.errors import InputError

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Rules:
    """The user's choices, and whether messages name flags or Python arguments."""

    delta: float | None = None
    duplicates: str | None = None
    weekends: str | None = None
    from_file: bool = False
    rows: np.ndarray | None = None  # where the series' rows stand in a longer table
    noise: bool = False  # whether the model has white noise, which explains repeated times
    unit: str = ""  # of `delta`, where there are no times

    def either(self, for_file: str, for_array: str) -> str:
        return for_file if self.from_file else for_array


@dataclass(frozen=True)
class Axis:
    """Each row's place on a grid (`index`), or else its offset from `start` (`times`)."""

    index: np.ndarray | None
    times: np.ndarray | None
    delta: float
    start: float
    unit: str
    origin: str
    zone: str = ""


class _Scale(NamedTuple):
    """Offsets in one measure: seconds, months, business days or, if empty, plain numbers."""

    offsets: np.ndarray
    grid: Grid | None
    measure: str
    origin: str


def measure_axis(times: Times, rules: Rules, remarks: Remarks) -> Axis:
    """Measure strictly increasing times."""
    offsets, grid, measure, origin = _choose_scale(times, rules, remarks)
    gaps = np.diff(offsets)
    if not (gaps > 0).all():
        raise InputError("The times span too wide a range: check the first and the last of them.")
    room = min(limits.MAX_GRID_PER_ROW * len(offsets), limits.MAX_ROWS)
    index = grid.index if grid and grid.index[-1] < room else None
    step = grid.step if grid and index is not None else median(gaps)

    if measure:
        delta = rules.delta or 1.0
        factor, start, unit = delta / step, 0.0, format_unit(step / delta, measure)
    else:
        factor = 1.0
        if rules.delta and times.counter:
            factor = rules.delta / float(np.gcd.reduce(gaps.astype(np.int64)))
        elif rules.delta:
            _check_delta(rules.delta, grid, step, rules)
        delta, start, unit = step * factor, float(times.points[0]) * factor, times.unit
        if rules.delta and abs(delta - rules.delta) < 1e-9 * delta:
            delta = rules.delta

    _remark_on_spacing(grid, index is not None, remarks)
    _warn_of_stray(times, gaps, step, remarks)
    if measure:
        since = f", from {origin}" if origin else ""
        remarks.notes.append(f"One time unit is {describe_interval(unit)}{since}.")
    uneven = offsets * factor if index is None else None
    return Axis(index, uneven, delta, start, unit, origin, times.zone)


def _choose_scale(times: Times, rules: Rules, remarks: Remarks) -> _Scale:
    offsets = times.offsets()
    if times.points.dtype.kind not in "Mm":
        ends = np.abs(times.points[[0, -1]]).max()
        precision = float(np.spacing(ends)) if times.points.dtype.kind == "f" else 0.0
        return _Scale(offsets, find_grid(offsets, precision), "", "")
    grid = find_grid(offsets)
    if not times.dated:
        return _Scale(offsets, grid, "second", "")

    local = Times(times.local)
    exact = grid is not None and grid.error == 0
    # Whole days in one season are regular either way, but their forecasts may cross a change.
    whole_days = grid is not None and "/" in times.zone and grid.step % 86400 == 0
    if (whole_days or not exact) and times.wall is not None:
        # Days keep to the local clock, and are 23 or 25 hours long when it changes.
        by_clock = local.offsets()
        if np.diff(by_clock).min() > 3600 and (found := find_grid(by_clock)) and found.error == 0:
            remarks.notes.append("The times are regular by the local clock, which is followed.")
            times, offsets, grid = local, by_clock, found
    if not (grid and grid.error == 0 and grid.step < 360 * 86400) and (
        monthly := _by_month(local, offsets)
    ):
        remarks.notes.append("The dates follow the calendar's months, which count as equally long.")
        return monthly
    if grid and abs(grid.step - 86400) < 900 and (weekly := _by_weekday(local, rules, remarks)):
        return weekly
    if grid and grid.step <= 3600 and times.wall is None:
        _warn_of_clock_change(times, offsets, grid, rules, remarks)
    return _Scale(offsets, grid, "second", times.text(0))


def _by_month(local: Times, offsets: np.ndarray) -> _Scale | None:
    """Dates that keep their place in the month, give or take a weekend and a holiday."""
    if np.diff(offsets).min() < 24 * 86400:
        return None
    # The shift gathers dates that fall on either side of the first of the month.
    for dates in (local.points, local.points + 5 * _DAY):
        months = dates.astype("M8[M]")
        edges = (months, months + np.timedelta64(1, "M"))
        if min(np.ptp(dates - edge.astype(dates.dtype)) for edge in edges) < 5 * _DAY:
            counts = (months - months[0]).astype(np.float64)
            if np.diff(counts).min() > 0 and (grid := find_grid(counts)) and grid.error == 0:
                return _Scale(counts, grid, "month", local.text(0))
    return None


def _by_weekday(local: Times, rules: Rules, remarks: Remarks) -> _Scale | None:
    """Daily dates without weekends. Whether time passes at a weekend is the user's choice."""
    days = local.points.astype("M8[D]")
    if not np.is_busday(days).all() or np.diff(days).min() < _DAY:
        return None
    remarks.used.add("weekends")
    if rules.weekends != "skip":
        remedy = rules.either("give --weekends skip", "use .asfreq('B') on a pandas Series")
        remarks.notes.append(
            f"No date falls on a weekend, so weekends are holes. To count business days, {remedy}."
        )
        return None
    remarks.notes.append(
        "No date falls on a weekend, so time is counted in business days."
        + rules.either(" To count calendar days, give --weekends missing.", "")
    )
    counts = np.busday_count(days[0], days).astype(np.float64)
    return _Scale(counts, find_grid(counts), "business day", local.text(0))


def _check_delta(delta: float, grid: Grid | None, step: float, rules: Rules) -> None:
    if grid and abs(delta - grid.step) <= 1e-3 * grid.step:
        return
    spacing = f"{grid.step:.10g} apart" if grid else f"uneven, with a median gap of {step:.6g}"
    raise InputError(
        f"{rules.either('--delta', 'delta =')} {delta:g} contradicts the times, which are "
        f"{spacing}. Leave it out, or {ignore_times(rules)}."
    )


def ignore_times(rules: Rules) -> str:
    """How to have the rows taken as evenly spaced."""
    how = rules.either("give --time none", "pass the values alone")
    return f"{how} to take the rows as evenly spaced"


def _remark_on_spacing(grid: Grid | None, dense: bool, remarks: Remarks) -> None:
    if grid is None:
        remarks.notes.append("The times are uneven, and are used as they are.")
    elif not dense:
        remarks.notes.append(
            f"A regular grid would have {grid.index[-1] + 1:,} points for {len(grid.index):,} "
            "rows, so the times are used as they are."
        )
    elif grid.error:
        remarks.notes.append(
            "The times count as regular: rounding or drift moves none by more than "
            f"{100 * grid.error:.2g}% of an interval."
        )


def _warn_of_stray(times: Times, gaps: np.ndarray, step: float, remarks: Remarks) -> None:
    """Warn where a few rows at either end lie further off than the rest is long."""
    few = min(max(2, len(gaps) // 1000), len(gaps) // 4)
    far = max(gaps[few:-few].sum() / 2, 50 * step)
    for first, ends in ((0, gaps[:few]), (len(gaps) - few, gaps[-few:])):
        if ends.max() > far:
            gap = first + int(ends.argmax())
            stray, neighbour = (gap, gap + 1) if first == 0 else (gap + 1, gap)
            remarks.warn(
                "stray_time",
                f"The time {times.text(stray)} lies {gaps[gap] / step:,.0f} intervals from its "
                f"neighbour, {times.text(neighbour)}. If it is a stray timestamp, correct it or "
                "remove its row.",
                time=times.text(stray),
                intervals=float(gaps[gap] / step),
            )


def near_clock_change(dates: np.ndarray) -> np.ndarray:
    """Which local times fall on a night when many countries change their clocks."""
    days = dates.astype("M8[D]")
    month = dates.astype("M8[M]").astype(np.int64) % 12 + 1
    night = dates - days <= np.timedelta64(4, "h")
    return np.is_busday(days, weekmask="Sun") & np.isin(month, (3, 4, 9, 10, 11)) & night


def _warn_of_clock_change(
    times: Times, offsets: np.ndarray, grid: Grid, rules: Rules, remarks: Remarks
) -> None:
    skips = np.flatnonzero(np.abs(np.diff(offsets) - grid.step - 3600) < grid.step / 2)
    skips = skips[near_clock_change(times.points[skips + 1])]
    if len(skips):
        remedy = rules.either("give --timezone, such as Europe/Berlin", "use tz_localize")
        remarks.warn(
            "clock_change",
            f"One hour is absent before {times.text(skips[0] + 1)}, as when clocks go forward; "
            f"it counts as missing. If these are local times, {remedy}.",
            time=times.text(skips[0] + 1),
        )
