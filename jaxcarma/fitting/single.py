"""`fit` and `select_order`: from a series to a posterior, or to a ranking of orders."""

from __future__ import annotations

import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from jaxcarma import data
from jaxcarma.errors import Finding, InputError, warn_of
from jaxcarma.fitting import detrending, season_search, selection
from jaxcarma.fitting.assembly import check_prior, fit_series
from jaxcarma.fitting.settings import Settings, from_keywords
from jaxcarma.process.model import is_traced
from jaxcarma.report import text
from jaxcarma.report.posterior import Posterior
from jaxcarma.report.progress import progress_bar
from jaxcarma.runtime import programs, sharding, stepping
from jaxcarma.runtime.isolation import isolated
from jaxcarma.runtime.keys import Key

if TYPE_CHECKING:
    import pandas as pd

Function = TypeVar("Function", bound=Callable[..., Any])


def refuse_tracers(function: str, *arguments: Any) -> None:
    if is_traced(arguments):
        raise InputError(
            f"{function} runs on the host, so it cannot be used under jit, vmap or grad. Inside a "
            "JAX model, use jaxcarma.numpyro or jaxcarma.likelihood. For many series, use fit_many."
        )


def concrete_series(
    function: str, y: Any, delta: Any, closed_over: Any = None, **keywords: Any
) -> data.Series:
    refuse_tracers(function, y, delta, closed_over, keywords)
    with isolated():
        return data.as_series(y, delta, **keywords)


