"""Times from one column, or from several that make up a date."""

import zoneinfo

import numpy as np
import pandas as pd

from jaxcarma.data import names
from jaxcarma.data.cells import is_clock, is_number
from jaxcarma.data.datetext import (
    calendar_days,
    clock_seconds,
    duration,
    month_numbers,
    parse_dates,
)
from jaxcarma.data.numeric import as_text, parse_numbers, unreadable, unreadable_rows
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, listed, quoted
from jaxcarma.data.table import Table
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

_UNIX = {
    "s": (1, "seconds"),
    "ms": (10**3, "milliseconds"),
    "us": (10**6, "microseconds"),
    "ns": (10**9, "nanoseconds"),
}
# 1973 to 2103. The ranges of the four units do not overlap.
_UNIX_SECONDS = (1e8, 4.2e9)
_CLOCK_PARTS = {"hour": 3600.0, "minute": 60.0, "second": 1.0}
NOT_A_TIME = (
    "a date or time in the form of the other rows. ISO 8601 (2024-01-31T12:00) is always read."
)


def times_of_array(column: pd.Series, remarks: Remarks) -> Times:
    """Times from a pandas object. Numbers keep their unit, however large they are."""
    times = _one_column(Table(["times"], [column]), 0, "number", None, remarks, from_file=False)
    wrong = np.flatnonzero(unreadable_rows(column, times.missing()))
    if len(wrong):
        raise unreadable(column, "times", wrong, NOT_A_TIME)
    return times


def times_of_table(table: Table, which: list[int], options: ReadOptions, remarks: Remarks) -> Times:
    """Times from the columns `which`. What cannot be read is missing."""
    first = table.columns[which[0]]
    if len(which) > 1 and first.dtype.kind in "iuf" and not first.max() > 9999:
        return _from_parts(table, which)
    times = _one_column(table, which[0], options.time_unit, options.date_order, remarks, True)
    if len(which) == 1:
        return times
    if not times.dated:
        raise InputError(
            f"The columns {listed(table.names[i] for i in which)} do not make up a date: "
            "--time takes a date and a time of day, or a year, month, day and so on."
        )
    since_midnight = duration(_time_of_day(table, which[1:]))
    wall = None if times.wall is None else times.wall + since_midnight
    return Times(times.points + since_midnight, wall)


def first_cells(column: pd.Series) -> list[str]:
    """A few cells that are not missing, as text."""
    head = column.iloc[:1000].dropna()
    cells = as_text((head if len(head) else column.dropna()).iloc[:40])
    return [cell for cell in cells if cell]


def _one_column(
    table: Table, which: int, unit: str | None, order: str | None, remarks: Remarks, from_file: bool
) -> Times:
    column, name = table.columns[which], table.names[which]
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta":
        column = pd.to_timedelta(column)
    if column.dtype.kind == "M":
        return Times.from_index(pd.DatetimeIndex(column))
    if column.dtype.kind == "m":
        return Times(pd.TimedeltaIndex(column).to_numpy())
    if column.dtype.kind not in "iuf":
        cells = first_cells(column)
        if sum(is_clock(cell) for cell in cells) > len(cells) / 2:
            return _elapsed(clock_seconds(as_text(column)), remarks)
        if sum(is_number(cell) for cell in cells) <= len(cells) / 2:
            return parse_dates(as_text(column), order, remarks, from_file)
    if column.dtype == np.float32:
        numbers = column.to_numpy()
    else:
        numbers = parse_numbers(column, name, table.mark, table.delimiter, remarks)
    return _from_numbers(numbers, name, unit, remarks)


def _elapsed(seconds: np.ndarray, remarks: Remarks) -> Times:
    """Times of day without dates, which start again at midnight."""
    jumps = np.nan_to_num(np.diff(seconds, prepend=seconds[:1]))
    days = (jumps < -43200).astype(np.int64) - (jumps > 43200)
    direction = np.sign(np.median(jumps))
    days = np.where(days == direction, days, 0)
    if days.any() and np.nanmax(seconds) <= 86400:
        remarks.notes.append("The times of day pass midnight, and are continued into the next day.")
        seconds = seconds + 86400 * np.cumsum(days)
    return Times(duration(seconds))


