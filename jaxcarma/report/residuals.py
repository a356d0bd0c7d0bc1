"""What the one-step prediction errors say about the model."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxcarma.data import Series
from jaxcarma.data.groups import check_residuals
from jaxcarma.data.terms import NO_TERMS, Terms
from jaxcarma.errors import Finding
from jaxcarma.report import cycles, season_advice
from jaxcarma.report.findings import finding
from jaxcarma.report.laws import chi_square_tail
from jaxcarma.report.result import observations_of

_LAGS, _CLUSTER_LAGS = 40, 20
CLUSTERED = 45.0
"""About the 99.9% point of Q under independent increments."""
_SIGNIFICANT = 1e-3
_MOST_HOLES = 0.25
_HARMLESS_SD = 1.05


class Correlations(NamedTuple):
    """At lags 1, 2, ..."""

    values: np.ndarray
    errors: np.ndarray
    """Standard errors that allow for heavy tails and a changing variance."""

    def p_value(self, fitted: int = 0) -> float:
        with np.errstate(all="ignore"):
            statistic = np.nansum((self.values / self.errors) ** 2)
        return chi_square_tail(max(len(self.values) - fitted, len(self.values) / 2), statistic)


def autocorrelations(values: np.ndarray) -> Correlations:
    """NaN is a hole. If there are many, a lag counts observed values: on the grid, few pairs or
    none would lie at most lags, and residuals are white at any spacing."""
    if (holes := np.isnan(values)).mean() > _MOST_HOLES:
        values = values[~holes]
    x = np.nan_to_num(values - np.nanmean(values))
    squares, lags = x * x, range(1, max(min(_LAGS, len(x) // 5), 1) + 1)
    total = squares.sum() + np.finfo(float).tiny
    products = np.array([np.einsum("i,i", x[k:], x[:-k]) for k in lags])
    variances = np.array([np.einsum("i,i", squares[k:], squares[:-k]) for k in lags])
    return Correlations(products / total, np.sqrt(variances) / total)


def shape(values: np.ndarray) -> tuple[float, float]:
    """Skewness and excess kurtosis."""
    x = values[~np.isnan(values)]
    x = (x - x.mean()) / x.std()
    squares = x * x
    return float((squares * x).mean()), float((squares * squares).mean() - 3)


def tail_index(values: np.ndarray) -> tuple[float, float]:
    """Hill's estimate from the sqrt(n) largest sizes, and its standard error."""
    sizes = np.abs(values[~np.isnan(values)])
    k = math.isqrt(len(sizes))
    largest = np.partition(sizes, -k - 1)[-k - 1 :]
    with np.errstate(all="ignore"):
        index = float(1 / np.log(largest[1:] / largest[0]).mean())
    return index, index / math.sqrt(k)


def changing_variance(residuals: np.ndarray) -> bool:
    squared = autocorrelations(residuals**2)
    return bool(squared.p_value() < _SIGNIFICANT and squared.values.mean() > 0.01)


def not_gaussian(residuals: np.ndarray) -> bool:
    """By Jarque and Bera's statistic, so far out that short series seldom reach it by chance."""
    skewness, kurtosis = shape(residuals)
    return bool((~np.isnan(residuals)).sum() * (skewness**2 / 6 + kurtosis**2 / 24) > 30)


class Verdict(NamedTuple):
    text: str
    findings: list[Finding]


def _wrong_sd(residuals: np.ndarray, kurtosis: float) -> float | None:
    """Their sd, if it is not one. The test allows for heavy tails."""
    seen = residuals[~np.isnan(residuals)]
    variance, freedom = float(np.mean(seen**2)), len(seen) * 2 / (max(kurtosis, 0) + 2)
    above = chi_square_tail(freedom, freedom * variance)
    plain = min(above, 1 - above) < _SIGNIFICANT / 2
    return variance**0.5 if plain and max(variance, 1 / variance) > _HARMLESS_SD**2 else None


