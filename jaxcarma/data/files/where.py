"""The rows that meet conditions such as band=g. A condition is never evaluated as code."""

import operator
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcarma.data import names
from jaxcarma.data.cells import is_clock, is_date, is_missing, is_number
from jaxcarma.data.datetext import clock_seconds, parse_dates
from jaxcarma.data.files.columns import kind_of
from jaxcarma.data.files.table import Table
from jaxcarma.data.files.timeparts import times_of_table
from jaxcarma.data.numeric import as_text, parse_numbers
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, listed, quoted
from jaxcarma.errors import InputError

_OPERATORS = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


class Condition(NamedTuple):
    text: str
    column: int
    compare: Any
    value: str


def parse_condition(text: str, table: Table) -> Condition:
    """A name may hold an operator too, so the longest that names a column is taken."""
    splits = list(re.finditer("|".join(_OPERATORS), text))
    if not splits or re.search(r"=[<>]\s*[-+.\d]|<>", text):
        raise InputError(
            "--where takes a column, one of = != < <= > >=, and a value, as in --where band=g, "
            f"not {quoted(text)}. In a shell, put quotes around < and >."
        )
    known = set(map(names.fold, table.names))
    split = next((s for s in splits[::-1] if names.fold(text[: s.start()]) in known), splits[0])
    column = names.find_name(table.names, text[: split.start()].strip(), "--where")
    value = re.sub(r"^([\"'])(.*)\1$", r"\2", text[split.end() :].strip())
    return Condition(text, column, _OPERATORS[split[0]], value)


def rows_where(
    table: Table, conditions: Sequence[Condition], options: ReadOptions, remarks: Remarks
) -> np.ndarray:
    """The positions of the rows that meet every condition."""
    kept = np.ones(len(table.columns[0]), dtype=bool)
    for condition in conditions:
        met = _meets(table, condition, options)
        if not met.any():
            cells = table.columns[condition.column].dropna().drop_duplicates()
            raise InputError(
                f"No row meets --where {quoted(condition.text)}. "
                f"{quoted(table.names[condition.column])} holds {listed(cells, 8) or 'nothing'}."
            )
        kept &= met
    spelled = " and ".join(quoted(condition.text) for condition in conditions)
    if not kept.any():
        raise InputError(f"No row meets all of {spelled}.")
    remarks.notes.append(f"Kept the {kept.sum():,} of {len(kept):,} rows with {spelled}.")
    return np.flatnonzero(kept)


def _meets(table: Table, condition: Condition, options: ReadOptions) -> np.ndarray:
    """An empty cell equals only an empty value, and is neither above nor below any."""
    text, which, compare, value = condition
    column, name = table.columns[which], table.names[which]
    kind, wanted = kind_of(column), as_text(pd.Series([value]))
    exact = compare in (operator.eq, operator.ne)
    if exact and is_missing(value):
        return compare(as_text(column).to_numpy(dtype=object), "")
    if kind == "number" and is_number(value):
        numbers = parse_numbers(column, name, table.mark, table.delimiter, Remarks())
        number = parse_numbers(wanted, name, options.decimal or ".", "", Remarks())
        # In a float32 file, 0.1 is the nearest float32.
        number = number.astype(np.float32) if column.dtype == np.float32 else number
        whole = numbers.dtype.kind == "i" and re.fullmatch(r"[-+]?\d{1,18}", value)
        return compare(numbers, int(value) if whole else number[0])
    if kind == "clock" and is_clock(value):
        return compare(clock_seconds(as_text(column)), clock_seconds(wanted)[0])
    if kind in ("date", "number") and is_date(value):
        times = times_of_table(table, [which], options, Remarks())
        date = parse_dates(wanted, options.date_order, Remarks(), True)
        if times.dated and not date.missing().any():
            zoned = times.wall is not None and date.wall is not None
            return compare(*((times.points, date.points) if zoned else (times.local, date.local)))
    if exact and (kind != "number" or (as_text(column) == wanted[0]).any()):
        cells = column.astype("string").fillna("").str.strip()
        # Letter case counts where it tells labels apart, as between the bands r and R.
        if not (cells == value).any():
            cells, value = cells.str.casefold(), value.casefold()
        return compare(cells.to_numpy(dtype=object), value)
    holds = {"number": "numbers", "date": "dates", "clock": "times of day"}.get(kind)
    raise InputError(
        f"--where {quoted(text)} cannot be applied: {quoted(name)} holds "
        + (f"{holds}, and {quoted(value)} is not one." if holds else "text, which takes = and !=.")
        + " For several conditions, repeat --where."
    )
