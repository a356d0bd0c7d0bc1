"""A column of values or errors as numbers, and what its other cells are."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcarma.data.cells import is_limit
from jaxcarma.data.files.table import Table
from jaxcarma.data.limits import MIN_VALUES
from jaxcarma.data.numeric import as_text, parse_numbers, unreadable_rows
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, counted, printable, quoted


class Numbers(NamedTuple):
    """`values` are NaN in the rows that the masks mark."""

    values: np.ndarray
    limits: np.ndarray
    coded: np.ndarray  # by a word, such as MM
    wrong: np.ndarray


def read_numbers(table: Table, which: int, options: ReadOptions, remarks: Remarks) -> Numbers:
    column, name, words = table.columns[which], table.names[which], options.missing_words
    values = parse_numbers(column, name, options.decimal or table.mark, table.delimiter, remarks)
    values = values.astype(np.float64)
    wrong = unreadable_rows(column, np.isnan(values), words)
    limits, coded = np.zeros_like(wrong), np.zeros_like(wrong)
    if wrong.any():
        codes, cells = pd.factorize(as_text(column[wrong]))
        limits[wrong] = np.array([is_limit(cell) for cell in cells])[codes]
        others = [cell for cell in cells if not is_limit(cell)]
        wrong &= ~limits
        # One word again and again among numbers is a code. One that comes once may be a slip.
        repeated = len(others) == 1 and wrong.sum() > 1 and np.isfinite(values).sum() >= MIN_VALUES
        if repeated and not any(map(str.isdigit, others[0])) and "none" not in words:
            coded, wrong = wrong, coded
    if words:
        listed = parse_numbers(pd.Series(words), name, ".", "", Remarks())
        # A code in a float32 file is the nearest float32 to what the user typed.
        listed = listed.astype(column.dtype) if column.dtype == np.float32 else listed
        values[np.isin(values, listed)] = np.nan
    return Numbers(values, limits, coded, wrong)


def warn_of_left_out(
    numbers: Numbers, column: pd.Series, which: np.ndarray | slice, remarks: Remarks
) -> None:
    """Report the limits and the coded cells among the rows `which`."""

    def first(marked: np.ndarray) -> str:
        return str(column.iloc[which].iloc[int(marked[which].argmax())]).strip()

    if rows := int(np.count_nonzero(numbers.limits[which])):
        remarks.warn(
            "limits_left_out",
            f"Left out {counted(rows, 'limit')}, such as {quoted(first(numbers.limits))}. The fit "
            "does not use them, so it underrates the variance if they are many.",
            rows=rows,
            example=printable(first(numbers.limits)),
        )
    if rows := int(np.count_nonzero(numbers.coded[which])):
        word = first(numbers.coded)
        remarks.warn(
            "missing_code",
            f"The word {quoted(word)} ({counted(rows, 'row')}) stands among numbers, and is read "
            f"as missing. Give --missing {quoted(word)} to confirm that, or replace it if it "
            "stands for a value.",
            value=printable(word),
            rows=rows,
        )
