"""What a fit found, as data. `Posterior` adds the methods that draw, predict and save."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxcarma.checks import MAX_ORDER, whole_number
from jaxcarma.data import Series
from jaxcarma.data.terms import NO_TERMS, Terms
from jaxcarma.errors import Finding
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.filtering.conditioning import Given
from jaxcarma.likelihood.mixture import history, rules
from jaxcarma.likelihood.observations import Observations, standardise
from jaxcarma.parameters import blocks
from jaxcarma.process.drivers import Driver
from jaxcarma.process.fitted_drivers import driver_of
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import CARMA
from jaxcarma.report import diagnostics, scales
from jaxcarma.runtime.stepping import run_alone


def observations_of(series: Series) -> Observations:
    return standardise(series.values, series.delta, series.times, series.yerr)


def labelled(named: dict[str, Any], terms: Terms) -> dict[str, Any]:
    """With each coefficient under its own name."""
    others = {name: x for name, x in named.items() if name != "coefficients"}
    taken = {*others, *(f"{name}_{k}" for name in ("alpha", "beta") for k in range(1, MAX_ORDER))}
    names = [f"{name} (regressor)" if name in taken else name for name in terms.names]
    return others | {name: named["coefficients"][..., k] for k, name in enumerate(names)}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`Posterior` describes the fields."""

    draws: dict[str, Float[np.ndarray, "chain draw *coefficient"]]
    uncalibrated_draws: dict[str, Float[np.ndarray, "chain draw *coefficient"]]
    mode: CARMA
    method: str
    reason: str
    findings: list[Finding]
    verdict: str
    seconds: dict[str, float]
    complete: bool
    series: Series
    settings: dict[str, Any]
    stats: dict[str, Float[np.ndarray, "chain draw"]]
    details: dict[str, float]
    _rest_of_mode: dict[str, np.ndarray] = field(default_factory=dict)
    """The parameters that are not the process's."""
    _terms: Terms = NO_TERMS
    _since_fit: dict[str, Any] = field(default_factory=dict)
    """What `extend` has added: `scoring.Scores` describes it."""

    @property
    def coefficient_names(self) -> list[str]:
        return self._terms.names

    @property
    def bands(self) -> list[Any]:
        return []

    @property
    def _each_band(self) -> dict[Any, Result]:
        """By label, as a fit of one series would describe it. One series has the label None."""
        return {None: self}

    @property
    def _each_process(self) -> dict[Any, Result]:
        return {None: self}

    @staticmethod
    def _by_band(each: dict[Any, Result], rows_of: Callable[[Result], list[dict]]) -> list[dict]:
        return [
            ({} if label is None else {"band": label}) | row
            for label, one in each.items()
            for row in rows_of(one)
        ]

    @functools.cached_property
    def _process_alone(self) -> Result:
        """For the series less the regression at the mode."""
        if not self._terms.names:
            return self
        others = dict(self._rest_of_mode)
        fitted = self.mode.mean + self._terms.own_columns(self.series) @ others.pop("coefficients")
        series = dataclasses.replace(
            self.series, values=self.series.values - fitted, regressors=None, name="process"
        )
        draws = {name: x for name, x in self.draws.items() if name not in ("mean", "coefficients")}
        mode = Model.from_named(self._mode.named() | {"mean": 0.0}).process
        return dataclasses.replace(
            self, draws=draws, mode=mode, series=series, _rest_of_mode=others, _terms=NO_TERMS
        )

    @property
    def _mode(self) -> Model:
        return Model(self.mode, self._rest_of_mode)

    @functools.cached_property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def order(self) -> tuple[int, int]:
        return self.mode.order

    @property
    def calibrated(self) -> bool:
        return self.settings["calibrate"]

    def models(self, count: int = 100) -> CARMA:
        """A batch of ``count`` draws, evenly spaced over the chains, for use under ``jax.vmap``."""
        return self._models(count).process

    def _models(self, count: int) -> Model:
        return Model.from_named(diagnostics.thinned(self.draws, whole_number("count", count, 1)))

    @property
    def _has_law(self) -> bool:
        """Whether the fit has a driver's law or a moving volatility."""
        return rules.needs_mixture(self.draws)

    @property
    def _refinement(self) -> int:
        return int(self.details.get("refinement", 0))

    @property
    def driver_mode(self) -> Driver:
        """The driver at the mode, as `simulate` takes it. It is Brownian unless it was fitted."""
        return driver_of(self._rest_of_mode)

    def _at_the_mode(self) -> tuple[Observations, Model]:
        observations = observations_of((alone := self._process_alone).series)
        return observations, blocks.to_standard(alone._mode, observations.units)

    def _linear_residuals(self) -> np.ndarray:
        return np.array(run_alone(innovations.residuals(*self._at_the_mode())))

    def residuals(self) -> np.ndarray:
        """The one-step prediction errors at the mode, in standard deviations; NaN at holes.

        With a fitted driver they are normal scores: the standard normal quantile at which each
        value's forecast puts it.
        """
        if not self._has_law:
            return self._linear_residuals()
        observations, mode = self._at_the_mode()
        alone = Given(observations, jax.tree.map(lambda x: np.asarray(x)[None], mode))
        [found] = history.one_step(alone, self._refinement, slice(None))
        return history.normal_scores(found.tail[0])

    @functools.cached_property
    def _table(self) -> diagnostics.Table:
        return diagnostics.summarise(
            *(labelled(x, self._terms) for x in (self.draws, self._mode.named()))
        )

    @functools.cached_property
    def _process_sd(self) -> dict[str, float]:
        """The median and a 95% interval."""
        levels = np.quantile(np.sqrt(self.models(2000).variance), [0.5, 0.025, 0.975])
        return dict(zip(("median", "low", "high"), levels.tolist(), strict=True))

    @functools.cached_property
    def _scales(self) -> list[dict[str, float]]:
        return scales.time_scales(self.models(2000).alpha, self.mode.alpha)
