"""The result of a fit."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.data import Series
from jaxcarma.inference import scores
from jaxcarma.inference.problem import Problem, standardise
from jaxcarma.process.model import CARMA, FIELDS, unchecked
from jaxcarma.report import diagnostics, driver, plots, prediction, scales, storage, text
from jaxcarma.report.advice import thinned

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def problem_of(series: Series) -> Problem:
    return standardise(series.values, series.delta, series.times, series.yerr)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from the posterior of a CARMA model, in the units of the series. Print it to read it.

    Attributes:
        draws: "alpha" (chain, draw, p), "beta" (chain, draw, q), "sigma2" and "mean" (chain,
            draw), and "noise" if it was fitted.
        uncalibrated_draws: The draws before ``calibrate`` adjusted them; else ``draws`` itself.
        mode: The posterior's mode, in the coordinates that were sampled.
        method: The method that ran.
        reason: Why it did.
        warnings: What may be wrong, and what to do about it.
        verdict: What the residuals say about the model.
        seconds: "setup", "compile" and "sampling", which includes the warm-up.
        complete: False if the run was interrupted.
        series: The data.
        settings: The arguments of the fit, with its seed.
        stats: The sampler's statistics, each (chain, draw).
        details: Sizes that the method chose, and errors that it measured. Keys may change.
    """

    draws: dict[str, np.ndarray]
    uncalibrated_draws: dict[str, np.ndarray]
    mode: CARMA
    method: str
    reason: str
    warnings: list[str]
    verdict: str
    seconds: dict[str, float]
    complete: bool
    series: Series
    settings: dict[str, Any]
    stats: dict[str, np.ndarray]
    details: dict[str, float]

    @property
    def order(self) -> tuple[int, int]:
        return self.mode.order

    @property
    def calibrated(self) -> bool:
        return self.settings["calibrate"]

    def models(self, count: int = 100) -> CARMA:
        """A batch of ``count`` draws, evenly spaced over the chains, for use under ``jax.vmap``."""
        draws = thinned(self.draws, whole_number("count", count, 1))
        return unchecked(*(draws.get(name, 0 * draws["sigma2"]) for name in FIELDS))

    def summary(self) -> pd.DataFrame:
        """Each parameter's mode, mean, sd, 95% interval, effective sample size and R-hat."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._table, orient="index")

    def time_scales(self) -> pd.DataFrame:
        """Each root's decay time and period, slowest first: the median and a 95% interval."""
        import pandas as pd

        return pd.DataFrame(self._scales)

    def residuals(self) -> np.ndarray:
        """The one-step prediction errors at the mode, in standard deviations; NaN at holes."""
        problem = problem_of(self.series)
        return np.array(scores.residuals(problem, problem.units.to_standard(self.mode)))

    def plot(self) -> Figure:
        """The periodogram and fitted spectrum, marginals, traces, and checks of the residuals."""
        return plots.overview(self, problem_of(self.series))

    def forecast(
        self, steps: int, *, draws: int = 100, noise: bool = True
    ) -> prediction.Prediction:
        """The next ``steps`` values, one sampling interval apart, averaged over ``draws`` models.

        They follow the last value that was observed, even if missing ones came after it.
        The sd includes the fitted observation noise unless ``noise`` is False.
        """
        return self.predict(prediction.times_ahead(self.series, steps), draws=draws, noise=noise)

    def predict(
        self, times: Any = None, *, draws: int = 100, noise: bool = False
    ) -> prediction.Prediction:
        """The process at any times or dates, given the whole series; by default at the series'
        own times, holes included. ``noise`` adds the fitted observation noise to the sd."""
        models = self.models(whole_number("draws", draws, 1))
        return prediction.predict(self.series, problem_of(self.series), models, times, noise)

    def sample_paths(self, times: Any, count: int = 20, *, seed: int = 0) -> np.ndarray:
        """Paths of the process given the series, (count, time). Each has its own parameters, and
        a Brownian driver."""
        models = self.models(count)
        return prediction.paths(self.series, problem_of(self.series), models, times, count, seed)

    def driver(self) -> driver.Increments:
        """The driver's increments from each time to the next, recovered at the mode."""
        return driver.recover(self.series, problem_of(self.series), self.mode)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and an ``xarray.DataTree`` under 1.x."""
        return storage.to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, atomically, that `jaxcarma.load` and ArviZ open."""
        storage.write(self, path)

    @functools.cached_property
    def _table(self) -> diagnostics.Table:
        return diagnostics.summarise(self.draws, {k: getattr(self.mode, k) for k in self.draws})

    @functools.cached_property
    def _scales(self) -> list[dict[str, float]]:
        return scales.time_scales(self.models(2000).alpha, self.mode.alpha)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)


def load(path: str | os.PathLike[str]) -> Posterior:
    """A posterior that `Posterior.save` wrote."""
    return Posterior(**storage.read(path))
