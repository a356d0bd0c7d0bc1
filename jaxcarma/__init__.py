"""Bayesian inference for Lévy-driven CARMA models on long series.

The names here, and those of ``jaxcarma.numpyro``, are the public interface. Every other module
is internal, and may change.
"""

from jaxcarma import convert, drivers, likelihood
from jaxcarma._version import __version__
from jaxcarma.custom import fit_spectrum
from jaxcarma.errors import InputError, JaxcarmaWarning
from jaxcarma.fit import fit, read_series, select_order
from jaxcarma.inference.kernel import pseudo_marginal
from jaxcarma.likelihood.fourier import periodogram
from jaxcarma.many import fit_many
from jaxcarma.process.aliasing import aliasing_sum
from jaxcarma.process.model import CARMA
from jaxcarma.process.simulation import simulate
from jaxcarma.process.truncation import choose_K
from jaxcarma.report.posterior import Posterior, load

__all__ = [
    "CARMA",
    "InputError",
    "JaxcarmaWarning",
    "Posterior",
    "__version__",
    "aliasing_sum",
    "choose_K",
    "convert",
    "drivers",
    "fit",
    "fit_many",
    "fit_spectrum",
    "likelihood",
    "load",
    "periodogram",
    "pseudo_marginal",
    "read_series",
    "select_order",
    "simulate",
]
