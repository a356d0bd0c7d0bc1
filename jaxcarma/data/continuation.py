"""New values and regressors for a series that has been fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.alignment import has_other_dates, regressors_at
from jaxcarma.data.arrays import given_rows
from jaxcarma.data.grid import JITTER
from jaxcarma.data.regressors import Regressors, on_index
from jaxcarma.data.remarks import Remarks, listed
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

_SAME = 1e-9


class NewRows(NamedTuple):
    """In time order, and none before the series' end."""

    times: np.ndarray
    """Model times."""
    values: np.ndarray
    yerr: np.ndarray | None
    regressors: Regressors | None

    def take(self, rows: np.ndarray) -> NewRows:
        yerr = None if self.yerr is None else self.yerr[rows]
        regressors = self.regressors and self.regressors.take(rows)
        return NewRows(self.times[rows], self.values[rows], yerr, regressors)


def _require_as_in_fit(series: Series, regressors: Any, purpose: str) -> None:
    if series.regressors is None and regressors is not None:
        raise InputError("The fit has no regressors: leave them out.")
    if series.regressors is not None and regressors is None:
        names = listed(source.name for source in series.regressors.sources)
        raise InputError(f"The fit has the regressors {names}, so it needs their values {purpose}.")


def regressors_for(series: Series, times: np.ndarray, given: Any) -> np.ndarray | None:
    """Their values at these model times: those that are given, or else the series' own."""
    own, everywhere = series.regressors, np.ones(len(times), bool)
    if own is not None and given is None and (rows := series.rows_at(times)).min() >= 0:
        found = own.take(rows)
    else:
        _require_as_in_fit(series, given, "at these times: give regressors= (--regressors FILE)")
        if own is None:
            return None
        found = regressors_at(series, times, given, everywhere, own.sources)
    found.require_known(everywhere, lambda k: f"at {series.when(times[k])}", "Give it a value.")
    return found.values


def _following(series: Series, values: np.ndarray) -> np.ndarray:
    """Values without times follow the series' last row, unless they begin with the whole series."""
    if series.times is not None:
        raise InputError("The series has uneven times, so its new values need times too.")
    old, lead = series.values, int(np.argmax(~np.isnan(values)))
    start, seen = values[lead : lead + len(old)], ~np.isnan(old)
    # A few values that differ are then refused as changes to the past.
    again = len(start) == len(old) and np.isclose(start, old, rtol=_SAME, atol=0)[seen].mean() > 0.9
    first = -lead if again else len(old) + series.trailing_missing
    return series.start + series.delta * (first + np.arange(len(values)))


def _model_times(series: Series, values: np.ndarray, times: Times | None) -> np.ndarray:
    if times is None:
        return _following(series, values)
    if not times.counter:
        return series.locate(times)
    if series.count_step:
        return series.count_step * times.points
    if len(np.unique(np.diff(times.points))) > 1:
        raise InputError(
            "The new rows' numbers have gaps, and are not the fit's times: give times."
        )
    return _following(series, values)


def _on_the_grid(series: Series, times: np.ndarray) -> np.ndarray:
    if series.times is not None:
        return times
    steps = (times - series.start) / series.delta
    if (off := np.abs(steps - np.rint(steps)) > JITTER).any():
        raise InputError(
            f"The series is regular, and the new {series.when(times[off][0])} is not on its grid, "
            f"which goes on at {series.when(series.end + series.delta)}. Correct it, or fit again."
        )
    return series.start + series.delta * np.rint(steps)


def _without_repeated(series: Series, rows: NewRows, ties: bool) -> NewRows:
    """A table that has grown holds the old rows too. They must be as they were."""
    own, seen = series.rows_at(rows.times), ~np.isnan(rows.values)
    old = rows.times <= series.end + series.tolerance
    if series.times is not None:
        # Rows at one time are matched in their order.
        rank = np.arange(len(own)) - np.searchsorted(rows.times, rows.times)
        later = np.minimum(own + rank, len(series.times) - 1)
        own = np.where((own >= 0) & (series.times[later] == series.times[own]), later, own)
    same = (own >= 0) & np.isclose(series.values[own], rows.values, rtol=_SAME, atol=0)
    # Another value at the last time is a second measurement only if it does not replace the first.
    last = old & (rows.times >= series.end - series.tolerance)
    second = (same & last).any() or (series.times is not None and not (old & ~last).any())
    tied = ties & second & last & ~same & seen
    if (wrong := old & seen & ~same & ~tied).any():
        raise InputError(
            f"The new value at {series.when(rows.times[wrong][0])} is not after the series' end, "
            f"{series.when(series.end)}, and is not one of its values. To change the past, fit "
            "again."
        )
    return rows.take(~old | tied)


