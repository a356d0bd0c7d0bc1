"""Lévy processes that drive a model. Each has mean zero and unit variance per unit time.

A driver gives either its increments over a step (`GridDriver`) or its jumps (`JumpDriver`). To
add one, subclass either; the command line finds it through ``DRIVERS``. Those in `fitted_drivers`
also have a likelihood.
"""

from __future__ import annotations

import abc
import functools
import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from jaxcarma.checks import finite_number, positive_number
from jaxcarma.errors import InputError


class GridDriver(abc.ABC):
    """Simulated from its exact increments on a grid finer than the sampling."""

    gaussian: ClassVar[bool] = False

    @abc.abstractmethod
    def increments(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        """Independent draws of L(step)."""


class JumpDriver(abc.ABC):
    """Finitely many jumps, ``rate`` of them per unit time, simulated exactly."""

    rate: float

    @abc.abstractmethod
    def jumps(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Independent jump sizes, with mean square (1 - diffusion) / rate."""

    @property
    def drift(self) -> float:
        """The slope between jumps, which cancels their mean."""
        return 0.0

    @property
    def diffusion(self) -> float:
        """The variance per unit time of any Brownian motion between the jumps."""
        return 0.0


Driver = GridDriver | JumpDriver


def _keep_positive(driver: Driver, name: str) -> None:
    object.__setattr__(driver, name, positive_number(name, getattr(driver, name)))


def keep_between(name: str, value: Any, low: float, high: float = math.inf) -> Any:
    """One number, or an array for a batch. A traced value is not checked."""
    # Imported here, because the command line's help lists the drivers and must not wait for JAX.
    from jaxcarma.process.model import as_array, is_traced

    if is_traced(value):
        return value
    array = as_array(name, value) if np.ndim(value) else np.array(finite_number(name, value))
    if (outside := array[(array <= low) | (array >= high)]).size:
        rule = "positive" if high == math.inf else f"above {low:g} and below {high:g}"
        raise InputError(f"{name} must be {rule}, but it is {outside[0]:g}.")
    return array if array.ndim else float(array)


def range_of(parameter: str) -> tuple[float, float]:
    return {"asymmetry": (-1, 1), "share": (0, 1)}.get(parameter, (0, math.inf))


def _keep_in_range(driver: Any) -> None:
    for name in (field.name for field in fields(driver)):
        value = keep_between(name, getattr(driver, name), *range_of(name))
        object.__setattr__(driver, name, value)


@dataclass(frozen=True)
class Brownian(GridDriver):
    """Standard Brownian motion. The simulation is exact."""

    gaussian: ClassVar[bool] = True

    def increments(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        return np.sqrt(step) * rng.standard_normal(size)


@dataclass(frozen=True)
class Gamma(GridDriver):
    """A gamma process less its mean: upward jumps only. L(1) has skewness 2 / sqrt(shape)."""

    shape: float = 1.0

    def __post_init__(self) -> None:
        _keep_positive(self, "shape")

    def increments(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        return (rng.standard_gamma(self.shape * step, size) - self.shape * step) / math.sqrt(
            self.shape
        )


@dataclass(frozen=True)
class TwoSidedPoisson(JumpDriver):
    """Jumps of 1 / sqrt(rate), up or down with equal chance. The simulation is exact."""

    rate: float = 1.0

    def __post_init__(self) -> None:
        _keep_positive(self, "rate")

    def jumps(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.choice([-1.0, 1.0], size) / math.sqrt(self.rate)


@dataclass(frozen=True)
class CompoundPoisson(JumpDriver):
    """Jumps drawn from ``law``, rescaled to unit variance and less their mean. It is exact.

    ``law`` is a SciPy distribution, such as ``scipy.stats.expon()``, which knows its moments; or a
    function ``(rng, size) -> jumps``, whose ``mean`` and ``variance`` must be stated. Without a
    law the jumps are normal, by default with mean zero.
    """

    rate: float = 1.0
    law: Any = None
    mean: float | None = None
    variance: float | None = None

    def __post_init__(self) -> None:
        _keep_positive(self, "rate")
        mean, variance = self._moments
        if variance < 0:
            raise InputError(f"The jumps' variance cannot be negative, but it is {variance:g}.")
        if mean == 0 and variance == 0:
            raise InputError("The jumps' mean and variance are both zero, so nothing would move.")

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        mean, variance = self.mean, self.variance
        if self.law is None:
            mean, variance = 0.0 if mean is None else mean, 1.0 if variance is None else variance
        elif hasattr(self.law, "rvs") or hasattr(self.law, "sample"):
            if mean is not None or variance is not None:
                raise InputError("A SciPy law knows its moments: leave out mean and variance.")
            mean, variance = _scipy_moments(self.law)
        elif not callable(self.law):
            raise InputError(
                "law must be a SciPy distribution or a function (rng, size) -> jumps, but it is "
                f"{self.law!r}."
            )
        elif mean is None or variance is None:
            raise InputError("With a function as the law, state its jumps' mean and variance.")
        variance = finite_number("The jumps' variance", variance)
        return finite_number("The jumps' mean", mean), variance

    def jumps(self, rng: np.random.Generator, size: int) -> np.ndarray:
        mean, variance = self._moments
        if self.law is None:
            drawn = rng.normal(mean, math.sqrt(variance), size)
        elif hasattr(self.law, "rvs"):
            drawn = self.law.rvs(size=size, random_state=rng)
        elif hasattr(self.law, "sample"):
            drawn = self.law.sample(size, rng=rng)
        else:
            drawn = self.law(rng, size)
        drawn = np.asarray(drawn)
        if drawn.shape != (size,) or drawn.dtype.kind not in "biuf" or not np.isfinite(drawn).all():
            raise InputError(
                f"Asked for {size} jumps, the law must return that many finite real numbers, but "
                f"it returned {np.array2string(drawn, threshold=6)}, of shape {drawn.shape}."
            )
        return drawn.astype(float) * self._scale

    @property
    def drift(self) -> float:
        return -self.rate * self._moments[0] * self._scale

    @property
    def _scale(self) -> float:
        mean, variance = self._moments
        return 1 / (math.sqrt(self.rate) * math.hypot(mean, math.sqrt(variance)))


def _scipy_moments(law: Any) -> tuple[float, float]:
    try:
        return float(law.mean()), float(law.var() if hasattr(law, "rvs") else law.variance())
    except (AttributeError, TypeError):
        raise InputError(
            "law must be a distribution of one number with its parameters given, like "
            f"scipy.stats.gamma(2.0), but it is {law!r}."
        ) from None


@dataclass(frozen=True)
class _Subordinated(GridDriver):
    """Brownian motion with drift, on a random clock of mean t and variance t / shape.

    The drift accounts for a share asymmetry^2 of the variance, and gives the skewness its sign.
    """

    shape: float = 1.0
    asymmetry: float = 0.0

    def __post_init__(self) -> None:
        _keep_in_range(self)

    @abc.abstractmethod
    def _clock(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        """How far the clock moves in each step."""

    def increments(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        clock = self._clock(rng, step, size)
        diffusion = np.sqrt((1 - self.asymmetry**2) * clock) * rng.standard_normal(size)
        return self.asymmetry * math.sqrt(self.shape) * (clock - step) + diffusion


@dataclass(frozen=True)
class VarianceGamma(_Subordinated):
    """Brownian motion on a gamma clock. If symmetric, L(1) has excess kurtosis 3 / shape.

    ``asymmetry``, between -1 and 1, skews it: near 1 it becomes `Gamma`.
    """

    def _clock(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        return rng.standard_gamma(self.shape * step, size) / self.shape


@dataclass(frozen=True)
class NormalInverseGaussian(_Subordinated):
    """Brownian motion on an inverse Gaussian clock, with more small jumps than `VarianceGamma`.

    L(1) has skewness 3 a / sqrt(shape) and excess kurtosis 3 (1 + 4 a^2) / shape, where a is the
    ``asymmetry``, between -1 and 1.
    """

    def _clock(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        # Michael, Schucany and Haas's method. The small root is the reciprocal of the large one:
        # its usual formula cancels over a short step.
        half = rng.standard_normal(size) ** 2 / (2 * self.shape * step)
        root = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
        return step * np.where(rng.random(size) * (1 + root) < 1, root, 1 / root)


@dataclass(frozen=True)
class BrownianWithJumps(JumpDriver):
    """Brownian motion plus normal jumps, which carry a ``share`` of the variance. It is exact.

    A jump is sqrt(share / rate) Normal(a, 1 - a^2), where a is the ``asymmetry``.
    """

    rate: float = 1.0
    share: float = 0.5
    asymmetry: float = 0.0

    def __post_init__(self) -> None:
        _keep_in_range(self)

    def jumps(self, rng: np.random.Generator, size: int) -> np.ndarray:
        drawn = rng.normal(self.asymmetry, math.sqrt(1 - self.asymmetry**2), size)
        return math.sqrt(self.share / self.rate) * drawn

    @property
    def drift(self) -> float:
        return -self.asymmetry * math.sqrt(self.share * self.rate)

    @property
    def diffusion(self) -> float:
        return 1 - self.share


DRIVERS: dict[str, type[Driver]] = {
    "brownian": Brownian,
    "gamma": Gamma,
    "two-sided-poisson": TwoSidedPoisson,
    "compound-poisson": CompoundPoisson,
    "variance-gamma": VarianceGamma,
    "normal-inverse-gaussian": NormalInverseGaussian,
    "nig": NormalInverseGaussian,
    "jumps": BrownianWithJumps,
}
