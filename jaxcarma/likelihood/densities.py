"""Each likelihood as a normalised density of a traced series, so that all share one scale.

A density takes a model of mean zero, the series less its mean, the gaps and the measurement
errors. Time is counted in sampling intervals.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jax import Array

from jaxcarma.likelihood.filtering import kalman_filter
from jaxcarma.likelihood.spectral import circulant
from jaxcarma.likelihood.spectral.expected_periodogram import ExpectedPeriodogram
from jaxcarma.likelihood.spectral.fourier import transform
from jaxcarma.likelihood.spectral.frequency_sum import Ordinates, Whittle
from jaxcarma.likelihood.spectral.spectra import ClosedForm, Spectrum
from jaxcarma.process.model import CARMA


def kalman(model: CARMA, y: Array, gaps: Any, yerr: Any) -> Array:
    return kalman_filter.build(y, 1.0 if gaps is None else gaps, yerr)(model)


def exact(model: CARMA, y: Array, *_: Any) -> Array:
    return circulant.exact(y, 1.0)(model)


def _independent_coefficients(spectrum: Spectrum, model: CARMA, y: Array) -> Array:
    """The density of a series whose N Fourier coefficients are independent.

    It is the Whittle sum with its constant and with the two real coefficients that it leaves
    out. One of them, at frequency zero, is all that the series says of its mean.
    """
    fourier, n = transform(y, 1.0), len(y)
    k = np.arange(n // 2 + 1)
    share = np.where((k == 0) | (2 * k == n), 0.5, 1.0)
    J = fourier.coefficients + (k == 0) * math.sqrt(n) * fourier.centre
    power = share * (J.real**2 + J.imag**2) / (2 * math.pi)
    ordinates = Ordinates(spectrum.abscissa(fourier.omega(k)), share, power)
    return Whittle(spectrum, ordinates)(model) - n * math.log(2 * math.pi)


def whittle(model: CARMA, y: Array, *_: Any) -> Array:
    return _independent_coefficients(ClosedForm(1.0), model, y)


def debiased(model: CARMA, y: Array, *_: Any) -> Array:
    return _independent_coefficients(ExpectedPeriodogram(1.0, float(len(y))), model, y)
