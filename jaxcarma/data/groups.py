"""Whether a column with few levels explains the values.

Slow changes make any two stretches of a series differ, so the tests compare only neighbours in
time: the steps at which the label changes, against the steps at which it does not.
"""

import math
import shlex
from typing import NamedTuple

import numpy as np

from jaxcarma.data import names
from jaxcarma.data.bands import MAX_BANDS
from jaxcarma.data.labels import Labels
from jaxcarma.data.ranks import median, quantile
from jaxcarma.data.remarks import Remarks, listed, printable, quoted
from jaxcarma.data.series import Series
from jaxcarma.errors import Finding

# A table may have a hundred levels in all, and each is tested.
Z_SCORE = 4.5
P_VALUE = 5e-5
LARGE_STEPS = (3.0, 6.0)  # in robust standard deviations
JUMP = 8.0
# Of the sum of squared steps. A minority of the rows that adds less to it changes no fit.
MATERIAL = 0.1
_ENOUGH = 5_000  # steps or runs, past which more add only time
_LIMIT_MARKS = {"<", ">", "<=", ">=", "\u2264", "\u2265"}


class _Steps(NamedTuple):
    """The changes between neighbouring values, and their sizes in robust standard deviations."""

    values: np.ndarray
    change: np.ndarray
    size: np.ndarray
    stretch: np.ndarray  # the gap in typical gaps, and at least 1


def check_labels(
    series: Series, labels: dict[str, Labels], source: np.ndarray, remarks: Remarks
) -> dict[str, np.ndarray]:
    """Warn of each column that explains the values, and return those that vary, as text."""
    seen = ~np.isnan(series.values)
    source, rows = np.where(seen, source, -1), source[seen]
    steps, aligned = None, {}
    for name, column in labels.items():
        observed = Labels(column.codes[rows], column.levels)
        if observed.codes.min() == observed.codes.max():
            continue
        steps = steps or _steps(series)
        aligned[printable(name)] = column.texts(source)
        _warn_of_column(name, observed, steps, remarks)
    return aligned


def check_residuals(series: Series, residuals: np.ndarray) -> list[Finding]:
    """The unused columns that explain a fit's large residuals, if reading has not named them.

    `residuals` are standardised, one for each observed value.
    """
    remarks, squares = Remarks(), np.square(residuals)
    named = {finding.values.get("column") for finding in series.findings}
    for name, texts in series.labels.items():
        levels, codes = np.unique(texts[~np.isnan(series.values)].astype(str), return_inverse=True)
        if name in named or len(levels) < 2:
            continue
        column = Labels(codes, levels.tolist())
        usual = column.commonest()
        rare = codes != usual
        trials = [(rare, "is not", usual, "=")] * bool(rare.mean() < 0.5 and len(levels) > 2)
        trials += [(codes == k, "is", k, "!=") for k in range(len(levels))]
        for rows, verb, level, operator in trials:
            if _holds_the_large(squares, rows):
                two = len(levels) == 2 and level != usual
                option = column.option(name, usual) if two else column.option(name, level, operator)
                message = (
                    f"The residuals are often large where {quoted(name)} {verb} "
                    f"{quoted(column.levels[level])}. If it flags bad values or another "
                    f"instrument, give {option}."
                )
                remarks.warn(
                    "flagged_rows", message, column=name, levels=len(levels), option=option
                )
                break
    return remarks.findings


def _holds_the_large(squares: np.ndarray, rows: np.ndarray) -> bool:
    """Fisher's test of whether large residuals gather in these rows, if that matters."""
    own, others = squares[rows], squares[~rows]
    if own.sum() - len(own) * others.mean() < MATERIAL * squares.sum():
        return False
    # Outliers inflate the fitted variance, so "large" is measured against the other rows.
    variance = quantile(others, 0.75) / 1.15**2
    for least in variance * np.square(LARGE_STEPS):
        hits, other_hits = (int(np.count_nonzero(part > least)) for part in (own, others))
        oftener = hits * len(others) > 3 * len(own) * other_hits
        if oftener and _fisher(hits, len(own), other_hits, len(others)) < P_VALUE:
            return True
    return False


def _steps(series: Series) -> _Steps:
    offsets, values, yerr = series.observed()
    change, gaps = np.diff(values), np.diff(offsets)
    stride = 1 + len(gaps) // _ENOUGH
    typical = max(median(gaps[::stride]), series.delta)
    stretch = np.maximum(gaps / typical, 1.0)
    size = np.abs(change)
    if yerr is not None and (usual := median(yerr[::stride])) > 0:
        # A flag on rows whose errors already tell of their scatter does no harm.
        size = size / np.maximum(np.hypot(yerr[1:], yerr[:-1]) / (math.sqrt(2) * usual), 1.0)
    scale = quantile(size[::stride], 0.75) / 1.15 or size.mean() or 1.0
    return _Steps(values, change, size / scale, stretch)


