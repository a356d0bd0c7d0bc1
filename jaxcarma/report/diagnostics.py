"""Summaries of draws, with the rank-normalised diagnostics of Vehtari et al. (2021).

They are written in NumPy: blackjax's would be compiled for each shape, and importing ArviZ or
numpyro for them would take longer than the sampling does.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcarma.errors import Finding
from jaxcarma.report.findings import ENOUGH_ESS, HIGHEST_RHAT, finding
from jaxcarma.report.laws import normal_quantile

COLUMNS = ("mode", "mean", "sd", "2.5%", "97.5%", "ess", "rhat")
Table = dict[str, dict[str, float]]


def thinned(tree: Any, count: int) -> Any:
    """At most ``count`` draws, evenly spaced over all the chains, on one axis."""

    def thin(values: np.ndarray) -> np.ndarray:
        chains, draws = values.shape[:2]
        rows = np.linspace(0, chains * draws - 1, min(count, chains * draws)).astype(int)
        return values[rows // draws, rows % draws]

    return jax.tree.map(thin, tree)


def scalars(draws: Mapping[str, Any], leading: int = 2) -> dict[str, np.ndarray]:
    """One entry for each number: alpha becomes alpha_1, alpha_2, ..."""
    flat = {}
    for name, values in draws.items():
        for index in np.ndindex(np.shape(values)[leading:]):
            flat["_".join([name, *(str(k + 1) for k in index)])] = np.asarray(values)[(..., *index)]
    return flat


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    return normal_quantile((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _rank_normalised(values: np.ndarray) -> np.ndarray:
    _, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    twice_rank = 2 * np.cumsum(repeats) - repeats + 1
    return _normal_scores(values.size)[twice_rank - 2][which].reshape(values.shape)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Within the chains, and over all of them."""
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return within, within * (n - 1) / n + chains.mean(axis=1).var(ddof=1)


def _autocorrelation_time(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence."""
    n, (within, total) = chains.shape[1], _variances(chains)
    size = 1 << (2 * n - 1).bit_length()
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), size)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[: n - n % 2] / n) / total
    pairs = np.append(1, correlations[1:]).reshape(-1, 2).sum(axis=1)
    return max(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1, 1 / np.log10(chains.size))


def ess_and_rhat(values: np.ndarray) -> tuple[float, float]:
    """Bulk effective sample size, and split R-hat. Axes: chain, draw."""
    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]])
    if not np.ptp(split, axis=1).any():
        return 1.0, np.inf
    bulk, tails = _rank_normalised(split), _rank_normalised(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        ratios = [total / within for within, total in map(_variances, (bulk, tails))]
    return float(split.size / _autocorrelation_time(bulk)), float(np.sqrt(np.nanmax(ratios)))


def summarise(draws: Mapping[str, Any], mode: Mapping[str, Any]) -> Table:
    table, peaks = {}, scalars(mode, leading=0)
    for name, values in scalars(draws).items():
        # Scaled first, or the squares of a very large or small parameter would leave float64.
        size = np.abs(values).max() or 1.0
        spread = (values / size).std(ddof=1) * size
        row = (peaks[name], values.mean(), spread, *np.quantile(values, [0.025, 0.975]))
        table[name] = dict(zip(COLUMNS, map(float, (*row, *ess_and_rhat(values))), strict=True))
    return table


def convergence(table: Table) -> list[Finding]:
    findings = []
    worst = max(table, key=lambda name: table[name]["rhat"])
    if (rhat := table[worst]["rhat"]) > HIGHEST_RHAT:
        findings.append(finding("high_rhat", rhat=rhat, parameter=worst))
    worst = min(table, key=lambda name: table[name]["ess"])
    if (ess := table[worst]["ess"]) < ENOUGH_ESS:
        findings.append(finding("low_ess", ess=ess, parameter=worst))
    return findings


def shortfall(draws: Mapping[str, Any], wanted: int) -> float:
    """By what factor the chains should grow, to agree and to reach an effective sample size."""
    sizes, rhats = zip(*map(ess_and_rhat, scalars(draws).values()), strict=True)
    # There is a small margin, because calibration moves the draws afterwards.
    factor = 1.03 * wanted / min(sizes)
    if factor <= 1 and max(rhats) <= HIGHEST_RHAT:
        return 1.0
    # An early estimate is rough, so the chains are looked at again before they grow very long.
    return float(np.clip(1.05 * factor, 1.2, 4))
