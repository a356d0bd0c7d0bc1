"""The Fourier transform of values at any times, on an even grid of frequencies."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

LARGEST_GRID = 2**22


class Transform(NamedTuple):
    omega: Float[np.ndarray, " frequency"]
    """From zero."""
    sums: Complex[np.ndarray, " frequency"]
    """Of values times e^(-i omega t), over the square root of their number."""
    span: float
    """Of the times that were used. Peaks are about 2 pi / span wide."""

    def power(self) -> Float[np.ndarray, " frequency"]:
        """Its mean is the variance, if the values are white."""
        return self.sums.real**2 + self.sums.imag**2


def densest(times: np.ndarray, span: float) -> slice:
    """The stretch of at most ``span`` that holds the most times."""
    if times[-1] - times[0] <= span:
        return slice(None)
    ends = np.searchsorted(times, times + span, side="right")
    first = int(np.argmax(ends - np.arange(len(times))))
    return slice(first, int(ends[first]))


def _size(least: float) -> int:
    """The FFT is quick at these lengths."""
    return min(k << max(math.ceil(math.log2(least / k)), 0) for k in (4, 5, 6))


def on_a_grid(values: np.ndarray, oversampling: int) -> Transform:
    """For values one time unit apart. NaN is a hole."""
    seen = np.count_nonzero(~np.isnan(values))
    size = _size(max(min(oversampling * len(values), LARGEST_GRID), len(values)))
    sums = np.fft.rfft(np.nan_to_num(values), size) / math.sqrt(seen)
    return Transform(2 * math.pi / size * np.arange(len(sums)), sums, len(values))


def at_times(times: np.ndarray, values: np.ndarray, highest: float, oversampling: int) -> Transform:
    """Up to the frequency ``highest``, to about 1%, from as long a stretch as the grid can hold.

    Each value is spread over a fine grid by a cubic B-spline, whose transform is then divided out.
    """
    step = math.pi / (2 * highest)
    used = densest(times, step * LARGEST_GRID / oversampling)
    times, values = times[used] - times[used][0], values[used]
    size = _size(max(oversampling * times[-1] / step, 16))
    cell, u = np.divmod(times / step, 1)
    weights = (
        np.array([(1 - u) ** 3, 4 - 6 * u**2 + 3 * u**3, 1 + 3 * u * (1 + u - u**2), u**3]) / 6
    )
    cells = (cell.astype(int) + np.arange(-1, 3)[:, None]) % size
    k = np.arange(size // 4 + 1)
    sums = np.fft.rfft(np.bincount(cells.ravel(), (weights * values).ravel(), size))[k]
    sums /= np.sinc(k / size) ** 4 * math.sqrt(len(values))
    return Transform(2 * math.pi / (size * step) * k, sums, max(float(times[-1]), step))
