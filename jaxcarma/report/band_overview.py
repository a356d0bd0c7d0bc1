"""The figure of a fit of several bands."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import numpy as np

from jaxcarma.process.model import spectral_density
from jaxcarma.report import band_prediction, coherence, overview, prediction
from jaxcarma.report.band_result import BandResult
from jaxcarma.report.diagnostics import thinned
from jaxcarma.report.plots import (
    LITERAL,
    draw_correlations,
    draw_quantiles,
    label_time_axis,
    label_value_axis,
    new_figure,
)

_POINTS = 600
_VALUES_SMOOTHED = 2_000_000
_COLUMNS, _MOST_MARGINALS = 5, 20
_FIRST_SHOWN = ("lag", "gain", "alpha", "beta", "sigma2", "correlation", "noise", "mean")


def _curves(post: BandResult) -> list[prediction.Prediction]:
    """Each band over the span of all, in one pass. Regressors are known only at its own times."""
    pooled, times, columns = post.series.pooled().times, [], []
    for one in post.series.each:
        own = one.take(np.flatnonzero(~np.isnan(one.values))[:: 1 + one.n // _POINTS])
        even = np.linspace(pooled.min(), pooled.max(), 0 if one.regressors else _POINTS)
        times.append(own.model_times() if one.regressors else np.union1d(own.model_times(), even))
        columns.append(
            post._terms.columns(one, times[-1], own.regressors and own.regressors.values)
        )
    band = np.repeat(np.arange(len(times)), list(map(len, times)))
    question = band_prediction.Question(band, np.concatenate(times), np.concatenate(columns))
    count = int(np.clip(_VALUES_SMOOTHED // post.series.n, 1, 48))
    found = band_prediction.moments(post._given(thinned(post.draws, count)), question)
    return [
        prediction.Prediction(
            times[b], found.mean[band == b], found.variance[band == b] ** 0.5, one
        )
        for b, one in enumerate(post.series.each)
    ]


def _draw_bands(figure: Any, post: BandResult) -> None:
    grid = figure.subplots(len(post.bands), 3, squeeze=False, width_ratios=[5, 1, 1], sharex="col")
    errors = np.split(post.residuals(), np.cumsum([len(one.values) for one in post.series.each]))
    for b, (row, curve) in enumerate(zip(grid, _curves(post), strict=True)):
        overview.draw_smoothed(row[0], curve)
        label_value_axis(row[0], curve._series)
        row[0].set_ylabel(textwrap.fill(str(post.bands[b])[:40], 20), **LITERAL)
        draw_correlations(row[1], errors[b], "" if b else "residuals: autocorrelation")
        draw_quantiles(row[2], errors[b], "" if b else "residuals: QQ plot")
        for axis in row:
            axis.title.set_fontsize("medium")
            axis.set_xlabel(axis.get_xlabel() * (b == len(grid) - 1))
    grid[0, 0].set_title("each band, with its 95% band given all of them", fontsize="medium")
    label_time_axis(grid[-1, 0], post.series.each[0])


def _draw_spectra(figure: Any, post: BandResult) -> None:
    omega, axes = coherence.frequencies(post), figure.subplots(1, 3, sharex=True)
    per, word = post.series.each[0].natural_unit(1 / math.sqrt(omega[0] * omega[-1]))
    spectra = spectral_density(post.models(200).marginals, omega[:, None, None]) * per
    for b in range(len(post.bands)):
        table = coherence.columns(post, b, post._reference)
        levels = [np.quantile(spectra[..., b], [0.5, 0.025, 0.975], axis=1)]
        for name in ("coherence", "phase") if b != post._reference else ():
            levels.append(np.array([table[name + end] for end in ("", "_low", "_high")]))
        for axis, (middle, low, high) in zip(axes, levels, strict=False):
            axis.fill_between(omega / per, low, high, color=f"C{b}", alpha=0.15, lw=0)
            axis.plot(omega / per, middle, color=f"C{b}", lw=1)
    names = [str(label)[:20] for label in post.bands]
    for text in (
        axes[0].legend(axes[0].lines, names, frameon=False, fontsize="small", ncols=2).get_texts()
    ):
        text.set(**LITERAL)
    against = f" against {str(post.reference)[:20]}"
    for axis, title in zip(
        axes, ("spectral density", "coherence" + against, "phase" + against), strict=True
    ):
        axis.set(xscale="log", xlabel=f"radians per {word}")
        axis.set_title(title, **LITERAL)
    axes[0].set(yscale="log")
    axes[1].set(ylim=(0, 1.05))
    axes[2].set(ylabel="radians")


def _shown(post: BandResult) -> dict[str, np.ndarray]:
    every = post._labelled(post.draws)
    names = [name for kind in _FIRST_SHOWN for name in every if name.startswith(kind)]
    return {name: every[name] for name in names[:_MOST_MARGINALS]}


def figure_of(post: BandResult) -> Any:
    shown = _shown(post)
    heights = [0.8 + 1.7 * len(post.bands), 3, 1.6 * math.ceil(len(shown) / _COLUMNS) + 0.8]
    figure = new_figure(13, sum(heights))
    top, middle, bottom = figure.subfigures(3, 1, height_ratios=heights)
    title = f"{post.coupling.capitalize()} CARMA({post.order[0]},{post.order[1]}), by {post.method}"
    top.suptitle(title + ("" if post.complete else " (incomplete)"))
    _draw_bands(top, post)
    _draw_spectra(middle, post)
    grid = bottom.add_gridspec(math.ceil(len(shown) / _COLUMNS), _COLUMNS)
    for number, (name, values) in enumerate(shown.items()):
        overview.draw_marginal(bottom.add_subplot(grid[number]), name, values)
    overview.draw_verdict(bottom, post)
    return figure
