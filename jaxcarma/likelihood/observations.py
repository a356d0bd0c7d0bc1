"""A series in standard units: mean zero, variance one, and one time unit between values.

All inference runs in these units, so a change of the user's units can only rescale its result.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.likelihood.filtering import kalman_filter
from jaxcarma.likelihood.filtering.time_blocks import BlockTerms
from jaxcarma.likelihood.filtering.with_columns import KalmanRegression
from jaxcarma.likelihood.regression import Regression
from jaxcarma.likelihood.spectral import fourier
from jaxcarma.process.full_model import Units
from jaxcarma.runtime.arrays import padded_size

_LONGEST_STRETCH = 8.0
"""Intervals that a gap shrinks to when uneven times are laid on a grid for starting values."""
ROUGHEST = 1e7
"""An error of 1e-9 in each value's term changes no posterior."""
_LARGE_ERROR, _FEWEST_PRECISE = 10.0, 7
_USUAL_WINDOW = 1024


@dataclass(frozen=True, eq=False)
class Observations:
    values: Float[np.ndarray, " time"]
    """NaN marks a hole."""
    times: Float[np.ndarray, " time"] | None
    yerr: Float[np.ndarray, " time"] | None
    units: Units
    regression: Regression | None = None
    """If there is one, the values are what its first estimate leaves."""

    @functools.cached_property
    def holes(self) -> int:
        return int(np.isnan(self.values).sum())

    @property
    def n(self) -> int:
        return len(self.values) - self.holes

    @property
    def span(self) -> float:
        return float(len(self.values) if self.times is None else self.times[-1] + 1)

    @functools.cached_property
    def resolution(self) -> float:
        """The 10th percentile of the gaps between different times."""
        if self.times is None:
            return 1.0
        gaps = np.diff(self.times)
        return float(np.quantile(gaps[gaps > 0], 0.1))

    @property
    def features(self) -> frozenset[str]:
        """What a method must accept in order to take this series."""
        present = {
            "holes": self.holes,
            "times": self.times is not None,
            "errors": self.yerr is not None,
        }
        return frozenset(name for name, has in present.items() if has)

    @property
    def irregularity(self) -> str:
        """What keeps the series from a Fourier transform; empty if nothing does."""
        if self.times is not None:
            return "uneven times"
        if self.yerr is not None:
            return "measurement errors"
        return f"{self.holes:,} missing value{'s' * (self.holes > 1)}" if self.holes else ""

    @functools.cached_property
    def fourier(self) -> fourier.Fourier:
        """The transform. For an irregular series it is of an interpolation, and is then good only
        for starting values."""
        return fourier.transform(self._interpolated(), 1.0)

    def _interpolated(self) -> np.ndarray:
        if not self.features:
            return self.values
        used = informative(self.values, self.yerr)
        if self.times is None:
            return np.interp(np.arange(len(used)), np.flatnonzero(used), self.values[used])
        grid = np.arange(max(math.floor(self.grid_times[-1]) + 1, 8))
        return np.interp(grid, self.grid_times[used], self.values[used])

    @functools.cached_property
    def grid_times(self) -> np.ndarray:
        """Uneven times, with long gaps shortened if a grid over them would be huge."""
        assert self.times is not None
        if self.span <= _LONGEST_STRETCH * self.n:
            return self.times
        return np.append(0, np.cumsum(np.minimum(np.diff(self.times), _LONGEST_STRETCH)))

    @functools.cached_property
    def kalman(self) -> kalman_filter.Kalman:
        gaps = 1.0 if self.times is None else kalman_filter.gaps_before(self.times)
        return kalman_filter.build(self.values, gaps, self.yerr, padded=True, roughest=ROUGHEST)

    @functools.cached_property
    def gaussian(self) -> kalman_filter.Kalman | KalmanRegression:
        """The filter's likelihood, with any coefficients integrated out."""
        if (fitted := self.regression) is None:
            return self.kalman
        columns = np.zeros((self.kalman.values.size, fitted.basis.width - 1))
        columns[: len(self.values), : len(fitted.removed)] = fitted.basis.columns.T
        return KalmanRegression(self.kalman, columns, fitted.prior)

    def less(self, u: np.ndarray) -> Observations:
        """With so much more of the regression's columns taken out."""
        assert self.regression is not None
        values = self.values - u @ self.regression.basis.columns
        return replace(self, values=values, regression=self.regression.less(u))

    def blocks(self, model_of: Any, length: int, overlap: int) -> BlockTerms:
        longest = padded_size(length + overlap, _USUAL_WINDOW)
        return BlockTerms(self.kalman, model_of, length, overlap, longest)

    @functools.cached_property
    def leakage(self) -> float:
        return leakage(self.fourier)


def leakage(transform: fourier.Fourier) -> float:
    """The largest excess of the periodogram over a tapered one, in standard errors, among bands
    an octave wide. Tapering removes leakage and little else."""
    plain, tapered = transform.power(), transform.tapered().power()
    firsts = np.append(0, 2 ** np.arange(3, math.log2(len(plain) / 1.5)).astype(int))
    with np.errstate(all="ignore"):
        excess = np.log(np.add.reduceat(plain, firsts) / np.add.reduceat(tapered, firsts))
    return float(np.nan_to_num(excess * np.sqrt(np.diff(firsts, append=len(plain)))).max())


def informative(values: np.ndarray, yerr: np.ndarray | None) -> np.ndarray:
    """True where there is a value whose error is not far above the spread of the best measured."""
    seen = ~np.isnan(values)
    if yerr is None:
        return seen
    small = np.sort(yerr[seen])[min(max(_FEWEST_PRECISE, seen.sum() // 10), seen.sum() - 1)]
    spread = values[seen & (yerr <= _LARGE_ERROR * small)].std()
    return seen & (yerr <= _LARGE_ERROR * max(spread, small)) if spread > 0 else seen


def standardise(
    values: np.ndarray,
    delta: float,
    times: np.ndarray | None = None,
    yerr: np.ndarray | None = None,
) -> Observations:
    with np.errstate(all="ignore"):
        used = values[informative(values, yerr)]
        centre, scale = float(used.mean()), float(used.std())
    if not 1e-100 < scale < 1e100:
        raise InputError(
            f"The series' standard deviation is {scale:g}, too extreme for its square to be held "
            "in a float. Change its units."
        )
    return in_units(values, times, yerr, Units(delta, scale, centre))


def in_units(
    values: np.ndarray, times: np.ndarray | None, yerr: np.ndarray | None, units: Units
) -> Observations:
    return Observations(
        (values - units.centre) / units.scale,
        None if times is None else (times - times[0]) / units.delta,
        None if yerr is None else yerr / units.scale,
        units,
    )
