"""``seasons="auto"``: adding the spectral lines of a series, until its residuals have none.

A line keeps its phase, and a resonance does not. So the lines are sought beside a process that
can resonate, and one that it would absorb must raise the likelihood by more than chance would.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.data import Series
from jaxcarma.data.seasons import AUTO, Period
from jaxcarma.data.terms import Terms, terms_of
from jaxcarma.errors import InputError
from jaxcarma.fitting import detrending, run, selection
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.process import polynomials
from jaxcarma.process.full_model import Model
from jaxcarma.report import cycles, season_advice
from jaxcarma.report.cycles import Line
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps

_MOST_ROUNDS, _MOST_COLUMNS, _VALUES_FOR_A_COLUMN = 8, 100, 5
_MOST_DECAYS = 30.0
"""A resonance that decays more often than this during the series is no line."""
_LEAST_GAIN = 5.0
"""In the log-likelihood. A line that is not significant in the residuals must also gain the log of
the number of frequencies that might have served."""
_CROWDED = 2.5
"""In Fourier frequencies."""
_MOST_VALUES = 200_000


class _Trial(NamedTuple):
    periods: dict[Period, int]
    terms: Terms
    log_likelihood: float
    model: Model
    in_residuals: list[Line]
    in_model: list[Line]


def _trial(
    series: Series, periods: dict[Period, int], settings: Settings, key: Key, known: list[Model]
) -> Steps[_Trial]:
    terms = terms_of(series, settings.trend, periods)
    observations = dataclasses.replace(detrending.observations_with(series, terms), regression=None)
    space = run.space_for(observations, settings.order, settings).flat()
    search = yield from run.search(observations, space, settings, key.child("search"), known)
    best = yield from selection.maximise(search, key.child("modes"))
    errors = yield from innovations.residuals(observations, model := best.models[0])
    roots, width = polynomials.roots(model.process.alpha), 2 * math.pi / observations.span
    omega = roots.imag[(roots.imag > 0) & (-roots.real * observations.span < _MOST_DECAYS)]
    if series.times is None:
        omega = np.abs((omega + math.pi) % (2 * math.pi) - math.pi)
    resonances = [Line(float(x), width) for x in omega if x > cycles.FEWEST_CYCLES * width]
    lines = cycles.every_line(observations, errors)
    return _Trial(periods, terms, best.gaussian, model, lines, resonances)


def _sharpened(
    series: Series, terms: Terms, lines: list[Line], free: list[float]
) -> tuple[list[Line], list[float]]:
    """The lines and the ``free`` periods, at the frequencies of least squares. A strong line
    that is off by a hundredth of its width would leave others beside it."""
    rows = np.flatnonzero(~np.isnan(series.values))[:_MOST_VALUES]
    own = series.take(rows)
    times = (own.model_times() - series.start) / series.delta
    fixed = terms._replace(seasons=tuple(one for one in terms.seasons if one.given not in free))
    harmonics = {one.given: one.harmonics for one in terms.seasons}
    omega = np.array([x.omega for x in lines] + [2 * math.pi * series.delta / x for x in free])
    counts = [1] * len(lines) + [harmonics[period] for period in free]
    owner = np.repeat(np.arange(len(omega)), counts)
    multiple = np.concatenate([np.arange(1, count + 1) for count in counts])
    x = times / times[-1] - 0.5
    known = np.column_stack([np.ones(len(x)), x, fixed.own_columns(own)])
    known /= np.abs(known).max(axis=0) + np.finfo(float).tiny

    def least_squares(memory: float, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.column_stack([*columns, known, own.values])
        rows = rows[1:] - memory * rows[:-1]
        products = rows.T @ rows
        found = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-12)[0]
        return found, rows[:, -1] - rows[:, :-1] @ found

    def waves(omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles = np.outer(x * times[-1], omega[owner] * multiple)
        return np.cos(angles), np.sin(angles)

    # Whitening by the lag-one correlation keeps a red background from leaking into the lines.
    left = least_squares(0.0, *waves(omega))[1]
    memory = float(left[1:] @ left[:-1] / (left @ left))
    # Lines that are close together can hardly be placed at once, so only the new ones move.
    apart = np.abs(omega[:, None] - omega) * times[-1] > 2 * math.pi * _CROWDED
    moving = (np.arange(len(omega)) < len(lines)) | ((~apart).sum(axis=1) == 1)
    best, least = omega, math.inf
    for _ in range(4):
        found, left = least_squares(memory, *(both := waves(omega)))
        if left @ left >= least:
            break
        best, least, (a, b) = omega, left @ left, found[: 2 * len(owner)].reshape(2, -1)
        slopes = (b * both[0] - a * both[1]) * multiple * x[:, None] @ np.diag(moving)[owner]
        sizes = np.abs(slopes).max(axis=0) + ~moving + np.finfo(float).tiny
        turned = least_squares(memory, slopes / sizes, *both)[0][: len(omega)] / sizes
        omega = omega + np.clip(turned, -0.7, 0.7) / times[-1]
    sharp = [line._replace(omega=float(x)) for line, x in zip(lines, best, strict=False)]
    return sharp, (2 * math.pi * series.delta / best[len(lines) :]).tolist()


def _with_lines(
    series: Series, trial: _Trial, lines: list[Line], settings: Settings
) -> dict[Period, int] | None:
    """None if the lines add nothing that the series can bear."""
    given = dict(settings.seasons or ())
    free = [
        x for x in trial.periods
        if not (isinstance(x, str) or x in given or season_advice.is_whole(x, series))
    ]  # fmt: skip
    lines, moved = _sharpened(series, trial.terms, lines, free)
    renamed = {
        old: season_advice.rounded(new, series) for old, new in zip(free, moved, strict=True)
    }
    before: dict[Period, int] = {renamed.get(x, x): count for x, count in trial.periods.items()}  # type: ignore[arg-type]
    periods = season_advice.with_lines(series, before, lines)
    try:
        terms = terms_of(series, settings.trend, periods)
        detrending.observations_with(series, terms)
    except InputError:
        return None
    added = sum(map(len, terms.parts[2:]))
    room = min(_MOST_COLUMNS, series.n // _VALUES_FOR_A_COLUMN)
    return periods if periods != before and added <= room else None


def terms_for(series: Series, settings: Settings, key: Key, progress: Progress) -> Steps[Terms]:
    """The terms that the settings ask for, with any seasons that they leave to be found."""
    periods = dict(settings.seasons or ())
    if not periods.pop(AUTO, None):
        return terms_of(series, settings.trend, periods)
    p = max(settings.max_p if settings.order == "auto" else settings.order[0], 2)
    searching = dataclasses.replace(settings, order=(p, p - 1), noise=True, prior="default")
    if series.n < 2 * run.fewest_values(searching.order, searching):
        return terms_of(series, settings.trend, periods)
    progress("Finding the seasons", 0, 0)
    best = yield from _trial(series, periods, searching, key, [])
    for number in range(_MOST_ROUNDS):
        choices = [(best.in_residuals, _LEAST_GAIN)] * bool(best.in_residuals)
        choices += [(best.in_residuals[:1], _LEAST_GAIN)] * (len(best.in_residuals) > 1)
        choices += [([line], math.log(series.n) + _LEAST_GAIN) for line in best.in_model]
        for lines, needed in choices:
            if more := _with_lines(series, best, lines, settings):
                trial = yield from _trial(series, more, searching, key.child(number), [best.model])
                if trial.log_likelihood > best.log_likelihood + needed:
                    best = trial
                    break
        else:
            break
    return best.terms
