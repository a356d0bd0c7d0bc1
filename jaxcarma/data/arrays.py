"""Series from arrays, lists and pandas objects. Only dates and pandas objects import pandas."""

import datetime
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.assemble import assemble
from jaxcarma.data.axis import Rules
from jaxcarma.data.options import checked_delta
from jaxcarma.data.remarks import Remarks, listed, quoted
from jaxcarma.data.sentinels import find_sentinel
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

# A copy shields a fitted series from later changes to the user's array. Past this length it would
# cost too much memory, and the series holds a read-only view.
_COPY_UP_TO = 4_000_000


def as_series(y: Any, delta: float | None = None, *, times: Any = None, yerr: Any = None) -> Series:
    """Check a series and its times.

    Args:
        y: An array, masked array, list or pandas Series. NaN, None and masked values are missing.
            A pandas index gives the times, unless `times` does.
        delta: The sampling interval, 1 by default. With dates or an integer index it is the length
            of one interval. With other numeric times it must agree with them.
        times: Numbers, which keep their unit, or dates, which are measured in sampling intervals.
        yerr: The standard deviation of each value's measurement error, or one for all.

    Raises:
        InputError: If the series cannot be used.
    """
    return build_series(y, Rules(checked_delta(delta, "delta")), times, yerr)


def build_series(y: Any, rules: Rules, times: Any, yerr: Any) -> Series:
    """`as_series`, with every rule open to the caller."""
    if isinstance(y, Series):
        if times is not None or yerr is not None or rules.delta not in (None, y.delta):
            raise InputError("A Series has its own delta, times and yerr: leave them out.")
        return y
    remarks, name, index = Remarks(), "y", None
    if _is_pandas(y, "DataFrame"):
        if y.shape[1] != 1:
            raise InputError(f"y has {y.shape[1]} columns: choose one of {listed(y.columns)}.")
        y = y.iloc[:, 0]
    if _is_pandas(y, "Series"):
        name, index = "y" if y.name is None else str(y.name), y.index
        times, yerr = _aligned(times, index, "times"), _aligned(yerr, index, "yerr")

    values = _as_floats(y, "y")
    rows: Times | None
    if times is not None:
        rows = as_times(times, remarks)
        _check_length(len(rows.points), values, "times")
    else:
        rows = None if index is None else _index_times(index, remarks)
    if rows is not None:
        _warn_of_compact_dates(rows, remarks)
    if getattr(index if times is None else times, "freqstr", None) in ("B", "C"):
        rules = replace(rules, weekends="skip")
    if yerr is not None:
        yerr = _as_floats(np.full(len(values), yerr) if _is_scalar(yerr) else yerr, "yerr")
        _check_length(len(yerr), values, "yerr")
    if (code := find_sentinel(values)) is not None:
        remarks.warnings.append(
            f"The value {code:g} lies far from all others. If it marks a missing value, "
            "replace it with NaN."
        )
    return assemble(values, rows, yerr, name, rules, remarks)


def as_times(times: Any, remarks: Remarks | None = None) -> Times:
    """Numbers, dates, durations or date strings, from any container."""
    if not _is_pandas(times, "Series", "Index"):
        mask = np.ma.getmask(times)
        times = _as_vector(times, "times")
        if times.dtype.kind in "iuf":
            # float32 is kept, as its precision tells how far rounding can have moved the times.
            times = times.astype(np.int64) if times.dtype.kind != "f" else times
            return Times(np.where(mask, np.nan, times) if mask.any() else times)
        if times.dtype.kind in "Mm":
            coarse = np.datetime_data(times.dtype)[0] in ("Y", "M", "W", "D", "h", "m")
            times = times.astype(f"{times.dtype.kind}8[s]") if coarse else times
            return Times(np.where(mask, np.array("NaT", times.dtype), times))
    import pandas as pd

    from jaxcarma.data.timecolumn import times_of_array

    if isinstance(times, pd.MultiIndex):
        raise InputError("The index has several levels: keep only the level of the times.")
    column = pd.Series(times).reset_index(drop=True)
    return times_of_array(column, remarks or Remarks())


def _warn_of_compact_dates(times: Times, remarks: Remarks) -> None:
    if times.points.dtype.kind not in "iuf":
        return
    numbers = times.points[np.isfinite(times.points)]
    if not len(numbers) or numbers.min() < 160_001 or (numbers[:100] % 1).any():
        return
    from jaxcarma.data.datenumbers import look_like_dates

    if look_like_dates(numbers):
        remarks.warnings.append(
            f"Times such as {numbers[0]:.0f} look like dates, but are taken as plain numbers, with "
            "a long gap at the end of each year. If they are dates, convert them with "
            "pandas.to_datetime and a format."
        )


