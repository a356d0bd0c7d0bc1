"""Numbers and times from any container. Only dates and pandas objects import pandas."""

import datetime
import sys
from typing import Any

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.quantities import bare, is_a, plain_times
from jaxcarma.data.remarks import Remarks, quoted
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

# A copy shields a fitted series from later changes to the user's array. Past this length it would
# cost too much memory, and the series holds a read-only view.
_COPY_UP_TO = 4_000_000


def is_pandas(thing: Any, *classes: str) -> bool:
    return is_a(thing, "pandas", *classes)


def as_times(times: Any, remarks: Remarks | None = None) -> Times:
    """Numbers, dates, durations or date strings, from any container."""
    times, unit = plain_times(times)
    if not is_pandas(times, "Series", "Index"):
        mask = np.ma.getmask(times)
        times = _as_vector(times, "times")
        if times.dtype.kind in "iuf":
            # float32 is kept, as its precision tells how far rounding can have moved the times.
            times = times.astype(np.int64) if times.dtype.kind != "f" else times
            return Times(np.where(mask, np.nan, times) if mask.any() else times, unit=unit)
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


def as_floats(thing: Any, label: str) -> np.ndarray:
    """Real numbers as float64, with NaN for whatever is missing."""
    thing = bare(thing)
    if is_pandas(thing, "Series", "Index") and not isinstance(thing.dtype, np.dtype):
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
