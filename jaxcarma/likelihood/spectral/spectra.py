"""Ways to get a periodogram ordinate's expectation from a model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.errors import InputError
from jaxcarma.process import polynomials, transfer
from jaxcarma.process.aliasing import aliasing_sum, check_truncation
from jaxcarma.process.model import CARMA, on_device, sample_model
from jaxcarma.runtime.pytree import pytree, static


class Spectrum(Protocol):
    """Work is split three ways: once for a series, once for a model, and for each frequency."""

    @property
    def cost(self) -> int:
        """Of one frequency, relative to the closed form."""

    def abscissa(self, omega: np.ndarray) -> np.ndarray:
        """The frequencies, in the form that ``at`` takes them."""

    def at(self, model: Any) -> Callable[[Array], Array]:
        """The model's spectrum, as a function of the abscissa."""


@pytree
class ClosedForm:
    """The exact aliased spectrum of a CARMA model."""

    delta: float

    cost = 1

    def abscissa(self, omega: np.ndarray) -> np.ndarray:
        return transfer.chord(omega * self.delta)

    def at(self, model: Any) -> Any:
        if not isinstance(model, CARMA):
            raise InputError(
                f"Expected a jaxcarma.CARMA model, but got {type(model).__name__}. Only CARMA has "
                "a closed-form aliased spectrum: for a spectral density of your own, give K."
            )
        numerator, determinant = sample_model(on_device(model), self.delta).spectrum
        return transfer.Rational(numerator * (self.delta / (2 * math.pi)), determinant)


@pytree
class Truncated:
    """The sum over |j| <= K, of a CARMA model or of any function from frequency to density."""

    delta: float
    K: int = static()

    @property
    def cost(self) -> int:
        return 1 + self.K // 2

    def abscissa(self, omega: np.ndarray) -> np.ndarray:
        return omega

    def at(self, model: Any) -> Callable[[Array], Array]:
        if not isinstance(model, CARMA):
            return lambda omega: aliasing_sum(model, omega, self.delta, self.K)
        # The formula has a value for any coefficients, but only stationary ones have a spectrum.
        guard = jnp.where(polynomials.is_stable(model.alpha), 0.0, jnp.nan)
        return lambda omega: model.aliased_spectrum(omega, self.delta, self.K) + guard


def aliased(delta: float, K: int | None) -> Spectrum:
    return ClosedForm(delta) if K is None else Truncated(delta, check_truncation(K))
