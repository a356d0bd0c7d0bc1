"""`fit` and `select_order`: from a series to a posterior, or to a ranking of orders."""

from __future__ import annotations

import dataclasses
import inspect
import sys
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from jaxcarma import data
from jaxcarma.data.band_arrays import holds_bands
from jaxcarma.errors import Finding, InputError, warn_of
from jaxcarma.fitting import detrending, dispatch, season_search, selection
from jaxcarma.fitting.assembly import check_prior
from jaxcarma.fitting.settings import Settings, from_keywords
from jaxcarma.process.model import is_traced
from jaxcarma.report import text
from jaxcarma.report.posterior import Posterior
from jaxcarma.report.progress import progress_bar
from jaxcarma.runtime import programs, sharding, stepping
from jaxcarma.runtime.isolation import isolated
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps

if TYPE_CHECKING:
    import pandas as pd

Function = TypeVar("Function", bound=Callable[..., Any])


def _is_dict(thing: Any) -> bool:
    return isinstance(thing, dict)


def _plain(thing: Any) -> Any:
    return jax.tree.map(_plain, [*thing.values()], is_leaf=_is_dict) if _is_dict(thing) else thing


def refuse_tracers(function: str, *arguments: Any) -> None:
    # A dict is flattened by its sorted keys, and the labels of bands may not be comparable.
    if is_traced(jax.tree.map(_plain, arguments, is_leaf=_is_dict)):
        raise InputError(
            f"{function} runs on the host, so it cannot be used under jit, vmap or grad. Inside a "
            "JAX model, use jaxcarma.numpyro or jaxcarma.likelihood. For many series, use fit_many."
        )


def concrete_series(
    function: str, y: Any, delta: Any, closed_over: Any = None, **keywords: Any
) -> Any:
    """A `Series`; or, if the function takes ``bands``, perhaps a `BandSeries`."""
    refuse_tracers(function, y, delta, closed_over, keywords)
    with isolated():
        return (data.as_series_or_bands if "bands" in keywords else data.as_series)(
            y, delta, **keywords
        )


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
    series: Any, settings: Settings, progress: bool, devices: Any, asked: Collection[str]
) -> Posterior:
    """`fit` and the command line both come here."""
    with (
        programs.one_call(),
        sharding.chains_over(devices, settings.chains) as checked,
        progress_bar(progress) as bar,
    ):
        return stepping.run_alone(dispatch.fit_either(series, settings, bar, asked), checked)


@_showing_settings
def fit(
    y: Any,
    delta: float | None = None,
    order: tuple[int, int] | str = (2, 1),
    *,
    times: Any = None,
    yerr: Any = None,
    bands: Any = None,
    regressors: Any = None,
    progress: bool = True,
    devices: Any = None,
    **settings: Any,
) -> Posterior:
    """Draw from the posterior of a CARMA model.

    Args:
        y: An array or list, with NaN or a mask at holes; a pandas Series with a time index; or the
            result of `read_series`. A DataFrame or a dict holds several bands.
        delta: The sampling interval.
        order: (p, q), or "auto" for the best by BIC up to ``max_p``.
        times: Each value's time, in place of ``delta``.
        yerr: The standard deviations of known measurement errors.
        bands: A label for each value, to fit several bands together: see docs/bands.md.
        reference: The band with a gain of 1 and a lag of 0; by default the first.
        coupling: "shared", the default, for one process that all the bands see; "correlated", for
            a process in each band and correlated drivers; or "auto" for the better by BIC.
        lags: (low, high), the range in which each band's lag is sought. A positive lag means that
            the band follows the reference. By default there are no lags.
        regressors: Other variables, with a row for each value: a DataFrame, a dict or an array.
            Text and boolean columns become indicators.
        trend: The degree of a polynomial in time.
        seasons: A dict from a period to its number of harmonics, such as {"1D": 4, 365.25: 2}; or
            "auto". A period is a duration, or a number in the fit's time unit.
        method: "auto", "subsample", "whittle", "kalman", "kalman-subsample", "exact",
            "debiased" or "debiased-subsample". docs/methods.md helps to choose.
        K: None for the exact aliased spectrum; an integer for the paper's sum over |j| <= K.
        chains: The number of chains.
        draws: Kept from each chain; with ``ess``, the most that are. If neither is given, a fit
            of bands, of a driver or of a moving volatility stops at
            an effective sample size of 1,000.
        ess: Stop once every parameter has this effective sample size, and the chains agree.
        warmup: Steps that tune the proposals, and are dropped.
        seed: Of all the randomness.
        noise: Whether to fit the variance of white observation noise.
        driver: "brownian"; "nig" or "jumps", to fit the driver's law with the process; or "auto"
            for the best of the three by BIC. See docs/drivers.md.
        volatility: "constant"; or "moving", for a scale of the driver that follows the size of the
            recent errors. That is no longer a Lévy model.
        calibrate: Whether to adjust the draws so that intervals hold under a driver with jumps.
            If it is not given and the method is "auto", they are widened, and never narrowed,
            when the data reject a Brownian driver.
        progress: Whether to write progress, what was read and the method to standard error.
        prior: "default"; "paper"; or a dict from "alpha", "beta", "sigma2", "noise" or "mean" to
            a numpyro distribution, or to a list with one for each coefficient. With a
            regression, "mean" and "coefficients" take normal ones.
        max_p: The largest p that ``order="auto"`` tries.
        min_period: The shortest period that the search and the default prior reach, in the fit's
            time unit. By default it is what the sampling can resolve.
        sampler: "mixed", which mixes independent proposals with a random walk; "random-walk", the
            paper's; "hmc"; or "nuts". With many parameters or lags, "mixed" runs "hmc".
        groups: The paper's G.
        subsample_size: The paper's m. By default the estimator sizes itself.
        quadrature: Whether "whittle" and "debiased" sum over quadrature nodes instead of every
            frequency. By default they do unless K is given.
        devices: JAX devices to shard the chains over. If they span processes, every process must
            make the same call.

    Ctrl-C during sampling returns the draws so far, with ``complete=False``.
    """
    refuse_tracers("fit", settings)
    chosen = from_keywords("fit", order=order, **settings)
    check_prior(chosen, bands is not None or holds_bands(y))
    given = {"times": times, "yerr": yerr, "bands": bands, "regressors": regressors}
    series = concrete_series("fit", y, delta, noise=chosen.noise, **given)
    _announce(progress, series.describe(), *series.notes)
    post = posterior_of(series, chosen, progress, devices, asked=settings)
    _announce(
        progress, f"Method: {post.method}, because {post.reason}.", *text.regression_lines(post)
    )
    if "widened" in post.details:
        _announce(progress, "The data reject a Brownian driver, so the intervals are calibrated.")
    warn_of(post.findings)
    return post


