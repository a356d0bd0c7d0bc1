"""Uneven times with measurement errors: one evaluation, whole fits, aliases and light curves."""

from __future__ import annotations

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cases
import emcee
import harness
import jax
import numpy as np
import peers
from cases import CARMA21, DELTA

import jaxcarma as jc
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime.programs import place

_path = jax.jit(gaussian_path)


def observed(model: jc.CARMA, times: np.ndarray, error: float, rng: np.random.Generator) -> dict:
    """The keywords of `fit`. Errors vary by half about ``error``."""
    n, yerr = len(times), error * rng.uniform(0.5, 1.5, len(times))
    room = (0, -n % 512)
    gaps = np.pad(np.diff(times, prepend=0), room, constant_values=1.0)
    path = np.asarray(_path(model, gaps, rng.standard_normal((model.order[0], len(gaps)))))[:n]
    return {"y": path + yerr * rng.standard_normal(n), "times": times, "yerr": yerr}


def at_poisson_times(model: jc.CARMA, n: int) -> dict:
    rng = np.random.default_rng(0)
    return observed(model, np.cumsum(rng.exponential(DELTA, n)), 0.1, rng)


def _each_order(options: argparse.Namespace) -> Iterator[tuple[jc.CARMA, dict, Any]]:
    for model in [CARMA21, cases.CARMA31, cases.CARMA52][: 1 if options.quick else None]:
        series = at_poisson_times(model, cases.length(options) - 1)
        yield model, series, place(jc.likelihood.kalman(**series))


def _value(model: jc.CARMA, data: Any) -> Any:
    return data(model)


