"""What the figures share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import re
import textwrap
from typing import Any

import numpy as np

from jaxcarma.data import Series
from jaxcarma.report import residuals

INK, ACCENT, GREY = "#1f4e79", "#d1603d", "#8a8a8a"
LITERAL = {"parse_math": False, "usetex": False}
"""For a label that holds a user's text, which is then never typeset."""


def new_figure(width: float, height: float) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def labeller(series: Series) -> Any:
    """From model times to what an axis shows."""
    return series.dates if series.origin else np.asarray


def label_time_axis(axis: Any, series: Series) -> None:
    if (first := series.dates(series.start)) is None:
        axis.set_xlabel(f"time, in units of {series.unit}" if series.unit else "time")
        return
    from matplotlib.dates import ConciseDateFormatter

    axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator(), first.tz))
    axis.set_xlabel("date")


def label_value_axis(axis: Any, series: Series) -> None:
    """Magnitudes are drawn with the brightest at the top."""
    axis.set_ylabel(textwrap.fill(series.name[:60], 30), **LITERAL)
    if re.fullmatch(r"(\w{1,3}_?)?mag(psf|_auto)?", series.name.lower()):
        axis.invert_yaxis()


def draw_correlations(axis: Any, values: np.ndarray, title: str) -> None:
    found = residuals.autocorrelations(values)
    lags = np.arange(1, len(found.values) + 1)
    axis.fill_between(lags, -2 * found.errors, 2 * found.errors, color=GREY, alpha=0.25, lw=0)
    axis.vlines(lags, 0, found.values, color=INK)
    axis.axhline(0, color=GREY, lw=0.5)
    axis.set(title=title, xlabel="lag")


def draw_quantiles(axis: Any, values: np.ndarray, title: str) -> None:
    from scipy.special import ndtr, ndtri

    ordered = np.sort(values[~np.isnan(values)])
    n = len(ordered)
    rows = np.unique((ndtr(np.linspace(1, -1, 400) * ndtri(0.5 / n)) * n).astype(int))
    axis.plot(ndtri((rows + 0.5) / n), ordered[rows], ".", color=INK, ms=3)
    axis.axline((0, 0), slope=1, color=GREY, lw=0.8)
    axis.set(title=title, xlabel="normal quantile")