def _ranked_orders(series: data.Series, settings: Settings, bar: Progress) -> Steps[tuple]:
    """The rows, the findings, the column that the BIC is from, and the regression's terms."""
    dispatch.require_no_band_settings(settings)
    key = Key(settings.seed)
    terms = yield from season_search.terms_for(series, settings, key.child("seasons"), bar)
    observations = detrending.observations_with(series, terms)
    if settings.fits_a_law:
        from jaxcarma.fitting.driver.selection import rank

        ranking, findings = yield from rank(observations, settings, key.child("order"), bar)
        with_law = [(*r.order, r.loglik, r.bic, r.gaussian, r.driver) for r in ranking]
        return with_law, findings, "loglik", terms
    chosen = yield from selection.select(observations, settings, key.child("order"), bar)
    rows = [(*r.maximum.order, r.loglik, r.bic, r.maximum.gaussian) for r in chosen.ranking]
    source = "loglik" if chosen.likelihood == "whittle" else "gaussian_loglik"
    return rows, chosen.findings, source, terms


def _ranked_bands(series: data.BandSeries, settings: Settings, bar: Progress) -> Steps[tuple]:
    from jaxcarma.fitting.bands import preparation, selection

    dispatch.require_no_law(settings)
    prepared = yield from preparation.prepare(series, settings, key := Key(settings.seed), bar)
    ranking, findings = yield from selection.rank(prepared, settings, key.child("order"), bar)
    rows = [(*r.order, r.loglik, r.bic, r.loglik, r.coupling) for r in ranking]
    return rows, findings, "loglik", prepared.terms


def ranking_of(series: Any, settings: Settings, progress: bool) -> pd.DataFrame:
    """`select_order` and the command line both come here."""
    import pandas as pd

    ranked: Any = _ranked_bands if isinstance(series, data.BandSeries) else _ranked_orders
    with programs.one_call(), progress_bar(progress) as bar:
        rows, findings, source, terms = stepping.run_alone(ranked(series, settings, bar))
    columns = [
        "p",
        "q",
        "loglik",
        "bic",
        "gaussian_loglik",
        "driver" if settings.fits_a_law else "coupling",
    ]
    table, findings = (
        pd.DataFrame(rows, columns=columns[: len(rows[0])]),
        [*series.findings, *findings],
    )
    table.attrs["bic_from"] = source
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
    bands: Any = None,
    regressors: Any = None,
    trend: int | None = None,
    seasons: Any = None,
    reference: Any = None,
    coupling: str | None = None,
    lags: Any = None,
    driver: str = "brownian",
    volatility: str = "constant",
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

    With bands, both are the Gaussian maximum over every parameter and coefficient, and k counts
    all but the means and coefficients. A further column gives the coupling: ``coupling="auto"``
    ranks both.

    With a ``driver`` or a moving ``volatility``, ``loglik`` is from the Gaussian-sum filter, and k
    counts their parameters too. A further column names the driver: ``driver="auto"`` ranks all.
    """
    settings = Settings(
        order="auto",
        max_p=max_p,
        trend=trend,
        seasons=seasons,
        reference=reference,
        coupling=coupling,
        lags=lags,
        driver=driver,
        volatility=volatility,
        noise=noise,
        min_period=min_period,
        seed=seed,
    )
    given = {"times": times, "yerr": yerr, "bands": bands, "regressors": regressors}
    series = concrete_series("select_order", y, delta, noise=noise, **given)
    _announce(progress, series.describe(), *series.notes)
    table = ranking_of(series, settings, progress)
    warn_of(Finding(**finding) for finding in table.attrs["findings"])
    return table
