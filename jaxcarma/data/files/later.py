"""Files that go with a fit: its new rows, and its regressors' future values."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcarma.data import continuation, names
from jaxcarma.data.continuation import NewRows
from jaxcarma.data.files.columns import kind_of
from jaxcarma.data.files.formats import load_table
from jaxcarma.data.files.reader import Reader
from jaxcarma.data.files.regressors import read_regressors
from jaxcarma.data.files.table import Table
from jaxcarma.data.files.timeparts import times_of_table
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError


def _regressor_names(series: Series) -> list[str]:
    return [source.name for source in series.regressors.sources] if series.regressors else []


def read_new_rows(
    path: Path, options: ReadOptions, series: Series, noise: bool
) -> tuple[NewRows, Remarks]:
    """Unless the options say otherwise, it is read as the fit's file was."""
    path, wanted = path.expanduser(), _regressor_names(series)
    given = {name: x for name, x in asdict(options).items() if x is not None}
    defaults = series.reading | {"regressor": series.reading.get("regressor", wanted)}
    if not series.reading and series.name in load_table(path, options, None, Remarks()).names:
        defaults["column"] = series.name
    options = ReadOptions(**defaults | given)
    values, times, yerr, columns, remarks = Reader(path, options, fewest=1).raw_rows()
    if columns is not None and len(columns) == len(wanted) and not columns.keys() & set(wanted):
        columns = dict(zip(wanted, columns.values(), strict=True))
    return continuation.checked_rows(series, values, times, yerr, columns, noise), remarks


def _time_columns(table: Table, series: Series, taken: list[int]) -> list[list[int]]:
    """Those of the fit's file, if the table has them; else any of dates, or named as times."""
    own = [name for name in series.reading.get("time", "").split(",") if not name.isdigit()]
    if own and set(own) <= set(table.names):
        return [[table.names.index(name) for name in own]]
    return [
        [i]
        for i, (name, column) in enumerate(zip(table.names, table.columns, strict=True))
        if i not in taken and (kind_of(column) == "date" or names.is_time(name))
    ]


def read_future(path: Path, series: Series, steps: int) -> Any:
    """Indexed by model time, if the table has times; otherwise it has a row for each step."""
    if series.regressors is None:
        raise InputError("The fit has no regressors: leave out --regressors.")
    kept = {k: x for k, x in series.reading.items() if k in ("date_order", "time_unit", "missing")}
    options, remarks, wanted = ReadOptions(**kept), Remarks(), _regressor_names(series)
    table = load_table(path.expanduser(), options, None, remarks)
    which = [names.find_name(table.names, name, "--regressors") for name in wanted]
    columns = read_regressors(table, which, options, remarks).values()
    frame = pd.DataFrame(dict(zip(wanted, columns, strict=True)))
    every = [
        times_of_table(table, x, options, remarks) for x in _time_columns(table, series, which)
    ]
    if not (usable := [one for one in every if one.dated == bool(series.origin)]):
        if len(frame) != steps:
            raise InputError(
                f"{path} has no times like the fit's, so it needs one row for each of the {steps} "
                f"steps, and it has {len(frame):,}."
            )
        return frame
    times = max(usable, key=lambda one: len(np.unique(one.points)))
    if not times.dated:
        # The column numbers the rows only if that of the fit's file did.
        numbered = series.count_step and series.reading.get("time", "none") != "none"
        return frame.set_axis(series.locate(times) * (series.count_step if numbered else 1.0))
    return frame.set_axis(pd.DatetimeIndex(times.points, tz=None if times.wall is None else "UTC"))