def evaluations(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    for model, series, data in _each_order(options):
        calls = {
            "celerite2": functools.partial(peers.celerite(**series), model),
            "ours": functools.partial(jax.jit(_value), model, data),
        }
        np.testing.assert_allclose(calls["ours"](), calls["celerite2"](), rtol=1e-9)
        t = harness.seconds_each(calls, options.quick)
        rows.append(
            {"p": model.order[0], "seconds": t["ours"], "x celerite2": t["celerite2"] / t["ours"]}
        )
    return rows


def gradients(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    for model, series, data in _each_order(options):
        calls = {
            "tinygp": functools.partial(peers.tiny(**series, gradient=True), model),
            "ours": functools.partial(jax.jit(jax.value_and_grad(_value)), model, data),
        }
        t = harness.seconds_each(calls, quick=True)
        rows.append(
            {"p": model.order[0], "seconds": t["ours"], "x tinygp": t["tinygp"] / t["ours"]}
        )
    return rows


def fits(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    for n in [] if options.quick else [20_000, 100_000]:
        series = at_poisson_times(CARMA21, n)
        fit = functools.partial(jc.fit, **series, progress=False)
        post = fit()
        full = fit(method="kalman", draws=2500, warmup=500).summary()
        calls = {"fit": fit, "celerite2": functools.partial(peers.celerite(**series), CARMA21)}
        t, ours = harness.seconds_each(calls, quick=True), post.summary()
        rows.append(
            {
                "N": n,
                "method": post.method,
                "compile seconds": post.seconds["compile"],
                "fit seconds": t["fit"],
                "celerite2 evaluations": t["fit"] / t["celerite2"],
                "shift in sd": float((abs(ours["mean"] - full["mean"]) / full["sd"]).max()),
                "sd differs by": float(abs(ours["sd"] / full["sd"] - 1).max()),
            }
        )
    return rows


_IN_A_NEW_PROCESS = """
import json, resource, sys, time, numpy, jaxcarma
series = dict(numpy.load(sys.argv[1]))
for _ in range(int(sys.argv[2])):
    began = time.perf_counter()
    post = jaxcarma.fit(**series, progress=False)
seconds = time.perf_counter() - began - post.seconds["compile"]
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
print(json.dumps({"method": post.method, "seconds": seconds, "peak GB": peak / 1e9}))
"""


def _in_a_new_process(n: int, fits: int, checkout: Path | None = None) -> harness.Row:
    """The last fit's time, less its compiling."""
    environment = os.environ | ({"PYTHONPATH": str(checkout.resolve())} if checkout else {})
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "series.npz"), **at_poisson_times(CARMA21, n))
        words = [sys.executable, "-P", "-c", _IN_A_NEW_PROCESS, path, str(fits)]
        printed = subprocess.check_output(words, env=environment)
    return {"N": n, "code": "baseline" if checkout else "this"} | json.loads(printed)


def processes(options: argparse.Namespace) -> list[harness.Row]:
    rows = [] if options.quick else [_in_a_new_process(1_000_000, 1)]
    if options.baseline:
        rows += [_in_a_new_process(20_000, 2), _in_a_new_process(20_000, 1, options.baseline)]
    return rows


def nightly(options: argparse.Namespace) -> list[harness.Row]:
    """150 nights in four seasons, within three hours of midnight; quality factors of 10 to 300."""
    rng, every, periods = np.random.default_rng(0), [], []
    for _ in range(0 if options.quick else 100):
        nights = np.sort(rng.choice(np.flatnonzero(np.arange(1460) % 365 < 200), 150, False))
        period, quality = np.exp(rng.uniform(np.log([0.2, 10]), np.log([5, 300])))
        damping, square = 2 * np.pi / period / quality, (2 * np.pi / period) ** 2
        model = jc.CARMA([damping, square], sigma2=2 * damping * square)
        every.append(observed(model, nights + rng.uniform(0.375, 0.625, 150), 0.2, rng))
        periods.append(period)
    if not every:
        return []
    y, times, yerr = ([one[name] for one in every] for name in ("y", "times", "yerr"))
    posts = jc.fit_many(y, order=(2, 0), times=times, yerr=yerr, progress=False)
    frequencies = [np.sqrt(post.draws["alpha"][..., 1]) / (2 * np.pi) for post in posts]
    shares = np.array(
        [np.mean(abs(f * p - 1) < 0.05) for f, p in zip(frequencies, periods, strict=True)]
    )
    counts = {"has most of the draws": shares > 0.5, "is missed: under 1% of them": shares < 0.01}
    return [{"the true period": name, "of 100 series": int(x.sum())} for name, x in counts.items()]


def _emcee_seconds(series: dict, rng: np.random.Generator) -> float:
    """To an ESS of 400, from the true rate, with no burn-in. The prior is nearly jaxcarma's."""
    y, span = series["y"], np.ptp(series["times"])
    likelihood = peers.damped_walk(series["times"], y, series["yerr"])

    def log_density(x: np.ndarray) -> float:
        prior = -np.logaddexp(0, -2 * (x[0] + np.log(span))) - np.logaddexp(0, 2 * x[0])
        prior -= (x[1] - np.log(y.var())) ** 2 / 18 + (x[2] - y.mean()) ** 2 / y.var() / 200
        return likelihood(*x) + prior

    sampler, began = emcee.EnsembleSampler(16, 3, log_density), time.perf_counter()
    sampler.run_mcmc([-4.6, np.log(y.var()), y.mean()] + 0.1 * rng.standard_normal((16, 3)), 2000)
    ess = 16 * 2000 / sampler.get_autocorr_time(tol=0).max()
    return (time.perf_counter() - began) * 400 / ess


def light_curves(options: argparse.Namespace) -> list[harness.Row]:
    rng, every = np.random.default_rng(0), []
    for _ in range(0 if options.quick else 1000):
        rate, times = (
            1 / rng.uniform(30, 300),
            np.cumsum(rng.exponential(10, rng.integers(60, 301))),
        )
        every.append(observed(jc.CARMA([rate], sigma2=0.08 * rate), times, 0.04, rng))
    if not every:
        return []
    y, times, yerr = ([one[name] for one in every] for name in ("y", "times", "yerr"))
    began = time.perf_counter()
    jc.fit_many(y, order=(1, 0), times=times, yerr=yerr, ess=400, progress=False)
    seconds = time.perf_counter() - began
    theirs = 1000 * float(np.mean([_emcee_seconds(one, rng) for one in every[:10]]))
    return [
        {"curves": 1000, "seconds": seconds, "emcee seconds": theirs, "x emcee": theirs / seconds}
    ]


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {
        "One evaluation": evaluations,
        "Value and gradient": gradients,
        "Compiled fits": fits,
        "In a new process": processes,
        "Nightly series": nightly,
        "Light curves": light_curves,
    }
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--baseline", type=Path, help="another checkout, to time beside this one")
    harness.main(measure, __doc__, own_flags=[flags])
