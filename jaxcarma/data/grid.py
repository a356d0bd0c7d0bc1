"""Whether increasing times lie on a regular grid, and on which."""

from dataclasses import dataclass

import numpy as np

from jaxcarma.data.ranks import quantile

# Shares of one interval. A stationary model sees only lags, so the gaps carry the tight bound.
JITTER = 0.05  # of a gap from a whole number of intervals
WANDER = 0.1  # of a time from its grid point
DRIFT = 1e-3  # of a gap's own length, below which the times may wander any distance


@dataclass(frozen=True)
class Grid:
    """Time i is `index[i] * step`, to within `error` steps; `error` is 0 for an exact grid."""

    index: np.ndarray
    step: float
    error: float


def find_grid(offsets: np.ndarray, precision: float = 0.0) -> Grid | None:
    """The grid that `offsets` lie on, apart from rounding or slight drift, or None.

    `offsets` increase strictly from 0, and `precision` is their floating-point error.
    Nothing is allocated for the grid's empty points, however many there are.
    """
    gaps = np.diff(offsets)
    precision = max(precision, float(np.spacing(offsets[-1])))
    # Where most points are holes, the median gap is several steps. The smallest gap is no guess:
    # one row between two others would halve the step.
    for guess in dict.fromkeys(quantile(gaps, share) for share in (0.5, 0.1)):
        if offsets[-1] < guess * 2**52 and (grid := _fit(offsets, gaps, guess, precision)):
            return grid
    return None


def _fit(offsets: np.ndarray, gaps: np.ndarray, guess: float, precision: float) -> Grid | None:
    # The mean of the single steps is accurate enough to count the steps in a long gap.
    single = gaps[np.abs(gaps - guess) < 0.4 * guess].mean()
    counts = np.rint(gaps / single)
    if counts.min() < 1:
        return None
    index = np.concatenate([[0.0], np.cumsum(counts)])
    step = offsets[-1] / index[-1]
    wander = np.abs(offsets - index * step).max()
    exact = wander <= min(4 * precision, JITTER * step)
    if not exact:
        jitter = np.abs(gaps - counts * step) / step
        slight = jitter.max() <= JITTER and (
            wander <= WANDER * step or (jitter / counts).max() <= DRIFT
        )
        if not (slight or _is_rounding(offsets, step, wander, precision)):
            return None
    error = 0.0 if exact else float(wander / step)
    return Grid(index.astype(np.int64), _tidy(step, 2 * (wander + precision) / index[-1]), error)


def _is_rounding(offsets: np.ndarray, step: float, wander: float, precision: float) -> bool:
    """Whether too few printed decimals explain the errors, as in months given as 1990.08."""
    last_digit = 10.0 ** np.floor(np.log10(step / 4))
    if wander > last_digit * (1 + 1e-6):
        return False
    # Rounding does not disturb a grid whose step is a whole number of last digits.
    digits = step / last_digit
    if abs(digits - round(digits)) * offsets[-1] / step < 2:
        return False
    scaled = offsets / last_digit
    return bool(np.abs(scaled - np.rint(scaled)).max() <= 1e-6 + 4 * precision / last_digit)


def _tidy(step: float, uncertainty: float) -> float:
    """The simplest number that the times cannot tell from `step`: 0.1, 60, 1/24."""
    for digits in range(1, 7):
        plain, fraction = float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")
        # Where both fit, the times were rounded, which 1/12 explains and 0.083 does not.
        rounded = step < 1 and uncertainty > 1e-9 * step
        for simple in (fraction, plain) if rounded else (plain, fraction):
            if abs(simple - step) <= uncertainty:
                return simple
    return float(step)
