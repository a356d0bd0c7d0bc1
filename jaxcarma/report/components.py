"""The parts of a regression: each season's amplitudes and phases, and the figure's panels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxcarma.data.seasons import Season, clock_of
from jaxcarma.report.diagnostics import thinned
from jaxcarma.report.plots import ACCENT, GREY, INK, LITERAL, labeller
from jaxcarma.report.result import Result

_DRAWS, _DRAWS_IN_A_BAND, _POINTS, _MOST_DRAWN = 4000, 200, 400, 20_000
_MOST_SEASONS = 4


def _harmonic(season: Season, harmonic: int, draws: np.ndarray) -> dict[str, Any]:
    weights = [(h == harmonic) * (1 if kind == "cos" else 1j) for h, kind in season.waves]
    waves = draws @ np.array(weights)
    centre = np.angle(waves.mean()) % (2 * math.pi)
    # Phases are taken about their mean, so that an interval does not break at a full turn.
    phases = centre + np.angle(waves * np.exp(-1j * centre))
    row: dict[str, Any] = {"season": season.label, "harmonic": harmonic}
    row["period"] = season.period / harmonic
    for name, values in {"amplitude": np.abs(waves), "phase": phases}.items():
        levels = np.quantile(values, [0.5, 0.025, 0.975]).tolist()
        row |= dict(zip((name, f"{name}_low", f"{name}_high"), levels, strict=True))
    return row


def harmonics(post: Result) -> list[dict[str, Any]]:
    """Each is amplitude cos(2 pi t / period - phase): the medians, and 95% intervals."""
    if not post._terms.seasons:
        return []
    parts = post._terms.split(thinned(post.draws["coefficients"], _DRAWS))[2:]
    return [
        _harmonic(season, harmonic, draws)
        for season, draws in zip(post._terms.seasons, parts, strict=True)
        for harmonic in sorted(
            {h for (h, _), x in zip(season.waves, draws.T, strict=True) if x.any()}
        )
    ]


def _draw_band(axis: Any, x: Any, curves: np.ndarray) -> None:
    low, middle, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
    axis.fill_between(x, low, high, color=ACCENT, alpha=0.3, lw=0)
    axis.plot(x, middle, color=INK, lw=1)


def _draw_season(axis: Any, post: Result, season: Season, draws: np.ndarray) -> None:
    turns = np.linspace(0, 1, _POINTS)
    factor, word = clock_of(post.series, season).natural_unit(season.period / 2)
    _draw_band(axis, factor * season.period * turns, draws @ np.array(season.columns(turns)))
    axis.set_title(f"season {season.label}", **LITERAL)
    axis.set_xlabel(f"{word}s into the period")


def rows_needed(post: Result) -> int:
    terms = post._terms
    return bool(terms.names) * (1 + sum(map(bool, (terms.degree, terms.regressors, terms.seasons))))


def draw(figure: Any, post: Result) -> None:
    """The series with the whole regression, and then the trend, the regressors and the seasons."""
    series, terms, when = post.series, post._terms, labeller(post.series)
    seen = np.flatnonzero(~np.isnan(series.values))
    shown = series.take(seen[:: 1 + len(seen) // _MOST_DRAWN])
    times, columns = shown.model_times(), terms.own_columns(shown)
    best, draws = post._rest_of_mode["coefficients"], thinned(post.draws, _DRAWS_IN_A_BAND)
    regressors, trend, *seasons = terms.split(draws["coefficients"])
    grid = figure.add_gridspec(rows_needed(post))
    rows = (grid[k] for k in range(grid.nrows))

    axis = figure.add_subplot(next(rows))
    axis.plot(when(times), shown.values, ".", color=GREY, ms=3 if len(times) < 1500 else 1)
    axis.plot(when(times), post.mode.mean + columns @ best, color=INK, lw=0.6)
    axis.set_title(f"{series.name[:60]}, and the regression", **LITERAL)
    if terms.degree:
        axis = figure.add_subplot(next(rows), title="mean and trend")
        even = np.linspace(times[0], times[-1], _POINTS)
        powers = terms._replace(seasons=()).columns(series, even).T
        _draw_band(axis, when(even), draws["mean"][:, None] + trend @ powers)
    if terms.regressors:
        axis = figure.add_subplot(next(rows), title="regressors")
        axis.plot(when(times), terms.split(columns)[0] @ regressors.mean(axis=0), color=INK, lw=0.6)
    if terms.seasons:
        strongest = sorted(np.argsort([-(x**2).sum() for x in seasons])[:_MOST_SEASONS])
        cells = next(rows).subgridspec(1, len(strongest))
        for place, k in enumerate(strongest):
            _draw_season(figure.add_subplot(cells[place]), post, terms.seasons[k], seasons[k])
