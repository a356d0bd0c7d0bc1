"""Simulation-based calibration (Talts et al., 2018): from a prior, through `fit`, to ranks.

Parameters are drawn from a prior, a series from them, and `fit` is given that prior. If the whole
pipeline is right, each true value's rank among the posterior draws is uniform. The log-likelihood
is ranked too, because it shows faults that no single parameter does (Modrak et al., 2025).
"""

from __future__ import annotations

import argparse
import collections
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax
import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from scipy import stats

import jaxcarma as jc
from jaxcarma.report.diagnostics import scalars

DRAWS, BINS = 99, 10
Values = dict[str, Any]


class Trial(NamedTuple):
    truth: Values
    arguments: Values
    """Those of `fit`, with the data and the prior."""
    log_likelihood: Callable[[Values], Any]
    """Of a batch of parameters."""


def _log_normal(rng: np.random.Generator, spread: float, **medians: Any) -> tuple[Values, Values]:
    """True values, and the prior that they come from."""
    logs = {name: np.log(median) for name, median in medians.items()}
    truth = {name: rng.lognormal(x, spread, np.shape(x)) for name, x in logs.items()}
    return truth, {name: dist.LogNormal(x, spread) for name, x in logs.items()}


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


@jax.jit
def _of_one_series(likelihood: Any, values: Values) -> Any:
    return jax.vmap(lambda one: likelihood(jc.CARMA(**one)))(values)


def regular(rng: np.random.Generator, n: int = 1000) -> Trial:
    """The prior holds real roots and resonances, and beta's root may cancel one of alpha's."""
    truth, prior = _log_normal(rng, 0.6, alpha=[1.0, 2.0], beta=[0.5], sigma2=1.0)
    truth["mean"], prior["mean"] = rng.normal(), dist.Normal(0.0, 1.0)
    y = jc.simulate(jc.CARMA(**truth), n, 0.1, seed=_seed(rng))
    likelihood = functools.partial(_of_one_series, jc.likelihood.kalman(y, 0.1))
    return Trial(truth, {"y": y, "delta": 0.1, "prior": prior}, likelihood)


def long(rng: np.random.Generator) -> Trial:
    """Long enough to subsample. That takes no prior for the mean, and a flat one needs none."""
    trial = regular(rng, 100_001)
    del trial.arguments["prior"]["mean"]
    return trial


def uneven(rng: np.random.Generator) -> Trial:
    """Poisson times with two long gaps, known errors and unknown noise."""
    truth, prior = _log_normal(rng, 0.6, alpha=[1.0, 2.0], beta=[0.5], sigma2=1.0, noise=0.02)
    truth["mean"], prior["mean"] = rng.normal(), dist.Normal(0.0, 1.0)
    times = np.sort(rng.uniform(0, 30, 300) + 60 * rng.integers(3, size=300))
    yerr = rng.uniform(0.05, 0.2, 300)
    y = jc.simulate(jc.CARMA(**truth), times=times, seed=_seed(rng)) + rng.normal(0, yerr)
    likelihood = jc.likelihood.kalman(y, times=times, yerr=yerr)
    arguments = {"y": y, "times": times, "yerr": yerr, "noise": True, "prior": prior}
    return Trial(truth, arguments, functools.partial(_of_one_series, likelihood))


@jax.jit
def _of_a_regression(y: Any, columns: Any, values: Values) -> Any:
    def one(values: Values) -> Any:
        rest = y - columns @ values.pop("coefficients")
        return jc.likelihood.kalman(rest, 1.0)(jc.CARMA(**values))

    return jax.vmap(one)(values)


def regressors(rng: np.random.Generator) -> Trial:
    """A correlated regressor, a trend and a season, beside a process that may be slow."""
    truth, prior = _log_normal(rng, 1.0, alpha=[0.05], sigma2=0.1, noise=0.1)
    t, sds = np.arange(500.0), np.array([1.0, 0.005, 1.0, 1.0])
    truth |= {"mean": rng.normal(), "coefficients": rng.normal(0, sds)}
    prior |= {"mean": dist.Normal(0.0, 1.0), "coefficients": dist.Normal(0.0, sds)}
    x = jc.simulate(jc.CARMA([0.1], sigma2=0.2), 500, seed=_seed(rng))
    columns = np.column_stack([x, t, np.cos(np.pi * t / 12), np.sin(np.pi * t / 12)])
    process = jc.CARMA(**{k: v for k, v in truth.items() if k != "coefficients"})
    y = jc.simulate(process, 500, seed=_seed(rng)) + columns @ truth["coefficients"]
    arguments = {"y": y, "delta": 1.0, "order": (1, 0), "noise": True, "prior": prior}
    arguments |= {"regressors": x[:, None], "trend": 1, "seasons": {24: 1}}
    return Trial(truth, arguments, functools.partial(_of_a_regression, y, columns))


@functools.partial(jax.jit, static_argnums=0)
def _of_bands(kind: type, likelihood: Any, values: Values) -> Any:
    return jax.vmap(lambda one: likelihood(kind(**one)))(values)


def _bands(rng: np.random.Generator, kind: type, truth: Values, prior: Values) -> Trial:
    """Two bands of 60 values in three seasons. The lag may fall in the gaps between them."""
    truth |= {"mean": rng.normal(size=2), "lag": np.array([0, rng.uniform(-200, 200)])}
    prior |= {"mean": dist.Normal(0.0, 1.0)}
    times, band = rng.uniform(0, 180, 120) + 365 * rng.integers(3, size=120), np.arange(120) % 2
    y = jc.simulate(kind(**truth), times=times, bands=band, seed=_seed(rng))
    y += rng.normal(0, 0.2, 120)
    arguments = {"y": y, "times": times, "yerr": 0.2, "bands": band, "lags": (-200, 200)}
    coupling = "shared" if kind is jc.SharedCARMA else "correlated"
    arguments |= {"order": (1, 0), "coupling": coupling, "prior": prior}
    likelihood = jc.likelihood.multiband(y, times, band, yerr=0.2)
    return Trial(truth, arguments, functools.partial(_of_bands, kind, likelihood))


