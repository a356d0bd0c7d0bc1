"""The result of a fit."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.data import continuation
from jaxcarma.errors import Finding, warn_of
from jaxcarma.report import (
    components,
    driver,
    overview,
    pointwise,
    prediction,
    scoring,
    storage,
    text,
)
from jaxcarma.report.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Posterior(Result):
    """Draws from the posterior of a CARMA model, in the units of the series. Print it to read it.

    Attributes:
        draws: "alpha" (chain, draw, p), "beta" (chain, draw, q), "sigma2" and "mean" (chain,
            draw), and "noise" if it was fitted. With a regression, "coefficients" (chain, draw,
            column). With a fitted driver, "driver_asymmetry", and "driver_shape" or "driver_rate"
            and "driver_share". With a moving volatility, "volatility_share" and
            "volatility_memory".
        coefficient_names: Those columns' names: the regressors, the trend, then the seasons.
        uncalibrated_draws: The draws before ``calibrate`` adjusted them; else ``draws`` itself.
        mode: The posterior's mode, in the coordinates that were sampled.
        driver_mode: The driver there.
        method: The method that ran.
        reason: Why it did.
        findings: What may be wrong, each with a stable code, its numbers and a message.
        warnings: Their messages, which say what to do.
        verdict: What the residuals say about the model.
        seconds: "setup", "compile" and "sampling", which includes the warm-up.
        complete: False if the run was interrupted.
        series: The data.
        bands: Empty, unless this is a `MultibandPosterior`.
        settings: The arguments of the fit, with its seed.
        stats: The sampler's statistics, each (chain, draw).
        details: Sizes that the method chose, and errors that it measured. Keys may change.
    """

    def summary(self) -> pd.DataFrame:
        """Each parameter's mode, mean, sd, 95% interval, effective sample size and R-hat."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._table, orient="index")

    def time_scales(self) -> pd.DataFrame:
        """Each root's decay time and period, slowest first: the median and a 95% interval.

        They are in the fit's time unit, which ``attrs["unit"]`` names if it is known.
        """
        import pandas as pd

        table = pd.DataFrame(self._by_band(self._each_process, lambda one: one._scales))
        table.attrs["unit"] = self.series.unit
        return table

    def plot(self) -> Figure:
        """The smoothed series, the spectrum, marginals, traces, and checks of the residuals."""
        return overview.figure_of(self)

    def seasons(self) -> pd.DataFrame:
        """Each harmonic of each season, as amplitude cos(2 pi t / period - phase): the medians and
        95% intervals. With dates, t counts from a midnight, a Monday and a 1 January."""
        import pandas as pd

        return pd.DataFrame(self._by_band(self._each_band, components.harmonics))

    def forecast(
        self, steps: int, *, regressors: Any = None, draws: int = 100, noise: bool = True
    ) -> prediction.Prediction:
        """The next ``steps`` values, one sampling interval apart, averaged over ``draws`` models.

        They follow the last observed value, and a warning says if missing ones came after it.
        The sd includes the fitted observation noise unless ``noise`` is False. A fit with
        ``regressors`` needs their future values: a row for each step, or a table with dates.
        """
        times = prediction.times_ahead(self.series, steps)
        models = self._models(whole_number("draws", draws, 1))
        ahead = prediction.predict(self, models, times, noise, regressors)
        return prediction.with_findings(self, ahead, prediction.moved_start(self.series, times[0]))

    def predict(
        self, times: Any = None, *, regressors: Any = None, draws: int = 100, noise: bool = False
    ) -> prediction.Prediction:
        """The process and any regression at any times or dates, given the whole series; by default
        at the series' own times, holes included. ``noise`` adds the fitted observation noise to the
        sd. ``regressors`` are needed at times that are not the series' own; by default, a hole
        without them gives NaN."""
        models = self._models(whole_number("draws", draws, 1))
        found = prediction.predict(self, models, times, noise, regressors)
        return prediction.with_findings(self, found)

    def sample_paths(
        self, times: Any, count: int = 20, *, regressors: Any = None, seed: int = 0
    ) -> np.ndarray:
        """Paths of the process given the series, (count, time). Each has its own parameters. The
        driver is Brownian unless it was fitted."""
        return prediction.paths(self, times, count, seed, regressors)

    def _new_rows(self, y: Any, times: Any, yerr: Any, regressors: Any) -> continuation.NewRows:
        return continuation.new_rows(self.series, y, times, yerr, regressors, "noise" in self.draws)

    def extend(
        self, y: Any, times: Any = None, yerr: Any = None, regressors: Any = None
    ) -> Posterior:
        """The same draws with a longer series, so that forecasts start after the new values.

        The arguments are as in `fit`. Without times, the values follow the series' last row. Rows
        that the series holds already are passed over. A warning says when it is time to fit again.
        """
        later = scoring.extended(self, self._new_rows(y, times, yerr, regressors))
        warn_of(one for one in later.findings if one.code in scoring.CODES)
        return later

    def score(
        self, y: Any, times: Any = None, yerr: Any = None, regressors: Any = None
    ) -> pd.DataFrame:
        """Each new value's prediction, given all before it: its mean and sd, and the log_density
        and cdf at the value. The arguments and the warnings are as in `extend`."""
        table = scoring.table(self, self._new_rows(y, times, yerr, regressors))
        warn_of(Finding(**one) for one in table.attrs["findings"])
        return table

    def driver(self) -> driver.Increments:
        """The driver's increments from each time to the next, recovered at the mode; and with a
        fitted driver, each step's probability of a jump."""
        return driver.recover(self)

    def to_arviz(self, log_likelihood: bool | int = False) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and an ``xarray.DataTree`` under 1.x.

        ``log_likelihood`` adds the group that ``arviz.loo`` needs: each value's log-density given
        the draw and all the other values, earlier and later. Every group is then thinned to 1,000
        draws, or to the number that is given.
        """
        if not log_likelihood:
            return storage.to_arviz(self)
        count = pointwise.DRAWS if log_likelihood is True else log_likelihood
        few = pointwise.with_fewer_draws(self, whole_number("log_likelihood", count, 1))
        return storage.to_arviz(few, few._log_likelihoods())

    def _log_likelihoods(self) -> np.ndarray:
        return pointwise.log_likelihoods(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, atomically, that `jaxcarma.load` and ArviZ open."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)
