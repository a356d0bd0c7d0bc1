"""Series from arrays, lists and pandas objects. Only dates and pandas objects import pandas."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data.assemble import assemble
from jaxcarma.data.axis import Rules
from jaxcarma.data.containers import as_floats, as_times, is_pandas
from jaxcarma.data.options import checked_delta
from jaxcarma.data.remarks import Remarks, listed
from jaxcarma.data.sentinels import find_sentinel
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError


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
    if is_pandas(y, "DataFrame"):
        if y.shape[1] != 1:
            raise InputError(f"y has {y.shape[1]} columns: choose one of {listed(y.columns)}.")
        y = y.iloc[:, 0]
    if is_pandas(y, "Series"):
        name, index = "y" if y.name is None else str(y.name), y.index
        times, yerr = _aligned(times, index, "times"), _aligned(yerr, index, "yerr")

    values = as_floats(y, "y")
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
        yerr = as_floats(np.full(len(values), yerr) if _is_scalar(yerr) else yerr, "yerr")
        _check_length(len(yerr), values, "yerr")
    if (code := find_sentinel(values)) is not None:
        remarks.warn(
            "possible_missing_code",
            f"The value {code:g} lies far from all others. If it marks a missing value, "
            "replace it with NaN.",
            value=code,
        )
    return assemble(values, rows, yerr, name, rules, remarks)


def _warn_of_compact_dates(times: Times, remarks: Remarks) -> None:
    if times.points.dtype.kind not in "iuf":
        return
    numbers = times.points[np.isfinite(times.points)]
    if not len(numbers) or numbers.min() < 160_001 or (numbers[:100] % 1).any():
        return
    from jaxcarma.data.datenumbers import look_like_dates

    if look_like_dates(numbers):
        remarks.warn(
            "times_look_like_dates",
            f"Times such as {numbers[0]:.0f} look like dates, but are taken as plain numbers, with "
            "a long gap at the end of each year. If they are dates, convert them with "
            "pandas.to_datetime and a format.",
            example=float(numbers[0]),
        )


def _is_scalar(thing: Any) -> bool:
    return isinstance(thing, int | float) or getattr(thing, "ndim", None) == 0


def _aligned(other: Any, index: Any, label: str) -> Any:
    """Rows are paired by position, which is wrong for the same labels in another order."""
    if is_pandas(other, "Series") and len(other) == len(index) and not other.index.equals(index):
        if index.is_unique and other.index.is_unique and index.isin(other.index).all():
            return other.reindex(index)
        if type(other.index) is type(index) and index.dtype.kind == "M":
            raise InputError(f"y and {label} have different dates in their indexes.")
    return other


def _check_length(length: int, values: np.ndarray, label: str) -> None:
    if length != len(values):
        raise InputError(f"y has length {len(values):,}, but {label} has length {length:,}.")


def _index_times(index: Any, remarks: Remarks) -> Times | None:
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
