"""Lévy processes for `jaxcarma.simulate`. Each has mean zero and unit variance per unit time."""

from jaxcarma.process.drivers import Brownian, Gamma, TwoSidedPoisson

__all__ = ["Brownian", "Gamma", "TwoSidedPoisson"]
