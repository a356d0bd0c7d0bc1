"""pandas indexes as times, and the rows of a table of regressors at a series' own times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data.containers import as_times, is_pandas
from jaxcarma.data.grid import JITTER
from jaxcarma.data.regressors import Regressors, Source, as_columns, encode
from jaxcarma.data.remarks import Remarks, listed
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError


def index_times(index: Any, remarks: Remarks) -> Times | None:
    """The times that a pandas index stands for, if any."""
    from jaxcarma.data.cells import is_date, is_number

    if is_pandas(index, "RangeIndex") and index.start == 0 and index.step == 1:
        return None
    counter = index.dtype.kind in "iu"
    # Row labels left over from sorting, reversing or concatenating must not undo that work.
    leftover = counter and index.name is None
    leftover = leftover and not (index.is_monotonic_increasing and index.is_unique)
    label = index[0] if len(index) else None
    if leftover or (isinstance(label, str) and not (is_date(label) or is_number(label))):
        # Reversed row labels end at zero. Others, such as years, may well be newest first.
        message = (
            "The index does not look like times, so the values are taken in their order, evenly "
            "spaced. To use it, pass times=y.index."
        )
        if leftover and index.is_monotonic_decreasing and index[-1] != 0:
            remarks.warn("index_ignored", message)
        else:
            remarks.notes.append(message)
        return None
    return replace(as_times(index, remarks), counter=counter)


def _times_of(table: Any) -> Times | None:
    if not is_pandas(table, "Series", "DataFrame") or not len(table):
        return None
    return index_times(table.index, Remarks())


def has_other_dates(regressors: Any, index: Any) -> bool:
    """Whether any of them is indexed by dates, and not by this very index."""
    if isinstance(regressors, Mapping):
        return any(has_other_dates(column, index) for column in regressors.values())
    times = _times_of(regressors)
    return times is not None and times.dated and not regressors.index.equals(index)


def _has_zone(series: Series) -> bool:
    import pandas as pd

    return pd.Timestamp(series.origin).tz is not None


def _with_dates_as_index(table: Any) -> Any:
    """After ``reset_index``, the dates are a column, and the rows must still go by them."""
    if not is_pandas(table, "DataFrame") or ((times := _times_of(table)) and times.dated):
        return table
    dated = [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
    return table.set_index(dated[0]) if len(dated) == 1 else table


def _located(series: Series, table: Any, count: int) -> np.ndarray | None:
    """The model time of each row; None if the rows go by position."""
    if not is_pandas(table, "Series", "DataFrame"):
        return None
    if (times := _times_of(table)) is None:
        whole = is_pandas(table.index, "RangeIndex") and len(table) > count and series.count_step
        return series.count_step * np.arange(len(table)) if whole else None
    if times.counter:
        return series.count_step * times.points if series.count_step else None
    if times.dated and not series.origin:
        return None
    if times.dated and _has_zone(series) != (times.wall is not None):
        theirs, ours = ("no", "one") if times.wall is None else ("a", "none")
        raise InputError(
            f"The regressors' dates have {theirs} time zone, and the series' have {ours}, so the "
            "rows cannot be matched safely. Give both a zone, with tz_localize, or neither."
        )
    located = series.locate(times)
    if times.dated and "business" in series.unit:
        located[~np.is_busday(times.local.astype("M8[D]"))] = np.inf
    return located


def _rows_at(series: Series, times: np.ndarray, table: Any, needed: np.ndarray) -> Any:
    if isinstance(table, Mapping):
        named = {k: x.rename(k) if is_pandas(x, "Series") else x for k, x in table.items()}
        return {name: _rows_at(series, times, column, needed) for name, column in named.items()}
    if (own := _located(series, table, len(times))) is None:
        return table
    near = JITTER * series.delta if series.times is None else 10 * series.tolerance
    if len(own) == len(times) and (np.abs(own - times) <= near).all():
        return table
    order = np.argsort(own)
    first, beyond = (np.searchsorted(own[order], times + x) for x in (-near, near))
    if (wrong := needed & (beyond - first != 1)).any():
        fault = "lacks" if beyond[wrong][0] == first[wrong][0] else "has several rows at"
        raise InputError(
            f"The index of the regressors {listed(as_columns(table)[0])} does not line up with the "
            f"series': it {fault} {series.when(times[wrong][0])}. Correct it, or pass an array to "
            "go by position."
        )
    rows = np.where(beyond - first == 1, order[first.clip(max=len(own) - 1)], -1)
    return table.reset_index(drop=True).reindex(rows)


def _as_one_row(given: Any, like: tuple[Source, ...]) -> Any:
    if is_pandas(given, "Series") and {source.name for source in like} <= set(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        return {name: x if np.ndim(x) else [x] for name, x in given.items()}
    return given if is_pandas(given, "Series", "DataFrame") else np.atleast_2d(given)


def regressors_at(
    series: Series,
    times: np.ndarray,
    given: Any,
    needed: np.ndarray,
    like: tuple[Source, ...] | None = None,
) -> Regressors:
    """Their rows at these model times: by their index if that holds times, or else by position."""
    if like and series.origin:
        given = _with_dates_as_index(given)
    if like and len(times) == 1:
        given = _as_one_row(given, like)
    if (encoded := encode(_rows_at(series, times, given, needed), needed, like)) is None:
        raise InputError("regressors has no columns.")
    return encoded
