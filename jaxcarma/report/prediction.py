"""Forecasts, smoothed values and conditional paths, in the user's units."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcarma.checks import finite_number, whole_number
from jaxcarma.data import Series, continuation
from jaxcarma.errors import Finding, InputError, warn_of
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import as_array
from jaxcarma.report import driven, plots
from jaxcarma.report.findings import finding
from jaxcarma.report.given import given, remembered
from jaxcarma.report.result import Result
from jaxcarma.runtime.keys import Key

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_STEPS = 10_000_000
MAX_PATH_VALUES = 200_000_000
_MOST_DRAWN = 20_000
_MODELS, _VALUES_FOR_A_CHANCE = 128, 20_000_000
_FEW_CROSSINGS, _MANY_SPANS = 10, 20


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean and standard deviation at each of ``times``, with parameter uncertainty.

    ``findings`` has any doubts about the prediction, and then those about the fit.
    """

    times: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    _series: Series = field(repr=False)
    findings: tuple[Finding, ...] = ()
    _paths: Callable[[], np.ndarray] | None = field(default=None, repr=False)
    _quantile: Callable[[float], np.ndarray] | None = field(default=None, repr=False)

    def quantile(self, levels: Any) -> np.ndarray:
        """At each time; with several levels, (level, time). They follow a fitted driver's law, and
        are otherwise those of a normal law."""
        from scipy.special import ndtri

        levels = as_array("levels", levels)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"levels must lie between 0 and 1, but they are {levels.tolist()}.")
        if self._quantile is None:
            return self.mean + ndtri(levels)[..., None] * self.sd
        each = [self._quantile(level) for level in levels.ravel().tolist()]
        return np.reshape(each, (*levels.shape, len(self.times)))

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a central interval."""
        if not 0 < finite_number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, but it is {level}.")
        lower, upper = self.quantile([(1 - level) / 2, (1 + level) / 2])
        return lower, upper

    def crossing_probability(self, level: float, *, below: bool = False) -> np.ndarray:
        """At each time, the chance that a value at this or an earlier one of ``times`` is above
        ``level``, or ``below`` it. It is a share of some thousands of simulated paths."""
        level, order = finite_number("level", level), np.argsort(self.times)
        if self._paths is None:
            raise InputError("This prediction was not made by a posterior, so it has no paths.")
        drawn = self._paths()[:, order]
        crossed = np.logical_or.accumulate(drawn < level if below else drawn > level, axis=1)
        if (count := int(crossed[:, -1].sum())) < _FEW_CROSSINGS:
            # About the upper end of a 95% Poisson interval.
            bound = (count + 2 * count**0.5 + 3) / len(drawn)
            warn_of([finding("rare_crossing", count=count, total=len(drawn), bound=bound)])
        return np.where(np.isnan(self.mean), np.nan, crossed.mean(axis=0)[np.argsort(order)])

    def to_frame(self) -> pd.DataFrame:
        """Columns: time; date, if the series has dates; mean, sd, and the 95% lower and upper."""
        import pandas as pd

        dates, (lower, upper) = self._series.dates(self.times), self.interval()
        when = {"time": self.times} | ({} if dates is None else {"date": dates})
        return pd.DataFrame(
            when | {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        )

    def plot(self) -> Figure:
        """The mean and its 95% band, with the observations nearby."""
        series, rows = self._series, np.argsort(self.times)[:: 1 + len(self.times) // _MOST_DRAWN]
        offsets, values, _ = series.observed()
        own, times = series.start + offsets, self.times[rows]
        margin = max(2 * np.ptp(times), 50 * series.delta)
        near = (own > min(times[0], own[-1]) - margin) & (own < max(times[-1], own[0]) + margin)
        shown = np.flatnonzero(near)[:: 1 + near.sum() // _MOST_DRAWN]
        label = plots.labeller(series)
        figure = plots.new_figure(9, 3.6)
        axis, (lower, upper) = figure.subplots(), self.interval()
        axis.plot(label(own[shown]), values[shown], ".", color=plots.GREY, ms=3, label="observed")
        axis.plot(
            label(times),
            self.mean[rows],
            color=plots.INK,
            marker="." * (len(rows) < 30),
            label="mean",
        )
        axis.fill_between(
            label(times),
            lower[rows],
            upper[rows],
            color=plots.INK,
            alpha=0.25,
            lw=0,
            label="95% band",
        )
        plots.label_value_axis(axis, series)
        plots.label_time_axis(axis, series)
        axis.legend(frameon=False, fontsize="small")
        return figure


def times_ahead(series: Series, steps: int) -> np.ndarray:
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    return series.end + series.delta * np.arange(1, steps + 1)


def moved_start(series: Series, first: float) -> tuple[Finding, ...]:
    """A finding, if missing values at the series' end put a forecast earlier than one expects."""
    if not series.trailing_missing:
        return ()
    dates = series.dates(first)
    start = f"time {first:.10g}" if dates is None else str(dates[0])
    return (finding("forecast_start", missing=series.trailing_missing, start=start),)


