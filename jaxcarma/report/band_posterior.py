"""The result of a fit of several bands."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError
from jaxcarma.report import band_overview, band_prediction, coherence, pointwise, prediction
from jaxcarma.report.band_result import BandResult
from jaxcarma.report.diagnostics import thinned
from jaxcarma.report.posterior import Posterior
from jaxcarma.runtime.stepping import rows_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def _refuse(what: str) -> NoReturn:
    raise InputError(
        f"{what} is for one series. With bands, use predict(times, band=...), or fit again."
    )


class MultibandPosterior(BandResult, Posterior):
    """A `Posterior` of several bands. Its methods take ``band``, which is by default the reference.

    Attributes:
        bands: The labels, in the order of every band axis.
        reference: The label of the band with gain 1 and lag 0.
        coupling: "shared" or "correlated".
        draws: After (chain, draw). If shared: the reference's "alpha", "beta" and "sigma2", and
            "gain" (band). If correlated: "alpha" (band, p), "beta" (band, q), "sigma2" (band) and
            "correlation" (band, band). In both: "mean" and, if fitted, "lag" and "noise" (band),
            and "coefficients" (band, column).
        mode: A `SharedCARMA` or a `CorrelatedCARMA`.
        series: A mapping from each label to that band's data.
    """

    def plot(self) -> Figure:
        """Each band with its residuals; the spectra, coherence and phase; and marginals."""
        return band_overview.figure_of(self)

    def coherence(self, band: Any = None, other: Any = None, *, omega: Any = None) -> pd.DataFrame:
        """How a band's process, without its noise, is related to ``other`` at each frequency.

        The columns are band; omega, in radians per time unit; and the median and 95% interval of
        the squared coherence, the phase, and the delay that the phase stands for. A positive phase
        means that the band follows. By default every other band is compared with the reference.
        """
        import pandas as pd

        against = self._index(other)
        others = [b for b in range(len(self.bands)) if b != against] or [against]
        tables = [
            pd.DataFrame({"band": self.bands[b]} | coherence.columns(self, b, against, omega))
            for b in (others if band is None else [self._index(band)])
        ]
        return pd.concat(tables, ignore_index=True)

    def _question(self, times: Any, band: Any, regressors: Any) -> band_prediction.Question:
        series, terms = self.series.each[b := self._index(band)], self._terms
        times, known = prediction.asked(series, times, regressors)
        return band_prediction.Question(
            np.full(len(times), b), times, terms.columns(series, times, known)
        )

    def predict(
        self,
        times: Any = None,
        *,
        band: Any = None,
        regressors: Any = None,
        draws: int = 100,
        noise: bool = False,
    ) -> prediction.Prediction:
        """One band at any times or dates, given all the bands. The rest is as for one series."""
        return prediction.with_findings(
            self, self._predicted(times, band, regressors, draws, noise)
        )

    def _predicted(
        self, times: Any, band: Any, regressors: Any, draws: int, noise: bool
    ) -> prediction.Prediction:
        named, b = thinned(self.draws, whole_number("draws", draws, 1)), self._index(band)
        question = self._question(times, band, regressors)
        found = band_prediction.moments(self._given(named), question)
        variance = found.variance + (
            named["noise"][:, b].mean() if noise and "noise" in named else 0
        )
        drawn = functools.partial(self._many_paths, times, band, regressors, len(variance), noise)
        series = self.series.each[b]
        return prediction.Prediction(question.times, found.mean, variance**0.5, series, (), drawn)

    def _many_paths(
        self, times: Any, band: Any, regressors: Any, length: int, noise: bool
    ) -> np.ndarray:
        count = prediction.path_count(length)
        drawn = self.sample_paths(times, count, band=band, regressors=regressors)
        if not noise or "noise" not in self.draws:
            return drawn
        variances = thinned(self.draws["noise"], count)[:, self._index(band)]
        return prediction.with_noise(drawn, variances)

    def forecast(
        self,
        steps: int,
        *,
        band: Any = None,
        regressors: Any = None,
        draws: int = 100,
        noise: bool = True,
    ) -> prediction.Prediction:
        """The next ``steps`` values of one band, its own interval apart, given all the bands."""
        series = self.series.each[self._index(band)]
        times = prediction.times_ahead(series, steps)
        ahead = self._predicted(times, band, regressors, draws, noise)
        return prediction.with_findings(self, ahead, prediction.moved_start(series, times[0]))

    def sample_paths(
        self,
        times: Any,
        count: int = 20,
        *,
        band: Any = None,
        regressors: Any = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Paths of one band given all of them, (count, time). Each has its own parameters."""
        question = self._question(times, band, regressors)
        prediction.check_paths(count, len(question.times))
        named = thinned(self.draws, count)
        named = rows_of(named, np.arange(count) % len(named["mean"]))
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return band_prediction.paths(self._given(named), question, rng)

    def _log_likelihoods(self) -> np.ndarray:
        logs = band_prediction.left_out(self._given(pointwise.every_draw(self)))
        return logs.reshape(*self.draws["mean"].shape[:2], -1)

    def _new_rows(self, y: Any, times: Any, yerr: Any, regressors: Any) -> NoReturn:
        _refuse("Adding or scoring new values")

    def driver(self) -> NoReturn:
        """Not for bands."""
        _refuse("Recovering the driver")
