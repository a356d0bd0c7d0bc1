"""Forecasts, smoothed values and conditional paths, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcarma.checks import finite_number, whole_number
from jaxcarma.data import Series
from jaxcarma.errors import Finding, InputError
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.parameters.blocks import to_standard
from jaxcarma.process.full_model import Model
from jaxcarma.report import plots
from jaxcarma.report.findings import finding
from jaxcarma.report.result import observations_of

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


def own_times(series: Series) -> np.ndarray:
    if series.times is None:
        return series.start + series.delta * np.arange(len(series.values))
    return series.start + series.times


def times_ahead(series: Series, steps: int) -> np.ndarray:
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    return own_times(series)[-1] + series.delta * np.arange(1, steps + 1)


def moved_start(series: Series, first: float) -> tuple[Finding, ...]:
    """A finding, if missing values at the series' end put a forecast earlier than one expects."""
    if not series.trailing_missing:
        return ()
    dates = series.dates(first)
    start = f"time {first:.10g}" if dates is None else str(dates[0])
    return (finding("forecast_start", missing=series.trailing_missing, start=start),)


def _located(series: Series, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """In the user's units, and in the standard ones."""
    if times is not None and np.size(times) == 0:
        raise InputError("times is empty.")
    times = own_times(series) if times is None else series.locate(times)
    standard = (times - series.start) / series.delta
    # Far from zero, the rounding of a time can exceed what counts as being on the grid.
    rounding = 4 * np.spacing(np.abs(times).max()) / series.delta
    snap = (np.abs(standard - standard.round()) <= rounding) & (series.times is None)
    return times, np.where(snap, standard.round(), standard)


def predict(series: Series, models: Model, times: Any, noise: bool) -> Prediction:
    observations = observations_of(series)
    (times, standard), units = _located(series, times), observations.units
    mean, variance = conditioning.moments(observations, to_standard(models, units), standard)
    variance = variance * units.scale**2 + (models.process.noise.mean() if noise else 0)
    return Prediction(times, units.centre + units.scale * mean, np.sqrt(variance), series)


def paths(series: Series, models: Model, times: Any, count: int, seed: int) -> np.ndarray:
    observations = observations_of(series)
    standard, units = _located(series, times)[1], observations.units
    whole_number("count x the number of times", count * len(standard), 1, MAX_PATH_VALUES)
    models = jax.tree.map(
        lambda leaf: leaf[np.arange(count) % len(leaf)], to_standard(models, units)
    )
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return units.centre + units.scale * conditioning.paths(observations, models, standard, rng)
