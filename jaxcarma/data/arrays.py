"""Series from arrays, lists and pandas objects. Only dates and pandas objects import pandas."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.data.alignment import has_other_dates, index_times, regressors_at
from jaxcarma.data.assemble import assemble
from jaxcarma.data.axis import Rules
from jaxcarma.data.containers import as_floats, as_times, is_pandas
from jaxcarma.data.options import checked_delta
from jaxcarma.data.quantities import bare, error_factor, from_xarray, is_a, time_unit, unit_of
from jaxcarma.data.regressors import on_index
from jaxcarma.data.remarks import Remarks, listed
from jaxcarma.data.screening import warn_of_codes, without_masked
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.data.units import ratio
from jaxcarma.errors import InputError


def as_series(
    y: Any,
    delta: float | None = None,
    *,
    times: Any = None,
    yerr: Any = None,
    noise: bool = False,
    regressors: Any = None,
) -> Series:
    """Check a series and its times.

    Args:
        y: An array, masked array, list, pandas Series, xarray DataArray or astropy quantity. NaN,
            None and masked values are missing. An index or a coordinate gives the times, unless
            `times` does.
        delta: The sampling interval, 1 by default. With dates or an integer index it is the length
            of one interval. With other numeric times it must agree with them.
        times: Numbers, which keep their unit, or dates, which are measured in sampling intervals.
        yerr: The standard deviation of each value's measurement error, or one for all.
        noise: Whether the model has white noise. With that or with `yerr`, times may repeat.
        regressors: A row for each value. A pandas index is matched with the series' own.

    Raises:
        InputError: If the series cannot be used.
    """
    return build_series(y, rules_for(delta, noise), times, yerr, regressors)


def rules_for(delta: Any, noise: bool) -> Rules:
    if is_a(delta, "astropy.time", "TimeDelta"):
        delta = delta.to("s")
    return Rules(checked_delta(bare(delta), "delta"), noise=noise, unit=time_unit(unit_of(delta)))


def has_times(y: Any) -> bool:
    """Whether an index or a coordinate gives them."""
    return given_rows(y, None, None, Remarks()).times is not None


class GivenRows(NamedTuple):
    values: np.ndarray
    times: Times | None
    yerr: np.ndarray | None
    name: str
    index: Any
    """That of a pandas series."""


def given_rows(y: Any, times: Any, yerr: Any, remarks: Remarks) -> GivenRows:
    """Out of their containers, in the user's order."""
    name, index = "y", None
    factor, unit = error_factor(unit_of(yerr), unit_of(y)), ""
    if is_a(y, "xarray", "DataArray"):
        y, unit = from_xarray(y, "y")
    if is_a(yerr, "xarray", "DataArray") and yerr.ndim:
        yerr, _ = from_xarray(yerr, "yerr")
    if is_pandas(y, "DataFrame"):
        if y.shape[1] != 1:
            raise InputError(f"y has {y.shape[1]} columns: choose one of {listed(y.columns)}.")
        y = y.iloc[:, 0]
    if is_pandas(y, "Series"):
        name, index = "y" if y.name is None else str(y.name), y.index
        times, yerr = aligned(times, index, "times"), aligned(yerr, index, "yerr")

    values = as_floats(y, "y")
    rows: Times | None
    if times is not None:
        rows = as_times(times, remarks)
        _check_length(len(rows.points), values, "times")
    else:
        rows = None if index is None else index_times(index, remarks)
        if unit and index is not None and index.dtype.kind in "iuf":
            rows = Times(index.to_numpy(), unit=unit)
    if rows is not None:
        _warn_of_compact_dates(rows, remarks)
    if yerr is not None:
        yerr = as_floats(np.full(len(values), bare(yerr)) if _is_scalar(yerr) else yerr, "yerr")
        _check_length(len(yerr), values, "yerr")
        if factor != 1:
            yerr = yerr * factor
            remarks.notes.append(f"The errors are converted to the values' unit, {unit_of(y)}.")
    return GivenRows(values, rows, yerr, name, index)


def _with_regressors(series: Series, regressors: Any) -> Series:
    if series.regressors is not None:
        raise InputError("This Series has regressors already: leave them out.")
    times, seen = series.model_times(), ~np.isnan(series.values)
    encoded = regressors_at(series, times, regressors, seen)
    encoded.require_known(seen, lambda row: f"at {series.when(times[row])}", "Fill them in.")
    return replace(series, regressors=encoded)


def build_series(y: Any, rules: Rules, times: Any, yerr: Any, regressors: Any = None) -> Series:
    """`as_series`, with every rule open to the caller."""
    if isinstance(y, Series):
        if times is not None or yerr is not None or rules.delta not in (None, y.delta):
            raise InputError("A Series has its own delta, times and yerr: leave them out.")
        _check_repeats(y, rules)
        return y if regressors is None else _with_regressors(y, regressors)
    given = given_rows(y, times, yerr, remarks := Remarks())
    if times is None and rules.delta is None:
        _warn_of_absent_times(given, remarks)
    if getattr(given.index if times is None else times, "freqstr", None) in ("B", "C"):
        rules = replace(rules, weekends="skip")
    return series_of_rows(given, rules, remarks, regressors, go_by_date(given, times, regressors))


def go_by_date(given: GivenRows, times: Any, regressors: Any) -> bool:
    """Whether the regressors are matched with the values by their dates, and not row by row."""
    dated = given.times is not None and given.times.dated
    return dated and has_other_dates(regressors, given.index if times is None else None)


def series_of_rows(
    given: GivenRows, rules: Rules, remarks: Remarks, regressors: Any, by_date: bool
) -> Series:
    values, rows, yerr, name, index = given
    if rules.unit and rows is not None:
        rules, rows = _delta_in_unit_of(rows, rules)
    values = without_masked(values, yerr, remarks)
    warn_of_codes(values, remarks)
    if by_date:
        return _with_regressors(assemble(values, rows, yerr, name, rules, remarks), regressors)
    regressors = on_index(regressors, index, ~np.isnan(values))
    return assemble(values, rows, yerr, name, rules, remarks, regressors=regressors)


def _delta_in_unit_of(times: Times, rules: Rules) -> tuple[Rules, Times]:
    """A `delta` with a unit gives it to times that have none, and is converted to any other."""
    if times.points.dtype.kind in "Mm":
        raise InputError("With dates or durations as the times, delta must be a plain number.")
    if not times.unit:
        return rules, replace(times, unit=rules.unit)
    return replace(rules, delta=(rules.delta or 1.0) * ratio(rules.unit, times.unit)), times


def _check_repeats(series: Series, rules: Rules) -> None:
    repeated = series.times is not None and (np.diff(series.times) == 0).any()
    if repeated and series.yerr is None and not rules.noise:
        raise InputError(
            "The series has repeated times and no errors. Fit it with noise=True, or read it "
            "with duplicates='mean'."
        )


def _warn_of_absent_times(given: GivenRows, remarks: Remarks) -> None:
    """Values with errors of their own are seldom evenly spaced."""
    numbered = given.times is None or (given.times.counter and given.index.name is None)
    if numbered and given.yerr is not None and len(np.unique(given.yerr)) > 2:
        remarks.warn(
            "errors_without_times",
            "Each value has an error, but no times were given, so the rows are taken to be evenly "
            "spaced and time scales are in rows. Give times=, or delta= if the spacing is even.",
        )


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


def aligned(other: Any, index: Any, label: str) -> Any:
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