def _rejections(
    series: Series,
    residuals: np.ndarray,
    linear: Correlations,
    fitted: int,
    noise: bool,
    terms: Terms,
) -> list[tuple[str, Finding]]:
    """Each reason to reject the model, in a clause and as a finding; the likeliest cause first."""
    found = [
        (f"are often large for some values of {one.values['column']!r}", one)
        for one in check_residuals(series, residuals[~np.isnan(residuals)])
    ]
    if (sd := _wrong_sd(residuals, shape(residuals)[1])) is not None:
        doubt = finding("residual_sd", sd=sd, errors=series.yerr is not None, noise=noise)
        found.append((f"have an sd of {sd:.2f}, not 1", doubt))
    if lines := cycles.every_line(observations_of(series), residuals):
        periods = [cycles.period_of(line, series) for line in cycles.fundamentals(lines)]
        words = [series.duration(period) for period in periods]
        seasons = season_advice.advised(series, terms, lines)
        doubt = finding("cycle", periods=periods, durations=words, seasons=seasons)
        found.append((f"hold a cycle of {words[0]}", doubt))
    if (p := linear.p_value(fitted)) < _SIGNIFICANT:
        lag = int(np.abs(linear.values).argmax())
        values = {"correlation": linear.values[lag], "p_bound": max(p, 1e-8) * 1.05}
        doubt = finding("correlated_residuals", lag=lag + 1, **values)
        found.append(("are autocorrelated", doubt))
    return found


def clustering(residuals: np.ndarray) -> float:
    """Box and Pierce's Q for the ranks of the residuals' sizes, which heavy tails do not upset."""
    ranks = np.argsort(np.argsort(np.abs(residuals[~np.isnan(residuals)])))
    return len(ranks) * float((autocorrelations(1.0 * ranks).values[:_CLUSTER_LAGS] ** 2).sum())


def _on_the_law(residuals: np.ndarray, law: Collection[str]) -> Verdict:
    """The residuals are normal scores here."""
    sentences, findings = [], []
    if (statistic := clustering(residuals)) > CLUSTERED:
        sentences.append("Large ones come in clusters.")
        moving = "volatility_share" in law
        findings.append(finding("volatility_clusters", statistic=statistic, moving=moving))
    if not_gaussian(residuals):
        sentences.append(
            "As normal scores they are not Gaussian (skewness {:.2f}, excess kurtosis {:.2f}), so "
            "another driver may fit better.".format(*shape(residuals))
        )
    return Verdict(" ".join(sentences), findings)


def judge(
    series: Series,
    residuals: np.ndarray,
    fitted: int,
    noise: bool = False,
    terms: Terms = NO_TERMS,
    law: Collection[str] = (),
    alone: bool = True,
) -> Verdict:
    """``fitted`` is p + q, ``noise`` says whether the model has observation noise, and ``law``
    names any parameters of the driver and the volatility. Only a series that is ``alone``, and not
    one of several bands, can be advised to fit those."""
    linear = autocorrelations(residuals)
    rejections = _rejections(series, residuals, linear, fitted, noise, terms)
    findings = [one for _, one in rejections]
    sentences = [
        f"The residuals reject the model: they {', and '.join(why for why, _ in rejections)}."
        if rejections
        else "The residuals do not reject the model "
        f"(p = {linear.p_value(fitted):.2g} for autocorrelation)."
    ]
    if law:
        more = _on_the_law(residuals, law)
        if more.findings and not rejections:
            sentences = ["The residuals are not autocorrelated."]
        return Verdict(" ".join([*sentences, more.text]).strip(), findings + more.findings)
    if changing_variance(residuals):
        sentences.append(
            "Their squares are autocorrelated: the volatility changes over time, which no CARMA "
            "model describes." + ' volatility="moving" allows for it.' * alone
        )
    skewness, kurtosis = shape(residuals)
    # The price transform is not Gaussian even when the returns are.
    if not_gaussian(residuals) and not series.transform:
        # An infinitely divisible law has no negative excess kurtosis.
        cause = (
            "a driver with jumps allows" + ': driver="nig" fits one' * alone
            if kurtosis > 0
            else "no Lévy driver explains"
        )
        sentences.append(
            f"They are not Gaussian (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f})"
            + ("." if rejections or series.findings else f", which {cause}.")
        )
    index, error = tail_index(residuals)
    if series.n >= 400 and index + error < 2:
        findings.append(finding("infinite_variance", tail_index=index))
    return Verdict(" ".join(sentences), findings)
