"""Bayesian inference for Lévy-driven CARMA models on long series."""

from jaxcarma import drivers, likelihood
from jaxcarma._version import __version__
from jaxcarma.errors import InputError, JaxcarmaWarning
from jaxcarma.fit import fit, read_series, select_order
from jaxcarma.inference.kernel import pseudo_marginal
from jaxcarma.likelihood.fourier import periodogram
from jaxcarma.process.model import CARMA
from jaxcarma.process.simulation import simulate
from jaxcarma.report.posterior import Posterior, load

__all__ = [
    "CARMA",
    "InputError",
    "JaxcarmaWarning",
    "__version__",
    "drivers",
    "likelihood",
    "periodogram",
    "pseudo_marginal",
    "simulate",
    "fit",
    "load",
    "Posterior",
    "read_series",
    "select_order",
]
