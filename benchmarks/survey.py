"""Many series with fit_many, compiling included, against a loop of celerite2 with emcee."""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import cases
import harness
import jax
import numpy as np
import peers

import jaxcarma as jc


def series(count: int, length: int) -> list[np.ndarray]:
    """Of unequal lengths, each with its own parameters."""
    rng = np.random.default_rng(0)
    models = [
        peers.from_logs(np.log([1, 2, 0.5, 1]) + 0.2 * x) for x in rng.standard_normal((count, 4))
    ]
    lengths = np.random.default_rng(1).integers(0.9 * length, 1.1 * length, count)
    return [jc.simulate(models[k], lengths[k], cases.DELTA, seed=k) for k in range(count)]


def fitted(count: int, length: int, platform: str) -> harness.Row:
    """It runs in a new process, so that nothing is compiled yet and the memory is its own."""
    warnings.simplefilter("ignore", jc.JaxcarmaWarning)
    with jax.default_device(jax.devices(platform)[0]):
        data, began = series(count, length), time.perf_counter()
        posts = jc.fit_many(data, cases.DELTA, (2, 1), progress=False)
        seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    kept = sum(
        x.nbytes for p in posts for x in (*p.draws.values(), *p.stats.values(), p.series.values)
    )
    return {
        "series": count,
        "seconds": seconds,
        "ESS/s": sum(map(harness.least_ess, posts)) / seconds,
        "working GB": (peak - kept - sum(y.nbytes for y in data)) / 1e9,
    }


def measure(options: argparse.Namespace) -> harness.Tables:
    counts, length, steps = ([3], 1000, 50) if options.quick else ([100, 1000], 10_000, 1000)
    rows, platform = [], jax.config.jax_default_device.platform
    for count in counts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(fitted, count, length, platform).result())
    runs = []
    for y in series(1 if options.quick else 3, length):
        known = peers.log_draws(jc.fit(y, cases.DELTA, draws=1000, progress=False))
        runs.append(peers.ensemble(peers.celerite(y, cases.DELTA), known, steps))
    rate = sum(run.ess for run in runs) / sum(run.sampling_seconds for run in runs)
    return {"Survey": [row | {"emcee ESS/s": rate, "x emcee": row["ESS/s"] / rate} for row in rows]}


if __name__ == "__main__":
    harness.main(measure, __doc__)
