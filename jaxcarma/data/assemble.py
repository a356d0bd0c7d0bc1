"""From rows of values, times and errors, in any order, to a checked series."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.axis import Axis, Rules, measure_axis
from jaxcarma.data.groups import check_labels
from jaxcarma.data.labels import Labels
from jaxcarma.data.regressors import Regressors, encode
from jaxcarma.data.remarks import Remarks, counted
from jaxcarma.data.repeats import first_at_time, settle_repeats
from jaxcarma.data.rows import Rows
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError


def assemble(
    values: np.ndarray,
    times: Times | None,
    yerr: np.ndarray | None,
    name: str,
    rules: Rules,
    remarks: Remarks,
    labels: dict[str, Labels] | None = None,
    regressors: Any = None,
) -> Series:
    """Check and arrange float64 rows of equal length. No argument's array is written to.

    The unused columns `labels` follow their rows, and are tested against the values. So do the
    `regressors`, in any form that `encode` takes.
    """
    check_values(values, rules)
    if yerr is not None:
        yerr = _checked_errors(yerr, values, rules)
    labels, encoded = labels or {}, _checked_regressors(regressors, values, rules)
    known = None if encoded is None else encoded.values
    source = np.arange(len(values)) if labels else None
    if times is None:
        kept = _between_observed(values, remarks)
        delta, trailing = rules.delta or 1.0, len(values) - kept.stop
        axis = Axis(None, None, delta, kept.start * delta, rules.unit, "")
        values, step, changing, duration = values[kept], delta, False, None
        yerr, source, known = (None if x is None else x[kept] for x in (yerr, source, known))
    else:
        rows = _without_untimed(Rows(values, times, yerr, source, known), rules, remarks)
        rows = settle_repeats(in_time_order(rows, remarks), labels, rules, remarks)
        check_values(rows.values, rules)
        kept = _between_observed(rows.values, remarks)
        trailing = len(rows.values) - kept.stop
        (values, times, yerr, source, known), axis = _on_axis(rows.take(kept), rules, remarks)
        span = axis.times[-1] if axis.index is None else axis.index[-1] * axis.delta  # type: ignore[index]
        step = float(span / (times.points[-1] - times.points[0])) if times.counter else 0.0
        changing = times.wall is not None and bool(np.ptp(times.wall - times.points))
        first = times.points[0]
        duration = float(first / np.timedelta64(1, "s")) if first.dtype.kind == "m" else None

    if axis.index is not None and axis.index[-1] >= len(values):
        values = spread(values, axis.index, np.nan)
        yerr = None if yerr is None else spread(yerr, axis.index, 0.0)
        source = None if source is None else spread(source, axis.index, -1)
        known = None if known is None else spread(known, axis.index, np.nan)
    series = Series(
        values, axis.delta, axis.times, yerr, axis.start, name, axis.unit, axis.origin,
        trailing_missing=trailing, timezone=axis.zone, count_step=step,
        unknown_clock=changing and not axis.zone, first_duration=duration,
    )  # fmt: skip
    if encoded is not None and known is not None:
        series = replace(series, regressors=Regressors(known, encoded.sources))
    if source is not None:
        series = replace(series, labels=check_labels(series, labels, source, remarks))
    return replace(series, notes=tuple(remarks.notes), findings=tuple(remarks.findings))


def _on_axis(rows: Rows, rules: Rules, remarks: Remarks) -> tuple[Rows, Axis]:
    """Rows without a value help to show a grid. Where there is none, they have no further use."""
    empty = np.isnan(rows.values)
    notes, findings = len(remarks.notes), len(remarks.findings)
    axis = _measure(rows.times, rules, remarks)
    if axis.index is None and empty.any():
        del remarks.notes[notes:], remarks.findings[findings:]
        remarks.notes.append(f"Left out {counted(int(empty.sum()), 'row')} without a value.")
        rows = rows.take(~empty)
        axis = _measure(rows.times, rules, remarks)
    return rows, axis


def _measure(times: Times, rules: Rules, remarks: Remarks) -> Axis:
    """A grid has room for one value at each point, so repeated times are used as they are."""
    new = first_at_time(times)
    if new.all():
        return measure_axis(times, rules, remarks)
    if (count := int(new.sum())) < limits.MIN_VALUES:
        raise InputError(
            f"The series is too short: at least {limits.MIN_VALUES} different times are needed, "
            f"and it has {count}."
        )
    axis = measure_axis(times.take(new), rules, remarks)
    offsets = axis.times if axis.index is None else axis.index * axis.delta
    assert offsets is not None
    return replace(axis, index=None, times=offsets[np.cumsum(new) - 1])


def check_values(values: np.ndarray, rules: Rules) -> None:
    """Refuse values that are too few, infinite, constant or beyond float64 once squared."""
    limits.check_enough(len(values) - int(np.count_nonzero(np.isnan(values))))
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if np.isinf(low) or np.isinf(high):
        remedy = rules.either("give --missing inf,-inf to read it as missing", "set it to NaN")
        raise InputError(
            f"The value {_place(np.isinf(values), rules)} is infinite. Correct it, or {remedy}."
        )
    if low == high:
        raise InputError(f"The series is constant: every value is {low:g}.")
    if max(-low, high) > 1e150 or high - low < 1e-150:
        raise InputError(
            f"The values run from {low:g} to {high:g}, so their variance is out of float64's "
            "range. Rescale them."
        )


def spread(values: np.ndarray, index: np.ndarray, filler: float | str) -> np.ndarray:
    """Values at their places on a grid."""
    grid = np.full((index[-1] + 1, *values.shape[1:]), filler, dtype=values.dtype)
    grid[index] = values
    return grid


def _place(wrong: np.ndarray, rules: Rules) -> str:
    row = int(wrong.argmax())
    row = row if rules.rows is None else int(rules.rows[row])
    return rules.either(f"in data row {row + 1}", f"at position {row}")


def _checked_errors(yerr: np.ndarray, values: np.ndarray, rules: Rules) -> np.ndarray:
    yerr = np.where(np.isnan(values), 0.0, yerr)
    wrong = ~np.isfinite(yerr) | (yerr < 0)
    if wrong.any():
        remedy = rules.either("leave out such rows with --where", "set such values to NaN")
        raise InputError(
            f"{rules.either('--yerr', 'yerr')} is {yerr[wrong][0]:g} {_place(wrong, rules)}. Each "
            "observed value needs a standard deviation that is finite and not negative. Correct "
            f"it, or {remedy}."
        )
    return yerr


def _checked_regressors(given: Any, values: np.ndarray, rules: Rules) -> Regressors | None:
    if given is None or (encoded := encode(given, seen := ~np.isnan(values))) is None:
        return None
    remedy = rules.either("leave out such rows with --where", "set the series to NaN there")
    encoded.require_known(
        seen,
        lambda row: _place(np.arange(row + 1) == row, rules),
        f"Each observed value needs its regressors: fill them in, or {remedy}.",
    )
    return encoded


def _between_observed(values: np.ndarray, remarks: Remarks) -> slice:
    if not (np.isnan(values[0]) or np.isnan(values[-1])):
        return slice(0, len(values))
    empty = np.isnan(values)
    first, last = int(empty.argmin()), int(empty[::-1].argmin())
    remarks.notes.append(f"Left out {counted(first + last, 'missing value')} at the ends.")
    return slice(first, len(values) - last)


def _without_untimed(rows: Rows, rules: Rules, remarks: Remarks) -> Rows:
    values, times = rows.values, rows.times
    untimed = times.missing()
    if not untimed.any():
        return rows
    lost = untimed & ~np.isnan(values)
    if lost.any():
        raise InputError(
            f"The time is missing or infinite in {counted(int(lost.sum()), 'row')} with a value; "
            f"the first is {values[lost][0]:g}, {_place(lost, rules)}. Give each value "
            "a time, or remove its row."
        )
    remarks.notes.append(f"Left out {counted(int(untimed.sum()), 'row')} without time or value.")
    return rows.take(~untimed)


def in_time_order(rows: Rows, remarks: Remarks) -> Rows:
    points = rows.times.points
    backward = np.count_nonzero(points[1:] < points[:-1])
    if not backward:
        return rows
    if (points[1:] <= points[:-1]).all():
        remarks.notes.append("The rows were newest first, and are reversed.")
    else:
        remarks.notes.append("The rows were not in time order, and are sorted.")
    # A stable sort keeps "first" and "last" among repeated times in the user's own order.
    return rows.take(np.argsort(points, kind="stable"))