def with_findings(post: Any, found: Prediction, more: tuple[Finding, ...] = ()) -> Prediction:
    """Its own findings are raised as warnings. The fit's, which were raised then, follow them."""
    series = found._series
    spans = np.maximum(series.start - found.times, found.times - series.end).min() / series.span
    if spans > _MANY_SPANS:
        more += (finding("far_from_series", spans=spans, start=series.start, end=series.end),)
    warn_of(more, stacklevel=4)
    return dataclasses.replace(found, findings=(*more, *post.findings))


class _Question(NamedTuple):
    times: np.ndarray
    given: conditioning.Given
    standard_times: np.ndarray
    columns: np.ndarray | None


def asked(series: Series, times: Any, regressors: Any) -> tuple[np.ndarray, Any]:
    """The model times, which by default are the series' own, and the regressors' values there."""
    if times is not None and np.size(times) == 0:
        raise InputError("times is empty.")
    if times is None and regressors is None:
        return series.model_times(), series.regressors and series.regressors.values
    times = series.model_times() if times is None else series.locate(times)
    return times, continuation.regressors_for(series, times, regressors)


def _question(post: Result, models: Model, times: Any, regressors: Any) -> _Question:
    times, known = asked(series := post.series, times, regressors)
    series = remembered(post, models) if times.min() >= series.end else series
    standard, both = (times - series.start) / series.delta, given(post, series, models)
    # Far from zero, the rounding of a time can exceed what counts as being on the grid.
    rounding = 4 * np.spacing(np.abs(times).max()) / series.delta
    snap = (np.abs(standard - standard.round()) <= rounding) & (series.times is None)
    columns = post._terms.columns(series, times, known) / both.observations.units.scale
    return _Question(times, both, np.where(snap, standard.round(), standard), columns)


def path_count(length: int) -> int:
    """For a chance of crossing."""
    return int(np.clip(_VALUES_FOR_A_CHANCE // length, 100, 4000))


def with_noise(drawn: np.ndarray, variances: Any) -> np.ndarray:
    """The variances are repeated over the paths."""
    sds = np.sqrt(np.resize(variances, len(drawn)))[:, None]
    return drawn + sds * Key(0).child("noise").generator().standard_normal(drawn.shape)


def _many_paths(post: Result, times: Any, regressors: Any, length: int, noise: bool) -> np.ndarray:
    count, copies = path_count(length), 1
    if post._has_law and asked(post.series, times, regressors)[0].min() > post.series.end:
        count, copies = _MODELS, driven.copies_for(length, _MODELS)
    drawn = paths(post, times, count, 0, regressors, copies)
    return with_noise(drawn, noise * _repeated(post, count).process.noise)


def predict(
    post: Result, models: Model, times: Any, noise: bool, regressors: Any = None
) -> Prediction:
    question, series = _question(post, models, times, regressors), post.series
    drawn = functools.partial(_many_paths, post, times, regressors, len(question.times), noise)
    if post._has_law:
        parts = driven.predicted(question.given, post._refinement, *question[2:], noise)
        mean = driven.gathered(parts, [one.mean for one in parts])
        variance = driven.gathered(parts, [one.variance for one in parts])
        quantile = functools.partial(driven.quantile, parts)
        return Prediction(question.times, mean, np.sqrt(variance), series, (), drawn, quantile)
    found, units = conditioning.moments(*question[1:]), question.given.observations.units
    variance = found.variance * units.scale**2 + (models.process.noise.mean() if noise else 0)
    mean = units.centre + units.scale * found.mean
    return Prediction(question.times, mean, np.sqrt(variance), series, (), drawn)


def check_paths(count: int, length: int) -> None:
    total = whole_number("count", count, 1) * length
    whole_number("count x the number of times", total, 0, MAX_PATH_VALUES)


def _repeated(post: Result, count: int) -> Model:
    return jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], post._models(count))


def paths(
    post: Result, times: Any, count: int, seed: int, regressors: Any, copies: int = 1
) -> np.ndarray:
    check_paths(count, len(post.series.values) if times is None else np.size(times))
    question, seed = (
        _question(post, _repeated(post, count), times, regressors),
        whole_number("seed", seed, 0),
    )
    if post._has_law:
        drawn = driven.paths(question.given, post._refinement, *question[2:], Key(seed), copies)
    else:
        drawn = conditioning.paths(*question[1:], np.random.default_rng(seed))
    units = question.given.observations.units
    return units.centre + units.scale * drawn
