"""Lévy processes that drive a simulation. Each has mean zero and unit variance per unit time.

A driver gives either its increments over a step (`GridDriver`) or its jumps (`JumpDriver`). To
add one, subclass either; the command line finds it through ``DRIVERS``.
"""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxcarma.checks import positive_number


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
        """Independent jump sizes, with mean square 1 / rate."""

    @property
    def drift(self) -> float:
        """The slope between jumps, which cancels their mean."""
        return 0.0


Driver = GridDriver | JumpDriver


@dataclass(frozen=True)
class Brownian(GridDriver):
    """Standard Brownian motion. The simulation is exact."""

    gaussian: ClassVar[bool] = True

    def increments(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        return math.sqrt(step) * rng.standard_normal(size)


@dataclass(frozen=True)
class Gamma(GridDriver):
    """A gamma process less its mean: upward jumps only. L(1) has skewness 2 / sqrt(shape)."""

    shape: float = 1.0

    def __post_init__(self) -> None:
        positive_number("shape", self.shape)

    def increments(self, rng: np.random.Generator, step: float, size: tuple) -> np.ndarray:
        return (rng.standard_gamma(self.shape * step, size) - self.shape * step) / math.sqrt(
            self.shape
        )


@dataclass(frozen=True)
class TwoSidedPoisson(JumpDriver):
    """Jumps of 1 / sqrt(rate), up or down with equal chance. The simulation is exact."""

    rate: float = 1.0

    def __post_init__(self) -> None:
        positive_number("rate", self.rate)

    def jumps(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.choice([-1.0, 1.0], size) / math.sqrt(self.rate)


DRIVERS: dict[str, type[Driver]] = {
    "brownian": Brownian,
    "gamma": Gamma,
    "two-sided-poisson": TwoSidedPoisson,
}
