"""Times from a table: one column, or several that make up a date."""

from dataclasses import replace

import numpy as np

from jaxcarma.data import names
from jaxcarma.data.cells import is_clock
from jaxcarma.data.datetext import (
    calendar_days,
    clock_seconds,
    duration,
    month_numbers,
    with_century,
)
from jaxcarma.data.files.table import Table
from jaxcarma.data.numeric import as_text, parse_numbers
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.quantities import time_unit
from jaxcarma.data.remarks import Remarks, listed, quoted
from jaxcarma.data.timecolumn import Spelling, first_cells, times_of_column
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

_CLOCK_PARTS = {"hour": 3600.0, "minute": 60.0, "second": 1.0}


def times_of_table(table: Table, which: list[int], options: ReadOptions, remarks: Remarks) -> Times:
    """Times from the columns `which`. What cannot be read is missing."""
    first = table.columns[which[0]]
    if len(which) > 1 and first.dtype.kind in "iuf" and not first.max() > 9999:
        return _from_parts(table, which)
    # Mission clocks count seconds of the size of Unix time, from another epoch.
    counts = options.time_unit or ("number" if which[0] in table.units else None)
    spelling = Spelling(counts, options.date_order, table.mark, table.delimiter, True)
    times = times_of_column(first, table.names[which[0]], spelling, remarks)
    if len(which) == 1:
        stated = table.units.get(which[0])
        if stated is None or times.points.dtype.kind in "Mm":
            return times
        unit = names.time_unit(stated) if isinstance(stated, str) else time_unit(stated)
        return replace(times, unit=unit or times.unit)
    if not times.dated:
        raise InputError(
            f"The columns {listed(table.names[i] for i in which)} do not make up a date: "
            "--time takes a date and a time of day, or a year, month, day and so on."
        )
    since_midnight = duration(_time_of_day(table, which[1:]))
    wall = None if times.wall is None else times.wall + since_midnight
    return replace(times, points=times.points + since_midnight, wall=wall)


def _numbers_in(table: Table, which: int) -> np.ndarray:
    column = table.columns[which]
    numbers = parse_numbers(column, table.names[which], table.mark, table.delimiter, Remarks())
    if np.isnan(numbers).all():
        return month_numbers(as_text(column))
    return numbers.astype(np.float64)


def _from_parts(table: Table, which: list[int]) -> Times:
    """Year, month, day and the time of day; or year and day of the year."""
    year, second = _numbers_in(table, which[0]), _numbers_in(table, which[1])
    if names.words(table.names[which[0]]) == ["yy"]:
        year = with_century(year)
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
        days = calendar_days(year, second, _numbers_in(table, which[2]) if len(which) > 2 else one)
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
        part = _numbers_in(table, column)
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
