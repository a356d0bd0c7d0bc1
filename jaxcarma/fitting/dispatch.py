"""The two kinds of fit, of one series and of several bands, behind one call."""

from __future__ import annotations

from typing import Any

from jaxcarma.data import BandSeries, Series
from jaxcarma.errors import InputError
from jaxcarma.fitting import assembly
from jaxcarma.fitting.settings import Settings
from jaxcarma.report.posterior import Posterior
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps


def require_no_band_settings(settings: Settings) -> None:
    if given := [x for x in ("reference", "coupling", "lags") if getattr(settings, x) is not None]:
        raise InputError(
            f"{given[0]} is for several bands, and this is one series. Give bands= or a dict of "
            "series; from the command line, --band, several files or several --column."
        )


def fit_either(
    series: Series | BandSeries, settings: Settings, progress: Progress, stop_early: bool = False
) -> Steps[Posterior]:
    """``stop_early`` says that the user has not asked for a number of draws."""
    if isinstance(series, Series):
        require_no_band_settings(settings)
        return assembly.fit_series(series, settings, progress)
    from jaxcarma.fitting.bands.assembly import fit_bands

    steps: Any = fit_bands(series, settings, progress, stop_early)
    return steps
