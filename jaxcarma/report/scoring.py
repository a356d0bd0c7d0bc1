"""New values under a fit's draws: how well each was predicted, and whether the draws serve."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcarma.data import continuation
from jaxcarma.data.continuation import NewRows
from jaxcarma.errors import Finding
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.likelihood.mixture import history
from jaxcarma.report import diagnostics, residuals
from jaxcarma.report.findings import finding
from jaxcarma.report.given import given, remembered
from jaxcarma.report.laws import chi_square_tail, normal_quantile
from jaxcarma.report.result import Result, labelled

if TYPE_CHECKING:
    import pandas as pd

DRAWS = 100
CODES = ("new_values_misfit", "stale_draws")
_SIGNIFICANT, _HARMLESS_SD = 1e-4, 1.3
_MOST_EARLIER = 2000
_LARGE_SHIFT, _LARGE_Z = 1.0, 4.0


class Scores(NamedTuple):
    columns: dict[str, np.ndarray]
    findings: list[Finding]
    since_fit: dict[str, Any]
    """The number of values added since the fit, and their log-likelihood under each draw."""


def _misfit(errors: np.ndarray, earlier: np.ndarray) -> list[Finding]:
    """Both are prediction errors in sds. The earlier ones show how heavy the tails are."""
    errors = errors[~np.isnan(errors)]
    kurtosis = max(residuals.shape(earlier)[1], 0)
    variance, freedom = float(np.mean(errors**2)), len(errors) * 2 / (kurtosis + 2)
    above = chi_square_tail(freedom, freedom * variance)
    sd = math.sqrt(variance)
    # A few errors may all be small by chance.
    unlikely = above < _SIGNIFICANT or (len(errors) >= 10 and 1 - above < _SIGNIFICANT)
    if unlikely and not 1 / _HARMLESS_SD < sd < _HARMLESS_SD:
        return [finding("new_values_misfit", count=len(errors), sd=sd)]
    return []


def _stale(post: Result, count: int, log_likelihoods: np.ndarray) -> list[Finding]:
    """To first order, more data move a parameter by its covariance with their log-likelihood."""
    named = labelled(diagnostics.thinned(post.draws, DRAWS), post._terms)
    draws = diagnostics.scalars(named, leading=1)
    ranks = np.argsort(np.argsort(list(draws.values())), axis=1)
    centred, size = log_likelihoods - log_likelihoods.mean(), len(log_likelihoods)
    slopes = np.abs(normal_quantile((ranks + 0.5) / size) @ centred) / size
    sure = slopes.max() - 3 * centred.std() / math.sqrt(size)
    share = count / (post.series.n - post._since_fit.get("count", 0))
    if sure < max(_LARGE_SHIFT * (1 + share), _LARGE_Z * math.sqrt(share * (1 + share))):
        return []
    worst, shift = list(draws)[slopes.argmax()], slopes.max() / (1 + share)
    return [finding("stale_draws", count=count, parameter=worst, shift=shift)]


def _each_model(post: Result, both: conditioning.Given, rows: np.ndarray) -> Iterator[tuple]:
    """Some at a time: each value's log-density, and its forecast's mean, variance and CDF."""
    from scipy.special import ndtr

    if post._has_law:
        for found in history.one_step(both, post._refinement, rows):
            yield *found[:3], np.where(np.signbit(found.tail), 0, 1) - found.tail
        return
    for mean, variance in conditioning.one_step(both, rows):
        errors = (both.observations.values[rows] - mean) / np.sqrt(variance)
        yield -(errors**2 + np.log(2 * math.pi * variance)) / 2, mean, variance, ndtr(errors)


def score(post: Result, rows: NewRows) -> Scores:
    """Each value's prediction is the mixture over the draws, with equal weights."""
    from scipy.special import logsumexp, ndtri

    models = post._models(DRAWS)
    tail = remembered(post, models)
    series, new = continuation.joined(tail, rows)
    places = np.append(np.flatnonzero(~np.isnan(tail.values))[-_MOST_EARLIER:], new)
    both = given(post, series, models)
    y, units, count = (
        both.observations.values[places],
        both.observations.units,
        len(models.process.sigma2),
    )
    own, moments, totals = slice(-len(new), None), conditioning.Mixture(), []
    log_density, cdf = np.full(len(y), -np.inf), np.zeros(len(y))
    with np.errstate(invalid="ignore"):
        for logs, mean, variance, below in _each_model(post, both, places):
            moments.add(mean, variance)
            logs = logs - math.log(units.scale)
            log_density = np.logaddexp(log_density, logsumexp(logs, axis=0) - math.log(count))
            cdf += below.sum(axis=0) / count
            totals += np.nansum(logs[:, own], axis=1).tolist()
    mean, sd = moments.mean, np.sqrt(moments.variance)
    columns = {"mean": units.centre + units.scale * mean, "sd": units.scale * sd}
    columns |= {"log_density": log_density, "cdf": cdf}

    added = post._since_fit.get("count", 0) + int(np.count_nonzero(~np.isnan(rows.values)))
    since = np.add(post._since_fit.get("log_likelihoods", 0.0), totals)
    errors = ndtri(cdf.clip(1e-15, 1 - 1e-15)) if post._has_law else (y - mean) / sd
    findings = _misfit(errors[own], errors[: -len(new)]) + _stale(post, added, since)
    record = {"count": added, "log_likelihoods": since.tolist()}
    return Scores({name: x[own] for name, x in columns.items()}, findings, record)


def table(post: Result, rows: NewRows) -> pd.DataFrame:
    import pandas as pd

    scores, dates = score(post, rows), post.series.dates(rows.times)
    index = pd.Index(rows.times, name="time") if dates is None else dates.rename("date")
    frame = pd.DataFrame(scores.columns, index)
    frame.attrs["warnings"] = [one.message for one in scores.findings]
    frame.attrs["findings"] = [dataclasses.asdict(one) for one in scores.findings]
    return frame


def extended(post: Any, rows: NewRows) -> Any:
    """The same draws with a longer series. What was said of earlier new values is replaced."""
    scores = score(post, rows)
    later = dataclasses.replace(
        post,
        series=continuation.extended(post.series, rows),
        findings=scores.findings + [one for one in post.findings if one.code not in CODES],
        _since_fit=scores.since_fit,
    )
    vars(later).update({name: x for name, x in vars(post).items() if name == "_table"})
    return later
