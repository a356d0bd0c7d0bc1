"""Bands from a label for each value, a DataFrame's columns or a dict of series."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data import arrays, names
from jaxcarma.data.bands import BandSeries, Label, check_labels, naming, plain_label
from jaxcarma.data.clocks import on_one_clock
from jaxcarma.data.containers import is_pandas
from jaxcarma.data.regressors import encode, on_index
from jaxcarma.data.remarks import Remarks, listed, quoted
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError


def _is_table(thing: Any) -> bool:
    return isinstance(thing, Mapping) or is_pandas(thing, "DataFrame")


def holds_bands(y: Any) -> bool:
    return isinstance(y, Mapping) or (is_pandas(y, "DataFrame") and y.shape[1] > 1)


def _by_band(name: str, given: Any, keys: list[Any]) -> list[Any]:
    """One for each band, or the same for all."""
    if not _is_table(given):
        return [given] * len(keys)
    if absent := [key for key in keys if key not in given]:
        raise InputError(
            f"{name} has no entry for band {quoted(absent[0])}: it has {listed(given)}."
        )
    return [given[key] for key in keys]


def _are_each_bands_own(regressors: Any, keys: list[Any]) -> bool:
    return isinstance(regressors, Mapping) and set(regressors) == set(keys)


def _refuse_times_and_errors(columns: list[str]) -> None:
    for name in columns:
        is_error = any(names.is_error_of(name, other) for other in columns if other != name)
        if is_error or names.is_time(name):
            raise InputError(
                f"Each column of a DataFrame is a band, but {quoted(name)} looks like "
                f"{'errors' if is_error else 'times'}. Give the values as y, beside times= and "
                "yerr=. If it is a band, give dict(table)."
            )


def _side_by_side(y: Any, delta: Any, times: Any, yerr: Any, noise: bool, regressors: Any) -> Any:
    keys = [key for key, _ in y.items()]
    check_labels(labels := list(map(plain_label, keys)))
    if is_pandas(y, "DataFrame"):
        _refuse_times_and_errors(list(map(str, labels)))
    if not _are_each_bands_own(regressors, keys):
        regressors = dict.fromkeys(keys, regressors)
    named = {"y": y, "delta": delta, "times": times, "yerr": yerr, "regressors": regressors}
    given = (_by_band(name, x, keys) for name, x in named.items())
    bands, untimed = {}, set()
    for label, values, step, clock, errors, columns in zip(labels, *given, strict=True):
        with naming(label):
            bands[label] = arrays.as_series(
                values, step, times=clock, yerr=errors, noise=noise, regressors=columns
            )
        if clock is None and not isinstance(values, Series) and not arrays.has_times(values):
            untimed.add(len(values))
    mixed = untimed and not all(one.count_step for one in bands.values())
    if (len(untimed) > 1 or mixed) and not _is_table(delta):
        fault = (
            "Only some bands have times"
            if mixed
            else "The bands differ in length and have no times"
        )
        raise InputError(
            f"{fault}, so they cannot be lined up. Give times or delta as a dict with an entry for "
            "each band. With delta, a band without times starts at time 0."
        )
    has_own = _is_table(delta) or any(isinstance(y[key], Series) for key in keys)
    return on_one_clock(bands, has_own)


def _rows_of_each(bands: Any, index: Any, observed: np.ndarray) -> dict[Label, np.ndarray]:
    import pandas as pd

    if index is not None:
        bands = arrays.aligned(bands, index, "bands")
    column = np.array(bands.tolist() if np.ma.isMaskedArray(bands) else bands, dtype=object)
    try:
        if column.shape != observed.shape:
            raise TypeError
        codes, found = pd.factorize(column)
    except TypeError:
        raise InputError(
            f"bands needs one label for each of the {len(observed):,} values."
        ) from None
    if (unlabelled := (codes < 0) & observed).any():
        raise InputError(f"bands has no label at position {unlabelled.argmax()}, beside a value.")
    check_labels(labels := list(map(plain_label, found)))
    return {label: np.flatnonzero(codes == k) for k, label in enumerate(labels)}


def _labelled(y: Any, rules: Any, times: Any, yerr: Any, bands: Any, regressors: Any) -> BandSeries:
    given = arrays.given_rows(y, times, yerr, remarks := Remarks())
    if given.times is None:
        raise InputError(
            "With bands, each value needs a time: give times. For regular series, give a DataFrame "
            "or a dict as y instead."
        )
    seen, encoded = ~np.isnan(given.values), None
    dated = arrays.go_by_date(given, times, regressors)
    if regressors is not None and not dated:
        encoded = encode(on_index(regressors, given.index, seen), seen)
    each = {}
    for label, rows in _rows_of_each(bands, given.index, seen).items():
        errors = None if given.yerr is None else given.yerr[rows]
        own = arrays.GivenRows(given.values[rows], given.times.take(rows), errors, given.name, None)
        columns = regressors if dated else encoded and encoded.take(rows).columns()
        with naming(label):
            each[label] = arrays.series_of_rows(
                own, replace(rules, rows=rows), remarks.copy(), columns, dated
            )
    return on_one_clock(each)


def as_series_or_bands(
    y: Any,
    delta: Any = None,
    *,
    times: Any = None,
    yerr: Any = None,
    bands: Any = None,
    noise: bool = False,
    regressors: Any = None,
) -> Series | BandSeries:
    """As `as_series`. There are bands if ``bands`` labels the values, or if y is a dict or a
    DataFrame of several columns. Each other argument may then have an entry for each band."""
    several = holds_bands(y)
    if bands is not None and (several or isinstance(y, Series)):
        raise InputError(
            "bands labels the values of one array or column, such as table['mag']. To take the "
            "labels from a file, give band= to read_series."
        )
    if bands is not None:
        return _labelled(y, arrays.rules_for(delta, noise), times, yerr, bands, regressors)
    if isinstance(y, BandSeries) and all(x is None for x in (delta, times, yerr, regressors)):
        return y
    if several:
        return _side_by_side(y, delta, times, yerr, noise, regressors)
    return arrays.as_series(y, delta, times=times, yerr=yerr, noise=noise, regressors=regressors)
