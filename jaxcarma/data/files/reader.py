"""A file's table, parsed once, from which the series of any set of rows can be built."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcarma.data import limits, names
from jaxcarma.data.assemble import assemble
from jaxcarma.data.axis import Rules
from jaxcarma.data.files.columns import assign_roles
from jaxcarma.data.files.formats import load_table
from jaxcarma.data.files.timeparts import times_of_table
from jaxcarma.data.files.zones import find_zone, in_zone
from jaxcarma.data.numeric import as_text, parse_numbers, unreadable, unreadable_rows
from jaxcarma.data.options import ReadOptions, check_choice
from jaxcarma.data.remarks import Remarks, counted
from jaxcarma.data.sentinels import find_sentinel
from jaxcarma.data.series import Series
from jaxcarma.data.timecolumn import NOT_A_TIME
from jaxcarma.data.times import Times
from jaxcarma.data.transforms import TRANSFORMS
from jaxcarma.errors import InputError

_NOT_A_NUMBER = "a number. If it marks a missing value, name it with --missing."


class Reader:
    """Faults of the whole file are raised on construction; those of rows, by `series`."""

    def __init__(self, path: Path, options: ReadOptions, id_column: str | None = None) -> None:
        if options.transform is not None:
            check_choice(options.transform, tuple(TRANSFORMS), "--transform")
        elif options.absent == "missing":
            raise InputError("--absent applies to --transform. Without one, nothing is filled.")
        self._zone = None if options.timezone is None else find_zone(options.timezone)
        self._options, self._remarks = options, Remarks()
        self._table = table = load_table(path, options, id_column, self._remarks)
        self._faults: list[tuple[int, np.ndarray, str]] = []
        length = len(table.columns[0]) if table.columns else 0
        if length < limits.MIN_VALUES and (id_column is None or length == 0):
            limits.check_enough(length)

        self.groups: dict[str, np.ndarray] = {}
        key = None if id_column is None else names.find_name(table.names, id_column, "the id")
        if key is not None:
            self.groups = _group(table.columns[key])
            # Times are in order only within one series.
            table = table.take(max(self.groups.values(), key=len))
        self._roles = roles = assign_roles(table, options, key, self._remarks)
        self._values = self._read_numbers(roles.value)
        self._yerr = None if roles.yerr is None else self._read_numbers(roles.yerr)
        self._times = self._read_times() if roles.time else None
        if table.blanks and not roles.time:
            self._remarks.warn(
                "blank_rows",
                f"Skipped {counted(table.blanks, 'blank row')}, and no time column shows whether "
                "values are missing there. If they are, give --missing blank.",
                rows=table.blanks,
            )

    def series(self, rows: np.ndarray | None = None) -> Series:
        """The series of the rows at these positions, or of all rows."""
        options, remarks = self._options, self._remarks.copy()
        which = slice(None) if rows is None else rows
        for column, wrong, meaning in self._faults:
            if wrong[which].any():
                found = np.flatnonzero(wrong) if rows is None else rows[wrong[rows]]
                cells, name = self._table.columns[column], self._table.names[column]
                raise unreadable(cells, name, found, meaning)
        values = self._values[which]
        if options.missing is None:
            values = _without_sentinel(values, remarks)
        times = None if self._times is None else self._times.take(which)
        if times is not None and self._zone is not None:
            times = in_zone(times, self._zone)
        weekends = options.weekends or ("skip" if options.transform else None)
        rules = Rules(options.delta, options.duplicates, weekends, from_file=True, rows=rows)
        yerr = None if self._yerr is None else self._yerr[which]
        name = self._table.names[self._roles.value] or names.numbered(self._roles.value)
        series = assemble(values, times, yerr, name, rules, remarks)
        if options.transform is None:
            return series
        return TRANSFORMS[options.transform](series, options.absent, rules)

    def _read_numbers(self, which: int) -> np.ndarray:
        table, words = self._table, self._options.missing_words
        column, name = table.columns[which], table.names[which]
        mark = self._options.decimal
        numbers = parse_numbers(column, name, mark or table.mark, table.delimiter, self._remarks)
        numbers = numbers.astype(np.float64)
        self._add_fault(which, unreadable_rows(column, np.isnan(numbers), words), _NOT_A_NUMBER)
        if words:
            codes = parse_numbers(pd.Series(words), name, ".", "", Remarks())
            # A code in a float32 file is the nearest float32 to what the user typed.
            codes = codes.astype(column.dtype) if column.dtype == np.float32 else codes
            numbers[np.isin(numbers, codes)] = np.nan
        return numbers

    def _read_times(self) -> Times:
        table, which = self._table, self._roles.time
        times = times_of_table(table, which, self._options, self._remarks)
        failed = times.missing()
        if failed.any() and len(which) > 1:
            # The fault may lie in any part, or in their combination, so all are shown.
            parts = [as_text(table.columns[i]) for i in which]
            joined = parts[0].str.cat(parts[1:], sep=" ")
            label = ",".join(table.names[i] for i in which)
            self._table = replace(
                table, names=[*table.names, label], columns=[*table.columns, joined]
            )
            which = [len(table.columns)]
        wrong = unreadable_rows(self._table.columns[which[0]], failed, self._options.missing_words)
        self._add_fault(which[0], wrong, NOT_A_TIME)
        return replace(times, counter=self._roles.counter and not times.dated)

    def _add_fault(self, column: int, wrong: np.ndarray, meaning: str) -> None:
        if wrong.any():
            self._faults.append((column, wrong, meaning))


def _group(ids: pd.Series) -> dict[str, np.ndarray]:
    """The rows of each id, in order of first appearance. Rows without an id go under ""."""
    codes, distinct = pd.factorize(ids.astype("string").fillna("").str.strip())
    order = np.argsort(codes, kind="stable")
    return dict(zip(distinct, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True))


def _without_sentinel(values: np.ndarray, remarks: Remarks) -> np.ndarray:
    code = find_sentinel(values)
    if code is None:
        return values
    coded = values == code
    remarks.warn(
        "missing_code",
        f"The value {code:g} ({counted(int(coded.sum()), 'row')}) lies far from all others, and is "
        f"read as missing. Give --missing={code!r} to confirm that, or --missing none to keep it.",
        value=code,
        rows=int(coded.sum()),
    )
    return np.where(coded, np.nan, values)
