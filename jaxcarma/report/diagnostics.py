"""Summaries of draws, with the rank-normalised diagnostics of Vehtari et al. (2021).

They run in NumPy: in JAX, each new shape would be compiled first.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

COLUMNS = ("mode", "mean", "sd", "2.5%", "97.5%", "ess", "rhat")
Table = dict[str, dict[str, float]]
_ENOUGH_ESS, _HIGHEST_RHAT = 400, 1.01


def scalars(draws: Mapping[str, Any], leading: int = 2) -> dict[str, np.ndarray]:
    """One entry for each number: alpha becomes alpha_1, alpha_2, ..."""
    flat = {}
    for name, values in draws.items():
        for index in np.ndindex(np.shape(values)[leading:]):
            flat["_".join([name, *(str(k + 1) for k in index)])] = np.asarray(values)[(..., *index)]
    return flat


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _rank_normalised(values: np.ndarray) -> np.ndarray:
    _, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    twice_rank = 2 * np.cumsum(repeats) - repeats + 1
    return _normal_scores(values.size)[twice_rank - 2][which].reshape(values.shape)


def ess_and_rhat(values: np.ndarray) -> tuple[float, float]:
    """Bulk effective sample size, and split R-hat. Axes: chain, draw."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]])
    bulk, tails = _rank_normalised(split), _rank_normalised(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        ess, rhat = effective_sample_size(bulk), np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
    if not (np.ptp(split) > 0 and np.isfinite(rhat)):
        return 1.0, np.inf
    most = split.size * np.log10(max(split.size, 10))
    return float(ess if 0 < ess < most else most), float(rhat)


def summarise(draws: Mapping[str, Any], mode: Mapping[str, Any]) -> Table:
    table, peaks = {}, scalars(mode, leading=0)
    for name, values in scalars(draws).items():
        # Scaled first, or the squares of a very large or small parameter would leave float64.
        size = np.abs(values).max() or 1.0
        spread = (values / size).std(ddof=1) * size
        row = (peaks[name], values.mean(), spread, *np.quantile(values, [0.025, 0.975]))
        table[name] = dict(zip(COLUMNS, map(float, (*row, *ess_and_rhat(values))), strict=True))
    return table


def convergence_warnings(table: Table) -> list[str]:
    warnings = []
    worst = max(table, key=lambda name: table[name]["rhat"])
    if (rhat := table[worst]["rhat"]) > _HIGHEST_RHAT:
        warnings.append(
            f"The chains disagree: R-hat is {rhat:.3f} for {worst}, above {_HIGHEST_RHAT}. Raise "
            "warmup and draws; if that does not help, lower the order."
        )
    worst = min(table, key=lambda name: table[name]["ess"])
    if (ess := table[worst]["ess"]) < _ENOUGH_ESS:
        warnings.append(
            f"The effective sample size (ESS) is only {ess:.0f} for {worst}, below {_ENOUGH_ESS}, "
            "so the intervals are imprecise. Raise draws."
        )
    return warnings
