"""Files that go with a fit: its new rows, and its regressors' future values."""

from dataclasses import replace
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
    """Unless the options say otherwise, the columns are those with the fit's names."""
    path = path.expanduser()
    if options.column is None and series.name in load_table(path, options, None, Remarks()).names:
        options = replace(options, column=series.name)
    wanted = _regressor_names(series)
    options = replace(options, regressor=options.regressor or wanted)
    values, times, yerr, columns, remarks = Reader(path, options, fewest=1).raw_rows()
    if columns is not None and len(columns) == len(wanted) and not columns.keys() & set(wanted):
        columns = dict(zip(wanted, columns.values(), strict=True))
    return continuation.checked_rows(series, values, times, yerr, columns, noise), remarks


def read_future(path: Path, series: Series, steps: int) -> Any:
    """By date if the table and the series have dates; otherwise the table's first rows."""
    if series.regressors is None:
        raise InputError("The fit has no regressors: leave out --regressors.")
    options, remarks = ReadOptions(missing="none"), Remarks()
    table = load_table(path.expanduser(), options, None, remarks)
    which = [names.find_name(table.names, x, "--regressors") for x in _regressor_names(series)]
    columns = read_regressors(table, which, options, remarks).values()
    frame = pd.DataFrame(dict(zip(_regressor_names(series), columns, strict=True)))
    dated = [i for i, x in enumerate(table.columns) if i not in which and kind_of(x) == "date"]
    if not (dated and series.origin):
        return frame.iloc[: max(steps, 0)]
    every = (times_of_table(table, [i], options, remarks) for i in dated)
    times = max(every, key=lambda one: len(np.unique(one.points)))
    return frame.set_axis(pd.DatetimeIndex(times.points, tz=None if times.wall is None else "UTC"))
