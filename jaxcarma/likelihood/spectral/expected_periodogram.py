"""The debiased Whittle likelihood, with the expected periodogram in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcarma.likelihood.spectral import frequency_sum
from jaxcarma.likelihood.spectral.fourier import transform
from jaxcarma.process import transfer
from jaxcarma.process.model import CARMA, on_device, sample_model
from jaxcarma.process.polynomials import horner
from jaxcarma.runtime.backend import require_float64
from jaxcarma.runtime.pytree import pytree


@pytree
class ExpectedPeriodogram:
    """E[I] at the Fourier frequencies of ``n`` values.

    The autocovariance is b'F^t b, so the sum over lags is a geometric series. With z = e^(i omega)
    and R = (z I - F)^(-1), it comes to c - (2/n) Re(z b' R F (I - F^n) R b).
    """

    delta: float
    n: float

    cost = 1

    def abscissa(self, omega: np.ndarray) -> np.ndarray:
        return transfer.chord(omega * self.delta)

    def at(self, model: Any) -> Callable[[Array], Array]:
        sampled = sample_model(on_device(model), self.delta, self.n)
        b, (numerator, determinant) = sampled.observation, sampled.spectrum
        ends = sampled.forgetting + sampled.change @ sampled.forgetting
        products = (b @ sampled.adjugate) @ ends @ (sampled.adjugate @ b).T
        p = len(b)
        powers = np.add.outer(np.arange(p), np.arange(p))
        times_z = np.isin(np.arange(2 * p)[:, None, None] - powers, (0, 1))
        leak = (times_z * products).sum(axis=(1, 2)) * (2 / self.n)

        def expectation(u: Array) -> Array:
            sine2 = u - u * u / 4
            x, y = transfer.reduce_on_circle(determinant, u)
            real, imaginary = transfer.reduce_on_circle(leak, u)
            inverse = 1 / (x * x + y * y * sine2)
            # The real part of leak(s) / determinant(s)^2, times |determinant(s)|^2.
            turned = (real * (x * x - y * y * sine2) + 2 * imaginary * x * y * sine2) * inverse
            return self.delta / (2 * math.pi) * (horner(numerator, u) - turned) * inverse

        return expectation


def debiased(y: Any, delta: float, *, near: CARMA | None = None) -> frequency_sum.Whittle:
    """The Whittle log-likelihood with the periodogram's exact expectation in place of f.

    It removes the bias from leakage, but ignores the dependence that leakage causes, so on smooth
    series its intervals are too narrow: `exact` has neither fault. With ``near``, the sum is taken
    on quadrature nodes placed around that model's peaks.
    """
    require_float64()
    fourier = transform(y, delta)
    return frequency_sum.build(fourier, ExpectedPeriodogram(fourier.delta, float(fourier.n)), near)
