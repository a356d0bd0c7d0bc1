"""`fit_spectrum`: spectral subsampling for any continuous-time spectral density."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcarma import data
from jaxcarma.checks import positive_number
from jaxcarma.errors import InputError
from jaxcarma.fit import raise_warnings
from jaxcarma.inference import any_spectrum, run
from jaxcarma.inference.settings import Settings, check_choice
from jaxcarma.likelihood import fourier
from jaxcarma.report import advice, diagnostics, text
from jaxcarma.report.progress import progress_bar
from jaxcarma.runtime.programs import compile_clock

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
    warnings: list[str]
    seconds: dict[str, float]
    complete: bool
    _table: diagnostics.Table = field(repr=False)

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

    The other arguments are as in `fit`.
    """
    check_choice("method", method, ("subsample", "whittle"))
    settings, began = Settings(method, K, chains, draws, warmup, seed), time.perf_counter()
    series = data.as_series(y, delta)
    if not series.complete:
        raise InputError(f"fit_spectrum needs a complete regular series: {series.describe()}.")
    allowed = (
        0.3 / math.sqrt(series.n) if tolerance is None else positive_number("tolerance", tolerance)
    )
    transform, rng = (
        fourier.transform(series.values, series.delta),
        np.random.default_rng(settings.seed),
    )
    with compile_clock() as clock, progress_bar(progress) as bar:
        bar("Finding the mode", 0, 0)
        space, starts = any_spectrum.space_and_starts(density, prior, rng)
        first = any_spectrum.plan(space, starts, transform, settings, allowed, rng)
        plan, drawn, sampling = run.sample(first, settings, rng, bar)
        values = any_spectrum.parameters(space, drawn.positions)
        mode = any_spectrum.parameters(space, plan.modes[0].position)
    table = diagnostics.summarise(_named(values), _named(mode))
    warnings = [*series.warnings, *plan.warnings, *diagnostics.convergence_warnings(table)]
    warnings += advice.several_modes(plan.modes, drawn.positions, settings.sampler)
    warnings += [] if drawn.complete else ["The run is incomplete: it was interrupted."]
    setup = time.perf_counter() - began - clock.seconds - sampling
    seconds = {"setup": setup, "compile": clock.seconds, "sampling": sampling}
    raise_warnings(warnings)
    used = plan.smooth.likelihood.spectrum.K
    return SpectrumPosterior(values, mode, method, used, warnings, seconds, drawn.complete, table)
