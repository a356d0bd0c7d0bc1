"""The panels of a fitted driver: its law, and how well one-step forecasts are calibrated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jax import Array

from jaxcarma.likelihood.mixture.clocks import Clocks, clocks_of
from jaxcarma.likelihood.mixture.rules import Rule
from jaxcarma.report.plots import ACCENT, GREY, INK
from jaxcarma.report.result import Result
from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.programs import brief_program

_FINE = Rule(1, 30)
_LEAST_DENSITY = 1e-5


@brief_program
def _clocks(law: dict[str, Array], gap: Array) -> Clocks:
    return clocks_of(law, gap, _FINE, Hints(parallel=False))


def _draw_law(axis: Any, post: Result) -> None:
    law, delta = post._models(100).others, post.series.delta
    law = {name: x for name, x in law.items() if name.startswith("driver_")}
    found = _clocks(law, np.full(min(100, post.draws["sigma2"].size), delta))
    mean = (found.even_mean + found.local_mean) / math.sqrt(delta)
    variance = (found.even_variance + found.local_variance) / delta
    x = np.sinh(np.linspace(-4.5, 4.5, 601))
    each = np.exp(-((x[:, None, None] - mean) ** 2) / (2 * variance)) / np.sqrt(
        2 * np.pi * variance
    )
    low, middle, high = np.quantile((found.weight * each).sum(axis=1), [0.025, 0.5, 0.975], axis=1)
    axis.fill_between(x, low, high, color=INK, alpha=0.3, lw=0)
    axis.semilogy(x, middle, color=INK, label="fitted")
    axis.semilogy(x, np.exp(-x * x / 2) / math.sqrt(2 * math.pi), color=ACCENT, label="Gaussian")
    reach = max(np.abs(x[middle > _LEAST_DENSITY]).max(), 5)
    axis.set(title="the driver's law over one interval", xlabel="increment, in sds")
    axis.set(xlim=(-reach, reach), ylim=(_LEAST_DENSITY, 2 * high.max()), ylabel="density")
    axis.legend(frameon=False, fontsize="small")


def _draw_misses(axis: Any, scores: np.ndarray, gaussian: np.ndarray) -> None:
    from scipy.special import ndtri

    stated = np.geomspace(0.5, min(3 / len(scores), 0.1), 25)
    error = 2 * np.sqrt(stated * (1 - stated) / len(scores))
    axis.fill_between(
        stated, (stated - error).clip(stated / 5), stated + error, color=GREY, alpha=0.25, lw=0
    )
    for errors, color, label in ((scores, INK, "fitted"), (gaussian, ACCENT, "Gaussian")):
        missed = len(errors) - np.searchsorted(np.sort(np.abs(errors)), -ndtri(stated / 2))
        axis.loglog(
            stated, np.where(missed, missed / len(errors), np.nan), color=color, label=label
        )
    axis.set(title="one-step intervals", xlabel="stated chance of a miss", ylabel="share missed")
    axis.legend(frameon=False, fontsize="small")


def draw(figure: Any, post: Result, scores: np.ndarray, gaussian: np.ndarray) -> None:
    """``scores`` are the residuals, and ``gaussian`` those of a Gaussian model with the same second
    moments."""
    from scipy.special import ndtr

    law, histogram, misses = figure.subplots(1, 3)
    seen = ~np.isnan(scores)
    _draw_law(law, post)
    histogram.hist(ndtr(scores[seen]), 20, range=(0, 1), density=True, color=INK, alpha=0.6)
    histogram.axhline(1, color=GREY, lw=0.8)
    histogram.set(title="one-step forecasts: flat if right", xlabel="forecast CDF at the value")
    _draw_misses(misses, scores[seen], gaussian[seen])
