"""From rows of values, times and errors, in any order, to a checked series."""

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.axis import Rules, ignore_times, measure_axis, near_clock_change
from jaxcarma.data.remarks import Remarks, counted
from jaxcarma.data.series import Series
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

Rows = tuple[np.ndarray, Times, np.ndarray | None]


def assemble(
    values: np.ndarray,
    times: Times | None,
    yerr: np.ndarray | None,
    name: str,
    rules: Rules,
    remarks: Remarks,
) -> Series:
    """Check and arrange float64 rows of equal length. No argument's array is written to."""
    check_values(values, rules)
    if yerr is not None:
        yerr = _checked_errors(yerr, values, rules)
    if times is None:
        kept = _between_observed(values, remarks)
        delta = rules.delta or 1.0
        return Series(
            values[kept],
            delta,
            yerr=None if yerr is None else yerr[kept],
            start=kept.start * delta,
            name=name,
            notes=tuple(remarks.notes),
            findings=tuple(remarks.findings),
        )

    rows = _without_untimed((values, times, yerr), rules, remarks)
    rows = _without_repeats(_in_time_order(rows, remarks), rules, remarks)
    check_values(rows[0], rules)
    values, times, yerr = rows = _take(rows, _between_observed(rows[0], remarks))

    # Rows without a value help to show a grid. Where there is none, they have no further use.
    before, empty = remarks.copy(), np.isnan(values)
    axis = measure_axis(times, rules, remarks)
    if axis.index is None and empty.any():
        remarks = before
        remarks.notes.append(f"Left out {counted(int(empty.sum()), 'row')} without a value.")
        values, times, yerr = _take(rows, ~empty)
        axis = measure_axis(times, rules, remarks)
    if axis.index is not None and axis.index[-1] >= len(values):
        values = spread(values, axis.index, np.nan)
        yerr = None if yerr is None else spread(yerr, axis.index, 0.0)
    notes, findings = tuple(remarks.notes), tuple(remarks.findings)
    return Series(
        values, axis.delta, axis.times, yerr, axis.start, name, axis.unit, axis.origin,
        notes, findings,
    )  # fmt: skip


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


def spread(values: np.ndarray, index: np.ndarray, filler: float) -> np.ndarray:
    """Values at their places on a grid."""
    grid = np.full(index[-1] + 1, filler)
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
        raise InputError(
            f"{rules.either('--yerr', 'yerr')} is {yerr[wrong][0]:g} {_place(wrong, rules)}. Each "
            "observed value needs a standard deviation that is finite and not negative."
        )
    return yerr


def _take(rows: Rows, which: np.ndarray | slice) -> Rows:
    values, times, yerr = rows
    return values[which], times.take(which), None if yerr is None else yerr[which]


def _between_observed(values: np.ndarray, remarks: Remarks) -> slice:
    if not (np.isnan(values[0]) or np.isnan(values[-1])):
        return slice(0, len(values))
    empty = np.isnan(values)
    first, last = int(empty.argmin()), int(empty[::-1].argmin())
    remarks.notes.append(f"Left out {counted(first + last, 'missing value')} at the ends.")
    return slice(first, len(values) - last)


def _without_untimed(rows: Rows, rules: Rules, remarks: Remarks) -> Rows:
    values, times, _ = rows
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
    return _take(rows, ~untimed)


def _in_time_order(rows: Rows, remarks: Remarks) -> Rows:
    points = rows[1].points
    backward = np.count_nonzero(points[1:] < points[:-1])
    if not backward:
        return rows
    if (points[1:] <= points[:-1]).all():
        remarks.notes.append("The rows were newest first, and are reversed.")
    else:
        remarks.notes.append("The rows were not in time order, and are sorted.")
    # A stable sort keeps "first" and "last" among repeated times in the user's own order.
    return _take(rows, np.argsort(points, kind="stable"))


def _without_repeats(rows: Rows, rules: Rules, remarks: Remarks) -> Rows:
    values, times, yerr = rows
    new = np.concatenate([[True], times.points[1:] != times.points[:-1]])
    if new.all():
        return rows
    remarks.notes.append(
        f"Merged {counted(int((~new).sum()), 'row')} into others with the same time"
        + (f", keeping the {rules.duplicates} value." if rules.duplicates else ".")
    )
    # An empty row says nothing against a value at the same time.
    observed, starts = ~np.isnan(values), np.flatnonzero(new)
    has_value = np.logical_or.reduceat(observed, starts)[np.cumsum(new) - 1]
    values, times, yerr = rows = _take(rows, observed | (new & ~has_value))
    new = np.concatenate([[True], times.points[1:] != times.points[:-1]])
    starts = np.flatnonzero(new)
    sizes = np.diff(starts, append=len(values))
    if rules.duplicates == "mean":
        yerr = None if yerr is None else np.sqrt(np.add.reduceat(yerr**2, starts)) / sizes
        return np.add.reduceat(values, starts) / sizes, times.take(starts), yerr
    if rules.duplicates is None:
        clashes = np.flatnonzero(~new[1:] & (values[1:] != values[:-1]))
        if len(clashes):
            raise InputError(_clash_message(values, times, clashes, rules))
    return _take(rows, starts + sizes - 1 if rules.duplicates == "last" else starts)


def _clash_message(values: np.ndarray, times: Times, clashes: np.ndarray, rules: Rules) -> str:
    row = int(clashes[0])
    remedy = rules.either(
        "Give --duplicates first, last or mean.",
        "Keep one value for each time, or average them (groupby(level=0).mean() in pandas).",
    )
    if times.dated and times.wall is None and near_clock_change(times.points[clashes]).all():
        zone = rules.either("give --timezone, such as Europe/Berlin", "use tz_localize")
        remedy = f"If these are local times and the clocks went back, {zone}. Otherwise: {remedy}"
    elif len(clashes) > len(values) / 3:
        how = rules.either(" (jaxcarma many --id)", "")
        remedy = (
            "So many repeats suggest several series in one table, or times cut short. Separate "
            f"the series{how}, or {ignore_times(rules)}. Otherwise: {remedy}"
        )
    more = (
        f", and {counted(len(clashes) - 1, 'more row')} repeat a time" if clashes[1:].size else ""
    )
    return (
        f"The time {times.text(row)} has two values, {values[row]:.10g} and "
        f"{values[row + 1]:.10g}{more}. {remedy}"
    )
