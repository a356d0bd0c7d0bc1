"""Several bands in standard units: each with a variance of one, and on one clock."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcarma.likelihood.filtering import layout
from jaxcarma.likelihood.filtering.band_blocks import BandBlocks, window_length
from jaxcarma.likelihood.filtering.multiband import Multiband, MultibandRegression
from jaxcarma.likelihood.observations import ROUGHEST
from jaxcarma.likelihood.regression import Regression
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import pad, padded_size

_SHORTEST_PADDED, _SHORTEST_WINDOW = 256, 256


def padded(
    times: np.ndarray, values: np.ndarray, yerr: np.ndarray, band: np.ndarray, lagged: bool
) -> Multiband:
    """Bands of nearby lengths have the same shapes. Without lags, the times must be in order."""
    size = padded_size(len(times), _SHORTEST_PADDED)
    return Multiband(
        pad(times, size, times.max()),
        pad(values, size, np.nan),
        pad(yerr**2, size),
        pad(band.astype(np.int32), size),
        count=len(times),
        lagged=lagged,
        bands=int(band.max()) + 1,
        options=layout.Options(backend.tuning().parallel, ROUGHEST),
    )


@dataclass(frozen=True, eq=False)
class BandObservations:
    """All the bands' values in one list. Without lags it is in time order."""

    times: Float[np.ndarray, " time"]
    values: Float[np.ndarray, " time"]
    """What a first estimate of the regression leaves."""
    yerr: Float[np.ndarray, " time"]
    band: Int[np.ndarray, " time"]
    regression: Regression
    """It has each band's mean, and then that band's other coefficients."""
    lagged: bool

    irregularity = "several bands"

    @property
    def n(self) -> int:
        return len(self.values)

    @functools.cached_property
    def kalman(self) -> Multiband:
        return padded(self.times, self.values, self.yerr, self.band, self.lagged)

    @functools.cached_property
    def gaussian(self) -> MultibandRegression:
        """With the coefficients integrated out."""
        columns = pad(self.regression.basis.columns.T, len(self.kalman.values), axis=0)
        return MultibandRegression(replace(self.kalman, columns=columns), self.regression.prior)

    def only(self, bands: list[int]) -> MultibandRegression:
        """The same compiled code, with the other bands' values missing."""
        data = self.gaussian.series
        values = np.where(np.isin(data.band, bands), data.values, np.nan)
        return replace(self.gaussian, series=replace(data, values=values))

    def less(self, u: np.ndarray) -> BandObservations:
        """With so much more of the regression's columns taken out."""
        values = self.values - u @ self.regression.basis.columns
        return replace(self, values=values, regression=self.regression.less(u))

    def take(self, rows: np.ndarray) -> BandObservations:
        basis = replace(self.regression.basis, columns=self.regression.basis.columns[:, rows])
        arrays = (x[rows] for x in (self.times, self.values, self.yerr, self.band))
        return BandObservations(*arrays, replace(self.regression, basis=basis), self.lagged)  # type: ignore[call-arg]

    def in_order(self, lag: np.ndarray) -> BandObservations:
        return self.take(np.argsort(self.times - lag[self.band], kind="stable"))

    def blocks(self, model_of: Any, length: int, overlap: int) -> BandBlocks:
        longest = padded_size(window_length(length, overlap, self.lagged), _SHORTEST_WINDOW)
        return BandBlocks(self.kalman, model_of, length, overlap, longest)
