"""The driver's increments, recovered from a fitted model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxcarma.likelihood.filtering import smoother
from jaxcarma.likelihood.mixture import smoothing
from jaxcarma.report import plots, residuals
from jaxcarma.report.given import given
from jaxcarma.report.result import Result
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import Program

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_increments = Program(smoother.increments)
_VALUES_DRAWN, _FEWEST_DRAWS, _MOST_DRAWS = 2**21, 8, 128
_FEW_JUMPS = 200
"""With more, large markers would hide the path."""


@dataclass(frozen=True, eq=False)
class Increments:
    """The best linear estimate of L(times[k + 1]) - L(times[k]), given the whole series.

    L has unit variance per unit time. Coarse sampling, noise and holes blur the estimate: it then
    has less variance than the truth, and looks more Gaussian.

    With a fitted driver, ``jump_probability`` is each step's chance of holding a jump; else it is
    None. A NIG driver always jumps, so there it is the chance that the clock ran at over four times
    its mean speed. The steps across a hole share that gap's chance equally.
    """

    times: np.ndarray
    values: np.ndarray
    jump_probability: np.ndarray | None = None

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
        if self.jump_probability is not None:
            likely = self.jump_probability > 0.5
            levels = np.cumsum(self.values)[likely]
            size = 5 if len(levels) <= _FEW_JUMPS else 2.5
            path.plot(self.times[1:][likely], levels, "o", color=plots.ACCENT, ms=size, mew=0)
            path.set_title("the driver, and its likely jumps")
        heights, edges, _ = histogram.hist(
            x, 80, density=True, log=True, color=plots.INK, alpha=0.6
        )
        normal = np.exp(-(edges**2) / (2 * x.var())) / math.sqrt(2 * math.pi * x.var())
        histogram.plot(edges, normal, color=plots.ACCENT)
        histogram.set_ylim(bottom=heights[heights > 0].min() / 2, top=2 * heights.max())
        histogram.set_title("skewness {:.2f}, excess kurtosis {:.2f}".format(*residuals.shape(x)))
        plots.draw_quantiles(quantiles, x / x.std(), "increments: QQ plot")
        return figure


def _jump_probabilities(post: Result, moved: np.ndarray) -> np.ndarray:
    count = int(np.clip(_VALUES_DRAWN // len(moved), _FEWEST_DRAWS, _MOST_DRAWS))
    both = given(post, post.series, post._models(count))
    chances = smoothing.jump_probabilities(both, post._refinement, Key(0))
    seen = np.flatnonzero(~np.isnan(chances))
    each = np.repeat(chances[seen[1:]] / np.diff(seen), np.diff(seen))
    return np.pad(each, (seen[0], len(moved) - seen[-1]), constant_values=np.nan)[moved]


def recover(post: Result) -> Increments:
    (observations, mode), series = post._at_the_mode(), post.series
    standard = _increments(observations.kalman, mode)
    moved = np.diff(times := series.model_times()) > 0
    values = standard[: len(moved)][moved] * math.sqrt(series.delta)
    chances = _jump_probabilities(post, moved) if "driver_asymmetry" in post.draws else None
    return Increments(times[np.append(True, moved)], values, chances)
