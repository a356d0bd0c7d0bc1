"""Lévy processes that drive a model. Each has mean zero and unit variance per unit time."""

from jaxcarma.process import fitted_drivers as _pytrees  # noqa: F401
from jaxcarma.process.drivers import (
    Brownian,
    BrownianWithJumps,
    CompoundPoisson,
    Gamma,
    GridDriver,
    JumpDriver,
    NormalInverseGaussian,
    TwoSidedPoisson,
    VarianceGamma,
)

__all__ = [
    "Brownian",
    "BrownianWithJumps",
    "CompoundPoisson",
    "Gamma",
    "GridDriver",
    "JumpDriver",
    "NormalInverseGaussian",
    "TwoSidedPoisson",
    "VarianceGamma",
]