def _warn_of_column(name: str, column: Labels, steps: _Steps, remarks: Remarks) -> None:
    counts = np.bincount(column.codes, minlength=len(column.levels))
    present = [column.levels[level] for level in np.argsort(-counts, kind="stable")]
    present = present[: np.count_nonzero(counts)]
    option = column.option(name, column.commonest())
    values = {"column": printable(name), "levels": len(present)}
    switches = np.flatnonzero(column.codes[1:] != column.codes[:-1])
    mostly_one = counts.max() > counts.sum() / 2

    if set(present) - {""} <= _LIMIT_MARKS:
        option = f"--where {quoted(name + '=')}"
        message = (
            f"{quoted(name)} marks some rows as limits, but they are read as measurements. "
            f"To leave them out, give {option}."
        )
        remarks.warn("limits_kept", message, **values, option=option)
    elif (
        _is_offset(column, switches, steps)
        or _is_interleaved(column, steps)
        or _is_one_jump(switches, steps)
        or _is_block_offset(column, switches, steps)
    ):
        message = (
            f"The values differ with {quoted(name)} ({listed(present, 5)}), but all rows are read "
            f"as one series. {_remedies(name, len(present), option)}"
        )
        remarks.warn("pooled_groups", message, **values, option=option)
    elif (level := _outlying_level(column, switches, steps)) is not None or (
        mostly_one and len(present) > 2 and _are_others_outlying(column, steps)
    ):
        which = f"not {quoted(present[0])}" if level is None else quoted(column.levels[level])
        option = option if mostly_one or level is None else column.option(name, level, "!=")
        message = (
            f"The rows where {quoted(name)} is {which} often lie far from their neighbours. If it "
            f"flags bad values, give {option}."
        )
        remarks.warn("flagged_rows", message, **values, option=option)
    elif names.is_group(name):
        warn_of_named_group(name, len(present), option, remarks)


def _remedies(name: str, levels: int, option: str) -> str:
    together = f"Fit them together with --band {shlex.quote(printable(name))}; or choose"
    return (
        f"{together if levels <= MAX_BANDS else 'Choose'} one, as with {option}; or fit each alone "
        "with jaxcarma many --id."
    )


def warn_of_named_group(name: str, levels: int, option: str, remarks: Remarks) -> None:
    """A column called band or station names several series, whatever their values."""
    remarks.warn(
        "pooled_groups",
        f"{quoted(name)} has {levels:,} different values, but their rows are read as one series. "
        f"{_remedies(name, levels, option)}",
        column=printable(name),
        levels=levels,
        option=option,
    )


def _is_offset(column: Labels, switches: np.ndarray, steps: _Steps) -> bool:
    """A t-test of whether the runs of one level stand above, or below, both their neighbours."""
    switches = switches[:_ENOUGH]
    if len(switches) < 5:
        return False
    level = column.codes[switches[1:]]
    height = (steps.change[switches[:-1]] - steps.change[switches[1:]]) / 2
    within = np.delete(steps.change[: switches[-1] + 1], switches)[:_ENOUGH]
    usual = math.sqrt(within @ within / len(within)) if len(within) >= 5 else 0.0
    rows, runs = np.bincount(column.codes), np.bincount(level)
    # A significant offset that is small beside the usual step changes no fit.
    notable = np.abs(np.bincount(level, height)) > runs * usual / 2
    for one in np.flatnonzero(notable & (runs >= 4)):
        heights = height[level == one]
        mean, spread = abs(heights.mean()), max(heights.std(ddof=1), usual / 2)
        if mean <= spread / 2:
            continue
        freedom = len(heights) - 1
        t_squared = len(heights) * (mean / max(spread, 1e-9 * mean)) ** 2
        if (freedom - 0.5) * math.log1p(t_squared / freedom) < Z_SCORE**2:
            continue
        rare, total = rows.max() > 0.7 * rows.sum(), np.sum(steps.change[: switches[-1]] ** 2)
        if rare and 2 * len(heights) * mean**2 < MATERIAL * total:
            continue
        if mean > 3 * usual or _overlaps(column.codes == one, steps.values):
            return True
    return False


