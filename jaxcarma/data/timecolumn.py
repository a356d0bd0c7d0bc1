"""Times from one column, or from several that make up a date."""

import zoneinfo

import numpy as np
import pandas as pd

from jaxcarma.data import names
from jaxcarma.data.cells import is_clock, is_number
from jaxcarma.data.datenumbers import times_of_numbers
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
    return times_of_numbers(numbers, name, unit, remarks)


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
    name = table.names[which[1]]
    # One mistyped month must give its error, not turn every month into a day of January.
    if names.is_day_of_year(name) or (names.date_part(name) is None and (second > 31).mean() > 0.1):
        within = np.where((second >= 1) & (second < 367), second - 1, np.nan)
        days = calendar_days(year, one, one) + duration(86400 * within)
        rest = which[2:]
    else:
        if "quarter" in names.words(name):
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
