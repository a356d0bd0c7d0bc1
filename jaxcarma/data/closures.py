"""A market's closures: which gaps they are, and the clock that leaves them out."""

import math
from collections.abc import Sequence

import numpy as np

# A gap is a closure, however rare, if more than LONG intervals are absent, or if at least
# FEW intervals and LONG_SECONDS are.
LONG = 60
FEW = 5
LONG_SECONDS = 6 * 3600

Closures = Sequence[Sequence[float]]


def find_closures(steps: np.ndarray, seconds: float | None) -> np.ndarray:
    """Which gaps, each of `steps` intervals, are long or recur. `seconds` is one interval."""
    closed = np.zeros(len(steps), dtype=bool)
    gaps = np.flatnonzero(steps > 1)
    if not len(gaps):
        return closed
    absent, reopens = steps[gaps] - 1, gaps + 1 + np.cumsum(steps[gaps] - 1)
    found = absent > LONG
    periods = {_usual_spacing(absent, reopens)}
    if seconds:
        found |= (absent >= FEW) & (absent * seconds >= LONG_SECONDS)
        periods |= {round(days * 86400 / seconds) for days in (1, 7)}
    for period in periods - {0, 1, 2}:
        found |= _recurring(absent, reopens, period, len(steps))
    closed[gaps] = found
    return closed


def _usual_spacing(absent: np.ndarray, reopens: np.ndarray) -> int:
    """The period to try where the calendar is unknown: that of the commonest long gaps."""
    lengths, counts = np.unique(absent, return_counts=True)
    usual = lengths[(lengths * counts * (counts > 2)).argmax()]
    spacings, counts = np.unique(np.diff(reopens[absent == usual]), return_counts=True)
    return int(spacings[counts.argmax()]) if len(counts) and counts.max() > 1 else 0


def _recurring(absent: np.ndarray, reopens: np.ndarray, period: int, rows: int) -> np.ndarray:
    """The gaps that cover a part of the period in which gaps are too common to be chance."""
    found = np.zeros(len(absent), dtype=bool)
    cycles = min(reopens[-1] - reopens[0], 2 * rows * period) / period + 1
    short = absent < period
    kinds, counts = np.unique(
        absent[short] * float(period) + reopens[short] % period, return_counts=True
    )
    common = counts >= max(2, cycles / 5)
    for kind, count in zip(kinds[common], counts[common], strict=True):
        length, phase = divmod(int(kind), period)
        # A thin market has gaps of this length at every time of day.
        expected = cycles * (np.count_nonzero(absent == length) - count + 1) / rows
        log_chance = count * math.log(expected) - math.lgamma(count + 1) + math.log(period)
        if log_chance < math.log(1e-4) or (count >= 0.7 * cycles and log_chance < math.log(1e-2)):
            middle = phase - (length + 1) // 2
            found |= (reopens - 1 - middle) % period < absent
    return found


def with_closures(times: np.ndarray, closures: Closures, delta: float) -> np.ndarray:
    """Times on the clock that stops at closures, as time elapsed in all."""
    if not len(closures):
        return times
    reopens, lengths = np.asarray(closures, dtype=np.float64).T
    passed = np.searchsorted(reopens - 1e-6 * delta, times, side="right")
    return times + np.append(0.0, np.cumsum(lengths))[passed]


def without_closures(elapsed: np.ndarray, closures: Closures, delta: float) -> np.ndarray:
    """The inverse of `with_closures`. A time within a closure becomes that of the next value."""
    if not len(closures):
        return elapsed
    reopens, lengths = np.asarray(closures, dtype=np.float64).T
    total = np.cumsum(lengths)
    passed = np.searchsorted(reopens + total - 1e-6 * delta, elapsed, side="right")
    return np.minimum(elapsed - np.append(0.0, total)[passed], np.append(reopens, np.inf)[passed])