def _is_block_offset(column: Labels, switches: np.ndarray, steps: _Steps) -> bool:
    """With too few runs for a t-test: whether a level always begins and ends with a large step."""
    if not 3 <= len(switches) <= min(30, len(steps.change) // 5):
        return False
    change = steps.change / np.sqrt(steps.stretch)
    usual = math.sqrt(np.mean(np.delete(change, switches) ** 2))
    before, after = column.codes[switches], column.codes[switches + 1]
    for one in np.unique(after):
        rises = np.append(change[switches[after == one]], -change[switches[before == one]])
        rows = column.codes == one
        if len(rises) < 3 or min(rows.sum(), (~rows).sum()) < 2 * len(rises):
            continue
        rises *= np.sign(rises[0])
        large = median(rises) > 1.5 * usual and rises.sum() > Z_SCORE * usual * len(rises) ** 0.5
        least = rises.min()
        if large and least > 0 and (least > 3 * usual or _overlaps(rows, steps.values)):
            return True
    return False


def _overlaps(rows: np.ndarray, values: np.ndarray) -> bool:
    """Classes made from the values, such as "high" and "low", only meet at a threshold."""
    own, others = values[rows], values[~rows]
    return bool(((others > own.min()) & (others < own.max())).any())


def _is_interleaved(column: Labels, steps: _Steps) -> bool:
    """A sign test of whether values resemble the last of their level more than the last of all."""
    codes, values = column.codes[:_ENOUGH], steps.values[:_ENOUGH]
    order = np.argsort(codes, kind="stable")
    earlier, later = order[:-1], order[1:]
    apart = (codes[earlier] == codes[later]) & (later - earlier > 1)
    earlier, later = earlier[apart], later[apart]
    own, other = np.abs(values[later] - values[earlier]), np.abs(steps.change[later - 1])
    wins, losses = np.count_nonzero(own < other), np.count_nonzero(own > other)
    return bool(
        wins - losses > Z_SCORE * math.sqrt(wins + losses) and other.mean() > 3 * own.mean()
    )


def _is_one_jump(switches: np.ndarray, steps: _Steps) -> bool:
    """Whether by far the largest step comes where one instrument follows another."""
    if len(switches) > 4 or len(steps.size) < 30:
        return False
    size = steps.size / steps.stretch
    jump, others = size[switches].max(), np.delete(size, switches)
    return bool(jump > JUMP and jump > 2.5 * others.max())


def _outlying_level(column: Labels, switches: np.ndarray, steps: _Steps) -> int | None:
    """Fisher's test of whether a level's runs begin or end with a large step unusually often."""
    if len(switches) < 4:
        return None
    squares = steps.size**2 / steps.stretch
    level, before, after = column.codes[switches[1:]], squares[switches[:-1]], squares[switches[1:]]
    runs, rows = np.bincount(level), np.bincount(column.codes)
    excess = np.bincount(level, before + after - 2) / squares.sum()
    # A bad row's steps are its neighbours' too, so the level with the most for each run is first.
    for one in sorted(np.flatnonzero(excess > MATERIAL), key=lambda k: -excess[k] / runs[k]):
        own, tries = level == one, int(runs[one])
        # A run has two steps, so the other steps count in pairs.
        pairs = len(squares) // 2 - tries
        for least in np.square(LARGE_STEPS) if pairs > 0 and rows[one] < rows.max() else ():
            first, last = before[own] > least, after[own] > least
            hits = int(np.count_nonzero(first | last))
            others = min(int(np.count_nonzero(squares > least) - first.sum() - last.sum()), pairs)
            if hits * pairs > 3 * tries * others and _fisher(hits, tries, others, pairs) < P_VALUE:
                return int(one)
    return None


def _are_others_outlying(column: Labels, steps: _Steps) -> bool:
    """Sums of quality bits have many levels, each too rare to be judged alone."""
    rare = (column.codes != column.commonest()).astype(np.int64)
    switches = np.flatnonzero(rare[1:] != rare[:-1])
    return _outlying_level(Labels(rare, ["usual", "rare"]), switches, steps) is not None


def _fisher(hits: int, tries: int, other_hits: int, other_tries: int) -> float:
    """The chance of so many hits or more, if both groups have the same rate."""

    def log_choose(n: int, k: int) -> float:
        return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)

    total = hits + other_hits
    every = log_choose(tries + other_tries, total)
    return sum(
        math.exp(log_choose(tries, k) + log_choose(other_tries, total - k) - every)
        for k in range(hits, min(tries, total, hits + 50) + 1)
    )
