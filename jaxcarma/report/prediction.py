"""Forecasts, smoothed values and conditional paths, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxcarma.checks import finite_number, whole_number
from jaxcarma.data import Series, continuation
from jaxcarma.errors import Finding, InputError
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.process.full_model import Model
from jaxcarma.report import plots
from jaxcarma.report.findings import finding
from jaxcarma.report.given import given, remembered
from jaxcarma.report.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_STEPS = 10_000_000
MAX_PATH_VALUES = 200_000_000
_MOST_DRAWN = 20_000


@dataclass(frozen=True, eq=False)
class Prediction:
    """The mean and standard deviation at each of ``times``, with parameter uncertainty."""

    times: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    _series: Series = field(repr=False)
    findings: tuple[Finding, ...] = ()

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of a normal interval."""
        from scipy.special import ndtri

        if not 0 < finite_number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, but it is {level}.")
        half = ndtri((1 + level) / 2) * self.sd
        return self.mean - half, self.mean + half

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
        label = labeller(series)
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
        axis.set_ylabel(series.name[:60], **plots.LITERAL)
        axis.set_xlabel(time_label(series))
        axis.legend(frameon=False, fontsize="small")
        return figure


def labeller(series: Series) -> Any:
    """From model times to what an axis shows."""
    return series.dates if series.origin else np.asarray


def time_label(series: Series) -> str:
    if series.origin:
        return "date"
    return f"time, in units of {series.unit}" if series.unit else "time"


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


def predict(
    post: Result, models: Model, times: Any, noise: bool, regressors: Any = None
) -> Prediction:
    question = _question(post, models, times, regressors)
    found, units = conditioning.moments(*question[1:]), question.given.observations.units
    variance = found.variance * units.scale**2 + (models.process.noise.mean() if noise else 0)
    mean = units.centre + units.scale * found.mean
    return Prediction(question.times, mean, np.sqrt(variance), post.series)


def check_paths(count: int, length: int) -> None:
    total = whole_number("count", count, 1) * length
    whole_number("count x the number of times", total, 0, MAX_PATH_VALUES)


def paths(post: Result, times: Any, count: int, seed: int, regressors: Any) -> np.ndarray:
    check_paths(count, len(post.series.values) if times is None else np.size(times))
    models = jax.tree.map(lambda leaf: leaf[np.arange(count) % len(leaf)], post._models(count))
    question = _question(post, models, times, regressors)
    rng, units = (
        np.random.default_rng(whole_number("seed", seed, 0)),
        question.given.observations.units,
    )
    return units.centre + units.scale * conditioning.paths(*question[1:], rng)
