"""What the one-step prediction errors say about the model."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxcarma.errors import Finding
from jaxcarma.report.findings import finding

_LAGS = 40
_SIGNIFICANT = 1e-3


class Correlations(NamedTuple):
    """At lags 1, 2, ..."""

    values: np.ndarray
    errors: np.ndarray
    """Standard errors that allow for heavy tails and a changing variance."""

    def p_value(self, fitted: int = 0) -> float:
        from scipy.special import chdtrc

        with np.errstate(all="ignore"):
            statistic = np.nansum((self.values / self.errors) ** 2)
        return float(chdtrc(max(len(self.values) - fitted, len(self.values) / 2), statistic))


def autocorrelations(values: np.ndarray) -> Correlations:
    """NaN is a hole."""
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


class Verdict(NamedTuple):
    text: str
    findings: list[Finding]


def judge(residuals: np.ndarray, fitted: int) -> Verdict:
    """``fitted`` is p + q."""
    n, findings = int((~np.isnan(residuals)).sum()), []
    linear, squared = autocorrelations(residuals), autocorrelations(residuals**2)
    if (p := linear.p_value(fitted)) < _SIGNIFICANT:
        lag = int(np.abs(linear.values).argmax())
        values = {"correlation": linear.values[lag], "p_bound": max(p, 1e-15) * 1.05}
        findings.append(finding("correlated_residuals", lag=lag + 1, **values))
    sentences = [one.message for one in findings] or [
        f"The residuals do not reject the model (p = {p:.2g} for autocorrelation)."
    ]
    if squared.p_value() < _SIGNIFICANT and squared.values.mean() > 0.01:
        sentences.append(
            "Their squares are autocorrelated: the volatility changes over time, which no CARMA "
            "model describes."
        )
    skewness, kurtosis = shape(residuals)
    # Jarque and Bera's statistic, far enough out that short series seldom reach it by chance.
    if n * (skewness**2 / 6 + kurtosis**2 / 24) > 30:
        # An infinitely divisible law has no negative excess kurtosis.
        cause = "a driver with jumps allows" if kurtosis > 0 else "no Lévy driver explains"
        sentences.append(
            f"They are not Gaussian (skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}), "
            f"which {cause}."
        )
    index, error = tail_index(residuals)
    if n >= 400 and index + error < 2:
        findings.append(finding("infinite_variance", tail_index=index))
    return Verdict(" ".join(sentences), findings)
