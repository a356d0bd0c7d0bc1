"""The result of a fit."""

from __future__ import annotations

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.errors import warn_of
from jaxcarma.report import driver, overview, prediction, storage, text
from jaxcarma.report.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Posterior(Result):
    """Draws from the posterior of a CARMA model, in the units of the series. Print it to read it.

    Attributes:
        draws: "alpha" (chain, draw, p), "beta" (chain, draw, q), "sigma2" and "mean" (chain,
            draw), and "noise" if it was fitted.
        uncalibrated_draws: The draws before ``calibrate`` adjusted them; else ``draws`` itself.
        mode: The posterior's mode, in the coordinates that were sampled.
        method: The method that ran.
        reason: Why it did.
        findings: What may be wrong, each with a stable code, its numbers and a message.
        warnings: Their messages, which say what to do.
        verdict: What the residuals say about the model.
        seconds: "setup", "compile" and "sampling", which includes the warm-up.
        complete: False if the run was interrupted.
        series: The data.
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

        table = pd.DataFrame(self._scales)
        table.attrs["unit"] = self.series.unit
        return table

    def plot(self) -> Figure:
        """The smoothed series, the spectrum, marginals, traces, and checks of the residuals."""
        return overview.figure_of(self)

    def forecast(
        self, steps: int, *, draws: int = 100, noise: bool = True
    ) -> prediction.Prediction:
        """The next ``steps`` values, one sampling interval apart, averaged over ``draws`` models.

        They follow the last observed value, and a warning says if missing ones came after it.
        The sd includes the fitted observation noise unless ``noise`` is False.
        """
        ahead = self.predict(prediction.times_ahead(self.series, steps), draws=draws, noise=noise)
        warn_of(findings := prediction.moved_start(self.series, ahead.times[0]))
        return dataclasses.replace(ahead, findings=findings)

    def predict(
        self, times: Any = None, *, draws: int = 100, noise: bool = False
    ) -> prediction.Prediction:
        """The process at any times or dates, given the whole series; by default at the series'
        own times, holes included. ``noise`` adds the fitted observation noise to the sd."""
        models = self._models(whole_number("draws", draws, 1))
        return prediction.predict(self.series, models, times, noise)

    def sample_paths(self, times: Any, count: int = 20, *, seed: int = 0) -> np.ndarray:
        """Paths of the process given the series, (count, time). Each has its own parameters, and
        a Brownian driver."""
        models = self._models(count)
        return prediction.paths(self.series, models, times, count, seed)

    def driver(self) -> driver.Increments:
        """The driver's increments from each time to the next, recovered at the mode."""
        return driver.recover(self.series, self._mode)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and an ``xarray.DataTree`` under 1.x."""
        return storage.to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, atomically, that `jaxcarma.load` and ArviZ open."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)


def load(path: str | os.PathLike[str]) -> Posterior:
    """A posterior that `Posterior.save` wrote."""
    return Posterior(**storage.read(path))
