"""The discrete Fourier transform and the periodogram."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxcarma.likelihood.inputs import complete_series
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray


class Fourier(NamedTuple):
    """A complete series in the frequency domain."""

    coefficients: Complex[AnyArray, " frequency"]
    """J_k = sum of (y_s - centre) e^(-2 pi i k s / n) / sqrt(n), for k = 0 ... n // 2."""
    centre: Float[AnyArray, ""]
    n: int
    delta: float

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of frequencies strictly between zero and the Nyquist frequency."""
        return (self.n - 1) // 2

    @property
    def interior(self) -> Any:
        return self.coefficients[1 : self.count + 1]

    def omega(self, k: Any = None) -> np.ndarray:
        k = np.arange(1, self.count + 1) if k is None else k
        return 2 * math.pi / (self.n * self.delta) * k

    def power(self) -> Any:
        return self.delta / (2 * math.pi) * (self.interior.real**2 + self.interior.imag**2)

    def tapered(self) -> Fourier:
        """The transform under a Hann window, which leaks very little."""
        beyond = self.coefficients[self.n - len(self.coefficients)].conj()
        padded = np.concatenate([[self.coefficients[1].conj()], self.coefficients, [beyond]])
        windowed = padded[1:-1] / 2 - (padded[:-2] + padded[2:]) / 4
        return self._replace(coefficients=windowed / math.sqrt(3 / 8))


def transform(y: Any, delta: Any) -> Fourier:
    y, delta = complete_series(y, delta)
    # Removing the mean first keeps its rounding error out of the other frequencies.
    centre = y.mean()
    return Fourier(namespace(y).fft.rfft(y - centre, norm="ortho"), centre, len(y), delta)


def periodogram(y: Any, delta: float = 1.0) -> tuple[np.ndarray, Any]:
    """The frequencies omega_k = 2 pi k / (N delta), k = 1 ... (N - 1) // 2, and the periodogram.

    I(omega_k) = delta / (2 pi N) |sum of y_s e^(-i omega_k s delta)|^2, whose expectation is close
    to the aliased spectrum.
    """
    fourier = transform(y, delta)
    return fourier.omega(), fourier.power()