def checked_rows(
    series: Series, values: np.ndarray, times: Times | None, yerr: Any, regressors: Any, noise: bool
) -> NewRows:
    """``regressors`` has a row for each value, and ``noise`` says whether the model has any."""
    if series.transform:
        raise InputError(
            "A fit of transformed prices takes no new values, because the transform's offset "
            "depends on every price. Fit again, or transform the prices yourself and fit those."
        )
    seen = ~np.isnan(values)
    if not seen.any() or np.isinf(values).any():
        raise InputError("The new values must hold a number, and none that is infinite.")
    if (series.yerr is None) != (yerr is None):
        had = "had no measurement errors: leave out" if yerr is not None else "had errors: give"
        raise InputError(f"The fit {had} yerr (--yerr).")
    if yerr is not None and not ((yerr[seen] >= 0) & np.isfinite(yerr[seen])).all():
        raise InputError("Each new value needs a yerr that is finite and not negative.")
    _require_as_in_fit(series, regressors, "beside the new values")
    when = _on_the_grid(series, _model_times(series, values, times))
    if series.regressors is not None:
        regressors = regressors_at(series, when, regressors, seen, series.regressors.sources)
    rows = NewRows(when, values, None if yerr is None else np.nan_to_num(yerr), regressors)
    ties = noise or yerr is not None
    rows = _without_repeated(series, rows.take(np.argsort(when, kind="stable")), ties)
    if np.isnan(rows.values).all():
        raise InputError(f"No new value comes after the series' end, {series.when(series.end)}.")
    if not ties and (repeated := np.diff(rows.times) == 0).any():
        raise InputError(f"There are two new values at {series.when(rows.times[1:][repeated][0])}.")
    if rows.regressors is not None:
        rows.regressors.require_known(
            ~np.isnan(rows.values), lambda k: f"at {series.when(rows.times[k])}", "Give it a value."
        )
    return rows


def new_rows(
    series: Series, y: Any, times: Any, yerr: Any, regressors: Any, noise: bool
) -> NewRows:
    """From anything that `fit` takes as ``y``, or from one number."""
    if isinstance(y, Series):
        if times is not None or yerr is not None:
            raise InputError("A Series has its own times and yerr: leave them out.")
        if regressors is None and y.regressors is not None:
            regressors = y.regressors.columns()
        times = y.dates(y.model_times()) if y.origin else y.model_times()
        y, yerr = y.values, y.yerr
    if np.isscalar(y):
        y, times = [y], times if times is None or np.ndim(times) else [times]
    given = given_rows(y, times, yerr, Remarks())
    if not (series.origin and has_other_dates(regressors, None)):
        regressors = on_index(regressors, given.index, ~np.isnan(given.values))
    return checked_rows(series, given.values, given.times, given.yerr, regressors, noise)


def joined(series: Series, rows: NewRows) -> tuple[Series, np.ndarray]:
    """The series with every new row, even one without a value; and the places of those rows."""
    offsets, n = rows.times - series.start, len(series.values)
    steps, times = offsets / series.delta, None
    places = np.rint(steps).astype(np.int64)
    on_grid = (np.diff(places, prepend=n - 1) > 0).all()
    if (
        series.times is not None
        or not on_grid
        or places[-1] > limits.MAX_GRID_PER_ROW * (n + len(steps))
    ):
        times = np.maximum.accumulate(np.append(series.model_times() - series.start, offsets))
        places = n + np.arange(len(steps))
    limits.check_rows(size := int(places[-1]) + 1)

    def longer(old: Any, new: Any, filler: Any) -> Any:
        array = np.concatenate([old, np.full((size - n, *old.shape[1:]), filler, old.dtype)])
        array[places] = new
        return array

    own = series.regressors
    return replace(
        series,
        values=longer(series.values, rows.values, np.nan),
        times=times,
        yerr=None if series.yerr is None else longer(series.yerr, rows.yerr, 0.0),
        regressors=own
        and rows.regressors
        and replace(own, values=longer(own.values, rows.regressors.values, np.nan)),
        labels={name: longer(texts, "", "") for name, texts in series.labels.items()},
    ), places


def extended(series: Series, rows: NewRows) -> Series:
    kept = np.flatnonzero(~np.isnan(rows.values))
    longer = joined(series, rows.take(np.arange(kept[-1] + 1)))[0]
    if longer.times is not None and longer.holes:
        longer = longer.take(np.flatnonzero(~np.isnan(longer.values)))
    return replace(longer, trailing_missing=len(rows.values) - 1 - int(kept[-1]))
