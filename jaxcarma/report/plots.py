"""The figure of a fit. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from jaxcarma.report import residuals, spectrum
from jaxcarma.report.diagnostics import scalars
from jaxcarma.report.result import Result, observations_of

INK, ACCENT, GREY = "#1f4e79", "#d1603d", "#8a8a8a"
LITERAL = {"parse_math": False, "usetex": False}
"""For a label that holds a user's text, which is then never typeset."""
_COLUMNS, _TRACE_POINTS = 5, 500


def new_figure(width: float, height: float) -> Any:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def draw_spectrum(axis: Any, post: Result, errors: np.ndarray) -> None:
    view = spectrum.view(observations_of(post.series), post.mode, post.models(200), errors)
    axis.loglog(view.bins, view.power, ".", color=GREY, ms=4, label=view.label)
    axis.fill_between(view.omega, *view.band[[0, 2]], color=INK, alpha=0.3, lw=0, label="95% band")
    axis.loglog(view.omega, view.band[1], color=INK, lw=1, label="posterior median")
    axis.set_xlabel(f"radians per {post.series.unit or 'time unit'}")
    axis.set_ylabel("spectral density")
    axis.legend(frameon=False, fontsize="small", loc="lower left")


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


def draw_marginal(axis: Any, name: str, values: np.ndarray) -> None:
    low, high = np.quantile(values, [0.001, 0.999])
    logarithmic = 0 < 30 * low < high
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, 41)
    axis.stairs(np.histogram(values, edges)[0], edges, fill=True, color=INK, alpha=0.6)
    axis.set(title=name, yticks=[], xscale="log" if logarithmic else "linear")
    axis.locator_params(axis="x", **({"numticks": 4} if logarithmic else {"nbins": 3}))
    axis.tick_params(labelsize="small")
    axis.tick_params(which="minor", labelbottom=False)


def _draw_trace(axis: Any, values: np.ndarray, logarithmic: bool) -> None:
    stride = math.ceil(values.shape[1] / _TRACE_POINTS)
    axis.plot(np.arange(0, values.shape[1], stride), values[:8, ::stride].T, lw=0.4, alpha=0.7)
    axis.set(xlabel="draw", yscale="log" if logarithmic else "linear")
    axis.tick_params(labelsize="x-small")


def overview(post: Result) -> Any:
    parameters, errors = scalars(post.draws), post.residuals()
    rows = math.ceil(len(parameters) / _COLUMNS)
    figure = new_figure(12, 6.4 + 3 * rows)
    top, middle, bottom = figure.subfigures(3, 1, height_ratios=[3.4, 3 * rows, 3])
    title = f"CARMA({post.order[0]},{post.order[1]}) for {post.series.name[:80]}, by {post.method}"
    title += "" if post.complete else " (incomplete)"
    top.suptitle(title, **LITERAL)
    draw_spectrum(top.subplots(), post, errors)

    columns = math.ceil(len(parameters) / rows)
    grid = middle.add_gridspec(2 * rows, columns)
    for number, (name, values) in enumerate(parameters.items()):
        row, column = divmod(number, columns)
        draw_marginal(marginal := middle.add_subplot(grid[2 * row, column]), name, values)
        trace = middle.add_subplot(grid[2 * row + 1, column])
        _draw_trace(trace, values, marginal.get_xscale() == "log")

    axes = bottom.subplots(1, 3)
    draw_correlations(axes[0], errors, "residuals: autocorrelation")
    draw_quantiles(axes[1], errors, "residuals: QQ plot")
    draw_correlations(axes[2], errors**2, "squared residuals: autocorrelation")
    bottom.supxlabel(textwrap.fill(post.verdict, 150), fontsize="medium")
    return figure
