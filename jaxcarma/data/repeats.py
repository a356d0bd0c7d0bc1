"""Rows that share a time: kept where errors or noise explain them, and otherwise merged."""

import numpy as np

from jaxcarma.data.axis import Rules, ignore_times, near_clock_change
from jaxcarma.data.labels import Labels
from jaxcarma.data.remarks import Remarks, counted, quoted
from jaxcarma.data.rows import Rows
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError


def first_at_time(times: Times) -> np.ndarray:
    """Which of the sorted times differ from the one before."""
    return np.concatenate([[True], times.points[1:] != times.points[:-1]])


def settle_repeats(rows: Rows, labels: dict[str, Labels], rules: Rules, remarks: Remarks) -> Rows:
    """Sorted rows, in which a time repeats only if the model can have two values there."""
    new, count = first_at_time(rows.times), len(rows.values)
    if new.all():
        return rows
    # An empty row says nothing against a value at the same time.
    observed = ~np.isnan(rows.values)
    has_value = np.logical_or.reduceat(observed, np.flatnonzero(new))[np.cumsum(new) - 1]
    rows = rows.take(observed | (new & ~has_value))
    new = first_at_time(rows.times)
    starts = np.flatnonzero(new)

    differs = rows.values[1:] != rows.values[:-1]
    if rows.yerr is not None:
        differs |= rows.yerr[1:] != rows.yerr[:-1]
    clashes = np.flatnonzero(~new[1:] & differs)
    # Where every repeat is an exact copy, files were joined with an overlap.
    if rules.duplicates is None and len(clashes):
        exact = np.ones(len(new), dtype=bool) if rows.yerr is None else rows.yerr == 0
        if not rules.noise and np.add.reduceat(exact.astype(np.int64), starts).max() > 1:
            raise InputError(_clash_message(rows, clashes, labels, rules))
        _remark_on_kept(rows, clashes, count=len(new) - len(starts), rules=rules, remarks=remarks)
        return rows

    weighted = rules.duplicates == "mean" and rows.yerr is not None
    how = f", keeping the {'error-weighted ' * weighted}{rules.duplicates} value"
    remarks.notes.append(
        f"Merged {counted(count - len(starts), 'row')} into others with the same time"
        f"{how if rules.duplicates else ''}."
    )
    sizes = np.diff(starts, append=len(new))
    if rules.duplicates == "mean":
        return _means(rows, starts, sizes)
    return rows.take(starts + sizes - 1 if rules.duplicates == "last" else starts)


def _means(rows: Rows, starts: np.ndarray, sizes: np.ndarray) -> Rows:
    """Means weighted by 1/yerr². A value without error takes all the weight."""
    merged, weights = rows.take(starts), np.ones(len(rows.values))
    if rows.yerr is not None:
        least = np.minimum.reduceat(rows.yerr, starts)
        np.divide(np.repeat(least, sizes), rows.yerr, out=weights, where=rows.yerr > 0)
        weights **= 2
        merged = merged._replace(yerr=least / np.sqrt(np.add.reduceat(weights, starts)))

    def mean(x: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(weights * x.T, starts, -1) / np.add.reduceat(weights, starts)).T

    regressors = None if rows.regressors is None else mean(rows.regressors)
    return merged._replace(values=mean(rows.values), regressors=regressors)


def _clock_remedy(times: Times, clashes: np.ndarray, rules: Rules) -> str | None:
    if not (times.dated and times.wall is None and near_clock_change(times.points[clashes]).all()):
        return None
    zone = rules.either("give --timezone, such as Europe/Berlin", "use tz_localize")
    return f"If these are local times and the clocks went back, {zone}."


def _remark_on_kept(
    rows: Rows, clashes: np.ndarray, count: int, rules: Rules, remarks: Remarks
) -> None:
    remarks.notes.append(f"Kept {counted(count, 'row')} with the same time as another.")
    if remedy := _clock_remedy(rows.times, clashes, rules):
        time = rows.times.text(int(clashes[0]))
        remarks.warn("clock_change", f"The time {time} comes twice. {remedy}", time=time)


def _clash_message(rows: Rows, clashes: np.ndarray, labels: dict[str, Labels], rules: Rules) -> str:
    values, times, source = rows.values, rows.times, rows.source
    row = int(clashes[0])
    remedy = rules.either(
        "Give --duplicates first, last or mean, or keep them all with --yerr or --noise.",
        "Keep them all with a positive yerr or noise=True, keep one value for each time, or "
        "average them (groupby(level=0).mean() in pandas).",
    )
    apart = [
        (name, column)
        for name, column in labels.items()
        if source is not None
        and np.mean(column.codes[source[clashes]] != column.codes[source[clashes + 1]]) > 0.9
    ]
    if clock := _clock_remedy(times, clashes, rules):
        remedy = f"{clock} Otherwise: {remedy}"
    elif apart:
        name, column = apart[0]
        remedy = (
            f"Such rows differ in {quoted(name)}: choose one series, as with "
            f"{column.option(name, column.commonest())}, or fit each with jaxcarma many --id. "
            f"Otherwise: {remedy}"
        )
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
