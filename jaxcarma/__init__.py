"""Bayesian inference for Lévy-driven CARMA models on long series.

The names here, and those of ``jaxcarma.numpyro``, are the public interface. Every other module
is internal, and may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from jaxcarma._version import __version__
from jaxcarma.errors import Finding, InputError, JaxcarmaWarning

if TYPE_CHECKING:
    from jaxcarma import convert, drivers, likelihood
    from jaxcarma.data.bands import BandSeries
    from jaxcarma.data.series import Series
    from jaxcarma.fitting.custom import SpectrumPosterior, fit_spectrum
    from jaxcarma.fitting.many import fit_many
    from jaxcarma.fitting.single import fit, select_order
    from jaxcarma.likelihood.spectral.fourier import periodogram
    from jaxcarma.process.aliasing import aliasing_sum
    from jaxcarma.process.bands import CorrelatedCARMA, SharedCARMA
    from jaxcarma.process.model import CARMA
    from jaxcarma.process.simulation import simulate
    from jaxcarma.process.truncation import choose_K
    from jaxcarma.reading import read_series
    from jaxcarma.report.band_posterior import MultibandPosterior
    from jaxcarma.report.driver import Increments
    from jaxcarma.report.loading import load
    from jaxcarma.report.posterior import Posterior
    from jaxcarma.report.prediction import Prediction
    from jaxcarma.sampling.kernel import pseudo_marginal

# Each is imported when it is first used, because importing JAX takes a second.
_MODULES = ("convert", "data", "drivers", "likelihood", "numpyro")
_HOMES = {
    "BandSeries": "data.bands",
    "CARMA": "process.model",
    "CorrelatedCARMA": "process.bands",
    "Increments": "report.driver",
    "MultibandPosterior": "report.band_posterior",
    "Posterior": "report.posterior",
    "Prediction": "report.prediction",
    "Series": "data.series",
    "SharedCARMA": "process.bands",
    "SpectrumPosterior": "fitting.custom",
    "aliasing_sum": "process.aliasing",
    "choose_K": "process.truncation",
    "fit": "fitting.single",
    "fit_many": "fitting.many",
    "fit_spectrum": "fitting.custom",
    "load": "report.loading",
    "periodogram": "likelihood.spectral.fourier",
    "pseudo_marginal": "sampling.kernel",
    "read_series": "reading",
    "select_order": "fitting.single",
    "simulate": "process.simulation",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxcarma.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcarma' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxcarma.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__all__ = [
    "BandSeries",
    "CARMA",
    "CorrelatedCARMA",
    "Finding",
    "Increments",
    "InputError",
    "JaxcarmaWarning",
    "MultibandPosterior",
    "Posterior",
    "Prediction",
    "Series",
    "SharedCARMA",
    "SpectrumPosterior",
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
