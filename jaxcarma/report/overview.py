"""The figure of a fit."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from jaxcarma.report import components, law_plots, prediction, spectrum
from jaxcarma.report.diagnostics import scalars
from jaxcarma.report.plots import (
    ACCENT,
    GREY,
    INK,
    LITERAL,
    draw_correlations,
    draw_quantiles,
    label_time_axis,
    label_value_axis,
    labeller,
    new_figure,
)
from jaxcarma.report.result import Result, labelled, observations_of

_COLUMNS, _TRACE_POINTS = 5, 500
_BAND_POINTS, _MOST_DRAWN, _MOST_BARS = 1500, 20_000, 1500
_VALUES_SMOOTHED = 2_000_000
"""Over all the draws behind the band, so that a long series' figure is quick too."""


def draw_smoothed(axis: Any, smoothed: prediction.Prediction) -> None:
    """A series' values, under the smoothed process and its band."""
    series, when = smoothed._series, labeller(smoothed._series)
    offsets, values, yerr = series.observed()
    rows, few = slice(None, None, 1 + series.n // _MOST_DRAWN), series.n <= _MOST_BARS
    style = {"fmt": ".", "color": GREY, "ms": 3 if few else 1, "elinewidth": 0.5, "zorder": 1}
    axis.errorbar(when(series.start + offsets[rows]), values[rows], yerr if few else None, **style)
    band = {"color": ACCENT, "alpha": 0.3, "lw": 0, "label": "95% band"}
    axis.fill_between(when(smoothed.times), *smoothed.interval(), **band)
    axis.plot(when(smoothed.times), smoothed.mean, color=INK, lw=0.7, label="smoothed process")


def draw_series(axis: Any, post: Result) -> None:
    series, own = post.series, post.series.model_times()
    times = own[:: 1 + len(own) // _BAND_POINTS]
    if series.times is not None:
        times = np.union1d(times, np.linspace(own[0], own[-1], _BAND_POINTS // 2))
    models = post._models(int(np.clip(_VALUES_SMOOTHED // len(own), 1, 50)))
    draw_smoothed(axis, prediction.predict(post, models, times, noise=False))
    label_value_axis(axis, series)
    label_time_axis(axis, series)
    axis.legend(
        frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98)
    )


def draw_spectrum(axis: Any, post: Result, errors: np.ndarray) -> None:
    view = spectrum.view(observations_of(post.series), post.mode, post.models(200), errors)
    # Frequencies are per the unit that suits the middle of the axis.
    per, word = post.series.natural_unit(1 / math.sqrt(view.omega[0] * view.omega[-1]))
    omega, band = view.omega / per, view.band * per
    axis.loglog(view.bins / per, view.power * per, ".", color=GREY, ms=4, label=view.label)
    axis.fill_between(omega, band[0], band[2], color=INK, alpha=0.3, lw=0, label="95% band")
    axis.loglog(omega, band[1], color=INK, lw=1, label="posterior median")
    if view.folded is not None:
        omega, power = view.folded
        label = "as sampled, with aliases and errors"
        axis.loglog(omega / per, power * per, "--", color=ACCENT, lw=1, label=label)
    axis.set_xlabel(f"radians per {word}")
    axis.set_ylabel("spectral density")
    axis.legend(fontsize="small", loc="best", edgecolor="none")
    periods = axis.secondary_xaxis("top", functions=(_period, _period))
    periods.set_xlabel("period", fontsize="small")
    periods.tick_params(labelsize="small")


def _period(omega: np.ndarray) -> np.ndarray:
    return 2 * np.pi / np.maximum(omega, 1e-300)


def draw_marginal(axis: Any, name: str, values: np.ndarray) -> None:
    low, high = np.quantile(values, [0.001, 0.999])
    logarithmic = 0 < 30 * low < high
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, 41)
    axis.stairs(np.histogram(values, edges)[0], edges, fill=True, color=INK, alpha=0.6)
    axis.set_title(name[:30], **LITERAL)
    axis.set(yticks=[], xscale="log" if logarithmic else "linear")
    axis.locator_params(axis="x", **({"numticks": 4} if logarithmic else {"nbins": 3}))
    axis.tick_params(labelsize="small")
    axis.tick_params(which="minor", labelbottom=False)


def _draw_trace(axis: Any, values: np.ndarray, logarithmic: bool) -> None:
    stride = math.ceil(values.shape[1] / _TRACE_POINTS)
    axis.plot(np.arange(0, values.shape[1], stride), values[:8, ::stride].T, lw=0.4, alpha=0.7)
    axis.set(xlabel="draw", yscale="log" if logarithmic else "linear")
    axis.tick_params(labelsize="x-small")


def draw_verdict(figure: Any, post: Result) -> None:
    """With the warnings' codes, because a figure travels without the summary."""
    lines = [post.verdict[:600]]
    if codes := list(dict.fromkeys(one.code for one in post.findings)):
        lines.append(f"This fit has warnings: {', '.join(codes)}. Its summary explains them.")
    text = "\n".join(textwrap.fill(line, 150) for line in lines)
    figure.supxlabel(text, fontsize="medium", **LITERAL)


def figure_of(post: Result) -> Any:
    shown = labelled(
        post.draws,
        post._terms._replace(degree=0, seasons=(), regressors=post._terms.regressors[:_COLUMNS]),
    )
    parameters, errors, extra = scalars(shown), post.residuals(), 2.2 * components.rows_needed(post)
    rows = math.ceil(len(parameters) / _COLUMNS)
    heights = [6 + extra, 3 * rows, *[3] * post._has_law, 3]
    figure = new_figure(12, sum(heights))
    top, middle, *law, bottom = figure.subfigures(len(heights), 1, height_ratios=heights)
    linear = post._linear_residuals() if law else errors
    if law:
        law_plots.draw(law[0], post, errors, linear)
    title = f"CARMA({post.order[0]},{post.order[1]}) for {post.series.name[:80]}, by {post.method}"
    title += "" if post.complete else " (incomplete)"
    top.suptitle(title, **LITERAL)
    if extra:
        parts, top = top.subfigures(2, 1, height_ratios=[extra, 6])
        components.draw(parts, post)
    upper, lower = top.subplots(2, 1)
    draw_series(upper, post._process_alone)
    draw_spectrum(lower, post._process_alone, linear)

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
    draw_verdict(bottom, post)
    return figure
