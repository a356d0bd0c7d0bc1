"""`fit_spectrum`: spectral subsampling for any continuous-time spectral density."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcarma.checks import positive_number
from jaxcarma.errors import Finding, InputError, warn_of
from jaxcarma.fitting import advice, any_spectrum, run
from jaxcarma.fitting.plan import Plan, Search
from jaxcarma.fitting.settings import Settings, check_choice
from jaxcarma.fitting.single import concrete_series
from jaxcarma.parameters import custom
from jaxcarma.report import diagnostics, text
from jaxcarma.report.progress import progress_bar
from jaxcarma.report.result import observations_of
from jaxcarma.runtime import programs, stepping
from jaxcarma.runtime.keys import Key

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class SpectrumPosterior:
    """``draws`` and ``mode`` have the prior's structure; the draws' axes begin (chain, draw).

    ``K`` is the truncation that was used. The other fields are as in `Posterior`.
    """

    draws: Any
    mode: Any
    method: str
    K: int
    findings: list[Finding]
    seconds: dict[str, float]
    complete: bool
    _table: diagnostics.Table = field(repr=False)

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    def summary(self) -> pd.DataFrame:
        """Each parameter's mode, mean, sd, 95% interval, effective sample size and R-hat."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._table, orient="index")

    def __repr__(self) -> str:
        lines = [
            f"Method: {self.method}, with K = {self.K}.",
            text.aligned(text.parameter_rows(self._table)),
        ]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def _named(tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "theta": x for path, x in leaves
    }


def fit_spectrum(
    y: Any,
    delta: float | None,
    density: Callable[[Any, Any], Any],
    prior: Any,
    *,
    method: str = "subsample",
    K: int | None = None,
    tolerance: float | None = None,
    chains: int = 4,
    draws: int = 10_000,
    ess: int | None = None,
    warmup: int = 3_000,
    seed: int = 0,
    progress: bool = True,
) -> SpectrumPosterior:
    """Draw from the Whittle posterior of a spectral density of your own.

    Args:
        y: A complete regular series.
        delta: Its sampling interval.
        density: ``density(parameters, omega)``, in JAX, for one frequency of either sign. It is
            two-sided, in radians per time unit, and integrates to the variance.
        prior: Any pytree of numpyro distributions. The parameters have its structure.
        method: "subsample", or "whittle" for the full data.
        K: The aliasing sum's truncation. By default it is chosen from ``tolerance``.
        tolerance: The sum's largest relative error. The default, 0.3 / sqrt(N), moves no
            posterior mean by more than about 0.2 sd.

    The other arguments are as in `fit`. ``density`` is traced afresh at each call.
    """
    check_choice("method", method, ("subsample", "whittle"))
    settings = Settings(
        method=method, K=K, chains=chains, draws=draws, ess=ess, warmup=warmup, seed=seed
    )
    began, key = time.perf_counter(), Key(settings.seed)
    series = concrete_series("fit_spectrum", y, delta, closed_over=prior)
    if not series.complete:
        raise InputError(f"fit_spectrum needs a complete regular series: {series.describe()}.")
    if series.regressors is not None:
        raise InputError("fit_spectrum takes no regressors: read the series without them.")
    allowed = (
        0.3 / math.sqrt(series.n) if tolerance is None else positive_number("tolerance", tolerance)
    )

    def named(plan: Plan, positions: np.ndarray) -> dict[str, Any]:
        return _named(custom.parameters(plan.space, positions))

    with (
        programs.one_call(),
        programs.compile_clock(),
        run.memory_errors_named(settings),
        progress_bar(progress) as bar,
    ):
        bar("Finding the mode", 0, 0)
        observations, rng = observations_of(series), key.child("search").generator()
        space, starts = custom.space_and_starts(density, prior, observations.units, rng)
        search = Search(observations, space, settings, space.split(starts))
        plan = stepping.run_alone(any_spectrum.plan(search, allowed, key.child("plan")))
        drawn = stepping.run_alone(run.sample(search, plan, named, key, bar))
        values = custom.parameters(space, drawn.draws.positions)
        mode = custom.parameters(space, drawn.plan.modes[0].position)
        table = diagnostics.summarise(_named(values), _named(mode))
        seconds = run.timings(began, drawn)
    findings = [*series.findings, *advice.on_the_chains(drawn, table, settings)]
    warn_of(findings)
    used, complete = int(plan.details["K"]), drawn.draws.complete
    return SpectrumPosterior(values, mode, method, used, findings, seconds, complete, table)
