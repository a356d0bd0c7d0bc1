"""Lévy processes for `jaxcarma.simulate`. Each has mean zero and unit variance per unit time."""

from jaxcarma.process.drivers import (
    Brownian,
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
    "CompoundPoisson",
    "Gamma",
    "GridDriver",
    "JumpDriver",
    "NormalInverseGaussian",
    "TwoSidedPoisson",
    "VarianceGamma",
]
