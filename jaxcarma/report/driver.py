"""The driver's increments, recovered from a fitted model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxcarma.data import Series
from jaxcarma.likelihood.filtering import smoother
from jaxcarma.parameters.blocks import to_standard
from jaxcarma.process.full_model import Model
from jaxcarma.report import plots, residuals
from jaxcarma.report.result import observations_of
from jaxcarma.runtime.programs import Program

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_increments = Program(smoother.increments)


@dataclass(frozen=True, eq=False)
class Increments:
    """The best linear estimate of L(times[k + 1]) - L(times[k]), given the whole series.

    L has unit variance per unit time. Coarse sampling, noise and holes blur the estimate: it then
    has less variance than the truth, and looks more Gaussian.
    """

    times: np.ndarray
    values: np.ndarray

    @property
    def _standardised(self) -> np.ndarray:
        return self.values / np.sqrt(np.diff(self.times))

    def summary(self) -> pd.Series:
        """Of the increments over the square roots of their steps. A Brownian driver that is fully
        recovered has mean 0, variance 1, and no skewness or excess kurtosis."""
        import pandas as pd

        x = self._standardised
        names = ("count", "mean", "variance", "skewness", "excess_kurtosis")
        return pd.Series((len(x), x.mean(), x.var(), *residuals.shape(x)), names, name="driver")

    def plot(self) -> Figure:
        """The driver's path, and its increments' histogram and QQ plot against the normal."""
        figure, x = plots.new_figure(11, 3.2), self._standardised
        path, histogram, quantiles = figure.subplots(1, 3)
        stride = 1 + len(x) // 20_000
        path.plot(self.times[1::stride], np.cumsum(self.values)[::stride], color=plots.INK, lw=0.7)
        path.set(title="the driver", xlabel="time")
        heights, edges, _ = histogram.hist(
            x, 80, density=True, log=True, color=plots.INK, alpha=0.6
        )
        normal = np.exp(-(edges**2) / (2 * x.var())) / math.sqrt(2 * math.pi * x.var())
        histogram.plot(edges, normal, color=plots.ACCENT)
        histogram.set_ylim(bottom=heights[heights > 0].min() / 2, top=2 * heights.max())
        histogram.set_title("skewness {:.2f}, excess kurtosis {:.2f}".format(*residuals.shape(x)))
        plots.draw_quantiles(quantiles, x / x.std(), "increments: QQ plot")
        return figure


def recover(series: Series, model: Model) -> Increments:
    observations = observations_of(series)
    standard = _increments(observations.kalman, to_standard(model, observations.units))
    moved = np.diff(times := series.model_times()) > 0
    values = standard[: len(moved)][moved] * math.sqrt(series.delta)
    return Increments(times[np.append(True, moved)], values)
