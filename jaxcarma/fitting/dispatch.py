"""The kinds of fit behind one call: of one series, of its driver too, and of several bands."""

from __future__ import annotations

from collections.abc import Collection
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


def require_no_law(settings: Settings) -> None:
    if settings.fits_a_law:
        raise InputError(
            "A fitted driver or a moving volatility is for one series: the bands' drivers are "
            "Brownian. Fit each band alone."
        )


def fit_either(
    series: Series | BandSeries,
    settings: Settings,
    progress: Progress,
    asked: Collection[str] = ("draws", "warmup"),
) -> Steps[Posterior]:
    """``asked`` names the settings that the user gave."""
    if isinstance(series, BandSeries):
        from jaxcarma.fitting.bands.assembly import fit_bands

        require_no_law(settings)
        steps: Any = fit_bands(series, settings, progress, asked)
        return steps
    require_no_band_settings(settings)
    if not settings.fits_a_law:
        return assembly.fit_series(series, settings, progress)
    from jaxcarma.fitting.driver.assembly import fit_with_law

    return fit_with_law(series, settings, progress, asked)