def _is_pandas(thing: Any, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and any(isinstance(thing, getattr(pandas, c)) for c in classes)


def _is_scalar(thing: Any) -> bool:
    return isinstance(thing, int | float) or getattr(thing, "ndim", None) == 0


def _aligned(other: Any, index: Any, label: str) -> Any:
    """Rows are paired by position, which is wrong for the same labels in another order."""
    if _is_pandas(other, "Series") and len(other) == len(index) and not other.index.equals(index):
        if index.is_unique and other.index.is_unique and index.isin(other.index).all():
            return other.reindex(index)
        if type(other.index) is type(index) and index.dtype.kind == "M":
            raise InputError(f"y and {label} have different dates in their indexes.")
    return other


def _check_length(length: int, values: np.ndarray, label: str) -> None:
    if length != len(values):
        raise InputError(f"y has length {len(values):,}, but {label} has length {length:,}.")


def _as_vector(thing: Any, label: str) -> np.ndarray:
    if isinstance(thing, str) or hasattr(thing, "__fspath__"):
        raise InputError(
            f"{label} must be an array, not the text {quoted(thing)}. "
            "To read a file, use jaxcarma.read_series."
        )
    if isinstance(thing, list | tuple | range):
        limits.check_rows(len(thing))
    try:
        array = np.asarray(thing)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must be a one-dimensional array of numbers: {error}") from None
    if array.ndim == 2 and array.shape[1] == 1 and not np.ma.isMaskedArray(thing):
        array = array[:, 0]
    if array.ndim != 1:
        found = f"has shape {array.shape}" if array.ndim else f"is one {type(thing).__name__}"
        raise InputError(f"{label} must be one-dimensional, but it {found}.")
    limits.check_rows(len(array))
    return array


def _as_floats(thing: Any, label: str) -> np.ndarray:
    if _is_pandas(thing, "Series", "Index") and not isinstance(thing.dtype, np.dtype):
        numeric = thing.dtype.kind in "iufb"
        thing = thing.to_numpy(dtype=np.float64 if numeric else object, na_value=np.nan)
    array = _as_vector(thing, label)
    if array.dtype.kind == "O":
        array = _from_objects(array, label)
    # JAX's bfloat16 is an opaque type to NumPy.
    if array.dtype.kind not in "iufb" and "float" not in array.dtype.name:
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "M": "dates", "m": "durations"}
        found = kinds.get(array.dtype.kind, f"items of type {array.dtype}")
        raise InputError(f"{label} must hold real numbers, but it holds {found}.")
    if np.ma.is_masked(thing):
        return np.where(np.ma.getmaskarray(thing), np.nan, array.astype(np.float64, copy=False))
    if array.dtype != np.float64 or len(array) <= _COPY_UP_TO:
        return array.astype(np.float64)
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _from_objects(array: np.ndarray, label: str) -> np.ndarray:
    if pandas := sys.modules.get("pandas"):
        array = np.where(pandas.isna(array), None, array)  # type: ignore[call-overload]
    refused = (str, bytes, complex, datetime.date, np.datetime64, np.timedelta64)
    if any(issubclass(kind, refused) for kind in set(map(type, array))):
        item = next(item for item in array if isinstance(item, refused))
        found = "the text " if isinstance(item, str | bytes) else ""
        raise InputError(f"{label} must hold real numbers, but it holds {found}{quoted(item)}.")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{label} must hold real numbers: {error}") from None


def _index_times(index: Any, remarks: Remarks) -> Times | None:
    """The times that a pandas index stands for, if any."""
    from jaxcarma.data.cells import is_date, is_number

    if _is_pandas(index, "RangeIndex") and index.start == 0 and index.step == 1:
        return None
    counter = index.dtype.kind in "iu"
    # Row labels left over from sorting, reversing or concatenating must not undo that work.
    leftover = counter and index.name is None
    leftover = leftover and not (index.is_monotonic_increasing and index.is_unique)
    label = index[0] if len(index) else None
    if leftover or (isinstance(label, str) and not (is_date(label) or is_number(label))):
        # Reversed row labels end at zero. Others, such as years, may well be newest first.
        doubtful = leftover and index.is_monotonic_decreasing and index[-1] != 0
        (remarks.warnings if doubtful else remarks.notes).append(
            "The index does not look like times, so the values are taken in their order, evenly "
            "spaced. To use it, pass times=y.index."
        )
        return None
    return replace(as_times(index, remarks), counter=counter)
