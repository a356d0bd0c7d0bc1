"""A table's columns as regressors."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data.files.columns import kind_of
from jaxcarma.data.files.table import Table
from jaxcarma.data.files.unused import reference
from jaxcarma.data.files.values import read_numbers
from jaxcarma.data.numeric import unreadable
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, printable, quoted
from jaxcarma.data.screening import without_codes

NOT_A_NUMBER = "a number. If it marks a missing value, name it with --missing."


def read_regressors(
    table: Table, which: list[int], options: ReadOptions, remarks: Remarks
) -> dict[str, Any]:
    """Numbers where a column holds them, and otherwise its text."""
    columns = {}
    for i in which:
        name, cells = printable(reference(table, i)), table.columns[i]
        if cells.dtype.kind == "b" or kind_of(cells) != "number":
            columns[name] = cells.to_numpy()
            continue
        numbers, own = read_numbers(table, i, options, remarks), Remarks()
        if (wrong := numbers.wrong | numbers.limits).any():
            raise unreadable(cells, name, np.flatnonzero(wrong), NOT_A_NUMBER)
        keep = "none" in options.missing_words
        columns[name] = numbers.values if keep else without_codes(numbers.values, own)
        remarks.findings += [
            replace(one, message=f"In the regressor {quoted(name)}: {one.message}")
            for one in own.findings
        ]
    return columns