def _from_numbers(numbers: np.ndarray, name: str, unit: str | None, remarks: Remarks) -> Times:
    finite = numbers[np.isfinite(numbers)]
    if unit is None and len(finite):
        sample = finite[:: max(1, len(finite) // 1000)]
        if (dates := _compact_dates(numbers, sample)) is not None:
            remarks.notes.append(
                f"Numbers such as {int(sample[0])} in {quoted(name)} are read as dates. "
                "If they are not, give --time-unit number."
            )
            return Times(dates)
        if unit := _unix_unit(sample, name):
            remarks.notes.append(
                f"{quoted(name)} is read as Unix time in {_UNIX[unit][1]}. "
                "If it is not, give --time-unit number."
            )
    if unit not in _UNIX:
        return Times(numbers, unit=names.unit_of(name))
    per_second = _UNIX[unit][0]
    if numbers.dtype.kind == "i" and np.abs(numbers).max() < 2e11 * per_second:
        dates = numbers.astype(f"M8[{unit}]")
    else:
        seconds = numbers.astype(np.float64) / per_second
        dates = np.datetime64(0, "us") + duration(np.where(np.abs(seconds) < 2e11, seconds, np.nan))
    return Times(dates, dates)


def _unix_unit(sample: np.ndarray, name: str) -> str | None:
    low, middle = np.quantile(sample.astype(np.float64), [0.1, 0.5])
    # Times that count up from zero pass through these sizes too.
    if low < middle / 2 and not names.is_stamp(name):
        return None
    least, most = _UNIX_SECONDS
    return next((u for u, (size, _) in _UNIX.items() if least <= middle / size <= most), None)


def _compact_dates(numbers: np.ndarray, sample: np.ndarray) -> np.ndarray | None:
    """Dates written as 202401, 20240131, and so on down to the second."""
    digits = len(f"{np.median(sample):.0f}")
    if digits not in (6, 8, 10, 12, 14):
        return None

    def read(numbers: np.ndarray) -> np.ndarray:
        full = np.where(np.abs(numbers) < 1e15, numbers, 0).astype(np.float64) * 10 ** (14 - digits)
        full = np.where(numbers == np.floor(numbers), full, 0.0)
        month, day, hour, minute, second = (full // 10**p % 100 for p in (8, 6, 4, 2, 0))
        year = full // 10**10
        valid = (year >= 1600) & (year <= 2200) & (hour <= 24) & (minute < 60) & (second < 60)
        days = calendar_days(year, month, day + (digits == 6))
        return days + duration(np.where(valid, 3600 * hour + 60 * minute + second, np.nan))

    # A few faulty dates must give their error, not turn the rest into uneven numbers.
    return read(numbers) if np.isnat(read(sample)).mean() <= 0.1 else None


def _part(table: Table, which: int) -> np.ndarray:
    column = table.columns[which]
    numbers = parse_numbers(column, table.names[which], table.mark, table.delimiter, Remarks())
    if np.isnan(numbers).all():
        return month_numbers(as_text(column))
    return numbers.astype(np.float64)


def _from_parts(table: Table, which: list[int]) -> Times:
    """Year, month, day and the time of day; or year and day of the year."""
    year, second = _part(table, which[0]), _part(table, which[1])
    one = np.ones(len(year))
    if (second > 31).any():
        days = calendar_days(year, one, one) + duration(86400 * (second - 1))
        rest = which[2:]
    else:
        if "quarter" in names.words(table.names[which[1]]):
            second = 3 * second - 2
        days = calendar_days(year, second, _part(table, which[2]) if len(which) > 2 else one)
        rest = which[3:]
    return Times(days + duration(_time_of_day(table, rest)))


def _time_of_day(table: Table, which: list[int]) -> np.ndarray:
    """Seconds from a clock's text, from hhmm or hhmmss, or from hours, minutes and seconds."""
    seconds = np.zeros(len(table.columns[0]))
    if len(which) > len(_CLOCK_PARTS):
        raise InputError("--time names more columns than a date and a time of day have parts.")
    for column, size in zip(which, _CLOCK_PARTS.values(), strict=False):
        if any(map(is_clock, first_cells(table.columns[column]))):
            return clock_seconds(as_text(table.columns[column]))
        part = _part(table, column)
        if size == 3600 and (part > 25).any():
            part = part if (part > 2400).any() else 100 * part
            valid = (part % 100 < 60) & (part // 100 % 100 < 60) & (part <= 240000)
            if len(which) > 1 or not (part >= 10000).any():
                raise InputError(f"{quoted(table.names[column])} is not a time of day: see --time.")
            return np.where(
                valid, part // 10000 * 3600 + part // 100 % 100 * 60 + part % 100, np.nan
            )
        seconds = seconds + size * part
    return seconds


def find_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone {quoted(name)} is not known. Give a name such as Europe/Berlin or UTC."
        ) from None


def in_zone(times: Times, zone: zoneinfo.ZoneInfo) -> Times:
    """Local times as instants. Those that are instants already only get the zone's clock."""
    if not times.dated:
        raise InputError("--timezone applies to dates, and the times are not dates.")
    dates = pd.DatetimeIndex(times.points)
    if times.wall is not None:
        return Times.from_index(dates.tz_localize("UTC").tz_convert(zone))
    # In the hour that comes twice, summer time lasts until the clock is seen to go back.
    known = dates.dropna()
    direction = -1 if len(known) and known[0] > known[-1] else 1
    dates = dates[::direction]
    summer = np.ones(len(dates), dtype=bool)
    twice = dates.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    rows = np.flatnonzero(twice & dates.notna())
    if len(rows):
        hour = pd.Series(dates[rows])
        back = (hour.diff() <= pd.Timedelta(0)).groupby(hour.dt.normalize()).cummax()
        summer[rows] = ~back.to_numpy(dtype=bool)
    placed = dates.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if (skipped := placed.isna() & dates.notna()).any():
        raise InputError(
            f"The time {dates[skipped][0]} does not exist in {zone.key}, where the clocks went "
            "forward. If the times ignore summer time, leave out --timezone."
        )
    return Times.from_index(placed[::direction])