def _showing_settings(function: Function) -> Function:
    """Its signature lists each setting in place of ``**settings``."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    settings = [
        inspect.Parameter(field.name, keyword, default=field.default, annotation=field.type)
        for field in dataclasses.fields(Settings)
        if field.name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=own + settings)  # type: ignore[attr-defined]
    return function


def _announce(shown: bool, *lines: str) -> None:
    if shown:
        print(*lines, sep="\n", file=sys.stderr)


def posterior_of(
    series: data.Series, settings: Settings, progress: bool, devices: Any
) -> Posterior:
    """`fit` and the command line both come here."""
    with (
        programs.one_call(),
        sharding.chains_over(devices, settings.chains) as checked,
        progress_bar(progress) as bar,
    ):
        return stepping.run_alone(fit_series(series, settings, bar), checked)


@_showing_settings
def fit(
    y: Any,
    delta: float | None = None,
    order: tuple[int, int] | str = (2, 1),
    *,
    times: Any = None,
    yerr: Any = None,
    regressors: Any = None,
    progress: bool = True,
    devices: Any = None,
    **settings: Any,
) -> Posterior:
    """Draw from the posterior of a CARMA model.

    Args:
        y: An array or list, with NaN or a mask at holes; a pandas Series with a time index; or the
            result of `read_series`.
        delta: The sampling interval.
        order: (p, q), or "auto" for the best by BIC up to ``max_p``.
        times: Each value's time, in place of ``delta``.
        yerr: The standard deviations of known measurement errors.
        regressors: Other variables, with a row for each value: a DataFrame, a dict or an array.
            Text and boolean columns become indicators.
        trend: The degree of a polynomial in time.
        seasons: A dict from a period to its number of harmonics, such as {"1D": 4, 365.25: 2}; or
            "auto". A period is a duration, or a number in the fit's time unit.
        method: "auto", "subsample", "whittle", "kalman", "kalman-subsample", "exact",
            "debiased" or "debiased-subsample". docs/methods.md helps to choose.
        K: None for the exact aliased spectrum; an integer for the paper's sum over |j| <= K.
        chains: The number of chains.
        draws: Kept from each chain; with ``ess``, the most that are.
        ess: Stop once every parameter has this effective sample size, and the chains agree.
        warmup: Steps that tune the proposals, and are dropped.
        seed: Of all the randomness.
        noise: Whether to fit the variance of white observation noise.
        calibrate: Whether to adjust the draws so that intervals hold under a driver with jumps.
        progress: Whether to write progress, what was read and the method to standard error.
        prior: "default"; "paper"; or a dict from "alpha", "beta", "sigma2", "noise" or "mean" to
            a numpyro distribution, or to a list with one for each coefficient. With a
            regression, "mean" and "coefficients" take normal ones.
        max_p: The largest p that ``order="auto"`` tries.
        min_period: The shortest period that the search and the default prior reach, in the fit's
            time unit. By default it is what the sampling can resolve.
        sampler: "mixed", which mixes independent proposals with a random walk; "random-walk", the
            paper's; or "nuts".
        groups: The paper's G.
        subsample_size: The paper's m. By default the estimator sizes itself.
        quadrature: Whether "whittle" and "debiased" sum over quadrature nodes instead of every
            frequency. By default they do unless K is given.
        devices: JAX devices to shard the chains over. If they span processes, every process must
            make the same call.

    Ctrl-C during sampling returns the draws so far, with ``complete=False``.
    """
    refuse_tracers("fit", settings)
    check_prior(chosen := from_keywords("fit", order=order, **settings))
    series = concrete_series(
        "fit", y, delta, times=times, yerr=yerr, noise=chosen.noise, regressors=regressors
    )
    _announce(progress, series.describe(), *series.notes)
    post = posterior_of(series, chosen, progress, devices)
    _announce(
        progress, f"Method: {post.method}, because {post.reason}.", *text.regression_lines(post)
    )
    warn_of(post.findings)
    return post


def ranking_of(series: data.Series, settings: Settings, progress: bool) -> pd.DataFrame:
    """`select_order` and the command line both come here."""
    import pandas as pd

    with programs.one_call(), progress_bar(progress) as bar:
        key = Key(settings.seed)
        terms = stepping.run_alone(
            season_search.terms_for(series, settings, key.child("seasons"), bar)
        )
        observations, key = detrending.observations_with(series, terms), key.child("order")
        chosen = stepping.run_alone(selection.select(observations, settings, key, bar))
    rows = [(*r.maximum.order, r.loglik, r.bic, r.maximum.gaussian) for r in chosen.ranking]
    table = pd.DataFrame(rows, columns=["p", "q", "loglik", "bic", "gaussian_loglik"])
    findings = [*series.findings, *chosen.findings]
    table.attrs["bic_from"] = "loglik" if chosen.likelihood == "whittle" else "gaussian_loglik"
    table.attrs["regression"] = terms.describe()
    table.attrs["warnings"] = [finding.message for finding in findings]
    # As plain values, because pandas writes attrs to Parquet as JSON.
    table.attrs["findings"] = [dataclasses.asdict(finding) for finding in findings]
    return table


def select_order(
    y: Any,
    delta: float | None = None,
    max_p: int = 3,
    *,
    times: Any = None,
    yerr: Any = None,
    regressors: Any = None,
    trend: int | None = None,
    seasons: Any = None,
    noise: bool = False,
    min_period: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank every order with q < p <= ``max_p`` by BIC, best first. Arguments are as in `fit`.

    ``loglik`` is the maximum of the Whittle likelihood, or of the Gaussian one if the series is
    irregular; ``gaussian_loglik`` is always the latter. ``bic`` is -2 loglik + k log N, with k =
    p + q + 1, and one more for noise. Where leakage distorts the Whittle maxima, it is taken from
    the Gaussian ones instead; ``attrs["bic_from"]`` names the column. With a regression both
    columns are Gaussian, with the coefficients integrated out.
    """
    settings = Settings(
        order="auto",
        max_p=max_p,
        trend=trend,
        seasons=seasons,
        noise=noise,
        min_period=min_period,
        seed=seed,
    )
    series = concrete_series(
        "select_order", y, delta, times=times, yerr=yerr, noise=noise, regressors=regressors
    )
    _announce(progress, series.describe(), *series.notes)
    table = ranking_of(series, settings, progress)
    warn_of(Finding(**finding) for finding in table.attrs["findings"])
    return table
