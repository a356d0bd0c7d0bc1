"""Times from one column of numbers, dates or text."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcarma.data.cells import is_clock, is_number
from jaxcarma.data.datenumbers import times_of_numbers
from jaxcarma.data.datetext import (
    clock_seconds,
    duration,
    parse_dates,
)
from jaxcarma.data.numeric import as_text, parse_numbers, unreadable, unreadable_rows
from jaxcarma.data.remarks import Remarks
from jaxcarma.data.times import Times

NOT_A_TIME = (
    "a date or time in the form of the other rows. ISO 8601 (2024-01-31T12:00) is always read."
)


class Spelling(NamedTuple):
    """What the options and the rest of the file say of how the times are written."""

    unit: str | None = "number"
    order: str | None = None
    mark: str | None = None
    delimiter: str = ""
    from_file: bool = False


def times_of_array(column: pd.Series, remarks: Remarks) -> Times:
    """Times from a pandas object. Numbers keep their unit, however large they are."""
    times = times_of_column(column, "times", Spelling(), remarks)
    wrong = np.flatnonzero(unreadable_rows(column, times.missing()))
    if len(wrong):
        raise unreadable(column, "times", wrong, NOT_A_TIME)
    return times


def first_cells(column: pd.Series) -> list[str]:
    """A few cells that are not missing, as text."""
    head = column.iloc[:1000].dropna()
    cells = as_text((head if len(head) else column.dropna()).iloc[:40])
    return [cell for cell in cells if cell]


def times_of_column(column: pd.Series, name: str, spelling: Spelling, remarks: Remarks) -> Times:
    """One time for each cell. What cannot be read is missing."""
    unit, order, mark, delimiter, from_file = spelling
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
        numbers = parse_numbers(column, name, mark, delimiter, remarks)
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