def shared(rng: np.random.Generator) -> Trial:
    truth, prior = _log_normal(rng, 0.6, alpha=[0.02], sigma2=0.04)
    truth["gain"], prior["gain"] = np.array([1, rng.normal()]), dist.Normal(0.0, 1.0)
    return _bands(rng, jc.SharedCARMA, truth, prior)


def correlated(rng: np.random.Generator) -> Trial:
    """For two bands, the default prior of the correlation is uniform."""
    truth, prior = _log_normal(rng, 0.6, alpha=[[0.02], [0.02]], sigma2=[0.04, 0.04])
    truth["correlation"] = np.where(np.eye(2), 1, rng.uniform(-1, 1))
    return _bands(rng, jc.CorrelatedCARMA, truth, prior)


CASES = {
    "Regular": regular,
    "Regular, long": long,
    "Uneven": uneven,
    "Regressors": regressors,
    "Shared bands": shared,
    "Correlated bands": correlated,
}


def _ranks(trial: Trial, post: jc.Posterior) -> dict[str, int]:
    """Of every quantity that varies, among draws far enough apart to be independent."""
    flat = {k: post.draws[k].reshape(-1, *post.draws[k].shape[2:]) for k in trial.truth}
    chosen = np.linspace(0, len(flat["sigma2"]) - 1, DRAWS).astype(int)
    values = {k: np.concatenate([[trial.truth[k]], x[chosen]]) for k, x in flat.items()}
    each = {"log-likelihood": np.asarray(trial.log_likelihood(values))}
    if "correlation" in values:
        values["correlation"] = values["correlation"][:, 1, 0]
    each |= scalars({k: x.reshape(len(x), -1) if x.ndim > 2 else x for k, x in values.items()}, 1)
    return {name: int((x[1:] < x[0]).sum()) for name, x in each.items() if np.ptp(x) > 0}


def _p_values(ranks: np.ndarray) -> tuple[float, ...]:
    """Of the histogram; and of a shift and a wrong width, which those two tests see sooner."""
    counts = np.bincount(ranks * BINS // (DRAWS + 1), minlength=BINS)
    possible = np.arange(DRAWS + 1) - DRAWS / 2
    z = [
        (shape[ranks].mean() - shape.mean()) / shape.std() * np.sqrt(len(ranks))
        for shape in (possible, possible**2)
    ]
    return stats.chisquare(counts).pvalue, *2 * stats.norm.sf(np.abs(z))


def study(case: str, options: argparse.Namespace) -> tuple[harness.Row, dict[str, np.ndarray]]:
    found, methods = [], collections.Counter()
    for k in range(options.first, options.first + options.series):
        trial = CASES[case](np.random.default_rng([k, list(CASES).index(case)]))
        post = jc.fit(**trial.arguments, method=options.method, ess=400, seed=k, progress=False)
        found.append(_ranks(trial, post))
        methods[post.method] += 1
        harness.note((case, k, found[-1], post.method, [x.code for x in post.findings]))
    ranks = {name: np.array([one[name] for one in found]) for name in found[0]}
    least = {name: min(_p_values(x)) for name, x in ranks.items()}
    worst, every = min(least, key=least.get), np.concatenate(list(ranks.values()))
    row = {"case": case, "series": len(found), "methods": dict(methods), "tests": 3 * len(ranks)}
    row |= {"least p": float(least[worst]), "of": worst}
    return row | {"central 90% hold %": float(100 * np.mean((every >= 5) & (every < 95)))}, ranks


def draw(every: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    """The grey band holds a bar of a flat histogram 99% of the time."""
    width = max(map(len, every.values()))
    figure = Figure((1.3 * width, 1.25 * len(every)), layout="constrained")
    grid = figure.subplots(len(every), width, squeeze=False)
    for axes, (case, ranks) in zip(grid, every.items(), strict=True):
        axes[0].set_ylabel(case.replace(" ", "\n"))
        for axis, (name, x) in zip(axes, ranks.items(), strict=False):
            axis.axhspan(*stats.binom.interval(0.99, len(x), 1 / BINS), color="0.85")
            axis.hist(x, BINS, range=(0, DRAWS + 1), histtype="step", linewidth=1.5)
            axis.set(xticks=[], yticks=[], xlim=(0, DRAWS + 1), ylim=(0, 2 * len(x) / BINS))
            axis.set_title(name, fontsize=10)
        for axis in axes[len(ranks) :]:
            axis.remove()
    figure.savefig(path, dpi=80)


def measure(options: argparse.Namespace) -> harness.Tables:
    options.series, most = (3, 1) if options.quick else (options.series, None)
    results = {case: study(case, options) for case in list(CASES)[:most] if options.only in case}
    if options.figure:
        draw({case: ranks for case, (_, ranks) in results.items()}, options.figure)
    return {"Ranks": [row for row, _ in results.values()]}


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--series", type=int, default=500, help="how many for every case")
    flags.add_argument("--first", type=int, default=0, help="the first series' seed")
    flags.add_argument("--method", default="auto", help="to see whether a fault is one method's")
    flags.add_argument("--figure", type=Path, help="a file for the histograms")
    harness.main(measure, __doc__, every_device=False, own_flags=[flags])
