"""What a user waits for, each time in a new process with no compilation cache; and its memory."""

from __future__ import annotations

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import harness
import jax
import numpy as np
import peers
from cases import CARMA21, DELTA

import jaxcarma as jc

# A child inherits the peak memory of the process that starts it, so a small one does that.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""


def command(*arguments: object) -> tuple[float, float, dict]:
    """Seconds, peak gigabytes, and the JSON of ``jaxcarma fit``."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if jax.config.jax_default_device.platform == "cpu":
        environment["JAX_PLATFORMS"] = "cpu"
    words = [sys.executable, "-m", "jaxcarma", "fit", *map(str, arguments), "--json"]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *words],
        env=environment,
        capture_output=True,
        check=True,
    )
    peak = int(done.stderr.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, peak / 1e9, json.loads(done.stdout)


def cold_start(options: argparse.Namespace, folder: Path) -> list[harness.Row]:
    y = jc.simulate(CARMA21, cases.length(options), DELTA)
    np.save(folder / "demo.npy", y)
    prices = cases.real_file(options, cases.BITFINEX)
    name = "Bitfinex" if prices else "simulated prices"
    if not prices:
        cases.write_prices(prices := folder / "prices.csv", len(y))
    reading = [prices, "--column", "close", "--transform", "log-squared-returns"]
    commands = {
        f"{name}, subsample": [*reading, "--method", "subsample"],
        f"{name}, auto": reading,
        "demo series, auto": [folder / "demo.npy", "--delta", DELTA],
    }
    unit, rows = {"unit": functools.partial(peers.numpy_whittle(y, DELTA, 50), CARMA21)}, []
    for label, arguments in list(commands.items())[-1 if options.quick else 0 :]:
        runs, units = [], []
        for _ in range(1 if options.quick else 3):
            units.append(harness.seconds_each(unit, quick=True)["unit"])
            runs.append(command(*arguments))
        seconds, each = float(np.median([run[0] for run in runs])), float(np.median(units))
        rows.append(
            {
                "fit": label,
                "method": runs[0][2]["method"],
                "seconds": seconds,
                "unit": each,
                "units": seconds / each,
            }
        )
    return rows


def memory(options: argparse.Namespace, folder: Path) -> list[harness.Row]:
    rows = []
    sizes = [(2_000_001, "subsample"), (20_000_001, "exact"), (20_000_001, "auto")]
    for n, method in [] if options.quick else sizes:
        np.save(folder / "long.npy", jc.simulate(CARMA21, n, DELTA))
        seconds, peak, result = command(folder / "long.npy", "--delta", DELTA, "--method", method)
        rows.append(
            {"N": n, "method": f"{method}: {result['method']}", "seconds": seconds, "peak GB": peak}
        )
    return rows


def holes(options: argparse.Namespace, folder: Path) -> list[harness.Row]:
    if options.quick:
        return []
    y = jc.simulate(CARMA21, cases.length(options), DELTA)
    holed = y.copy()
    holed[np.random.default_rng(0).choice(len(y), 100, replace=False)] = np.nan
    cold, calls = {}, {}
    for name, values in {"complete": y, "holed": holed}.items():
        np.save(folder / "series.npy", values)
        cold[name] = command(folder / "series.npy", "--delta", DELTA)[0]
        calls[name] = functools.partial(jc.fit, values, DELTA, progress=False)
    warm = harness.seconds_each(calls, quick=True)
    return [
        {
            "fit": label,
            "complete seconds": t["complete"],
            "holed seconds": t["holed"],
            "ratio": t["holed"] / t["complete"],
        }
        for label, t in {"first": cold, "second": warm}.items()
    ]


def reading(options: argparse.Namespace, folder: Path) -> list[harness.Row]:
    sizes = [2_000, 20_000] if options.quick else [20_000, 200_000, 2_000_000, 20_000_000]
    calls = {}
    for rows in sizes:
        cases.write_prices(path := folder / f"{rows}.csv", rows)
        calls[str(rows)] = functools.partial(jc.read_series, path, **cases.PRICES)
    seconds = list(harness.seconds_each(calls, options.quick).values())
    return [
        {"rows": rows, "seconds": seconds[k]}
        | ({"ratio": seconds[k] / seconds[k - 1]} if k else {})
        for k, rows in enumerate(sizes)
    ]


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {
        "Cold start, in plain NumPy evaluations at K = 50": cold_start,
        "Memory": memory,
        "Holes: 100 values missing": holes,
        "Reading ten times the rows": reading,
    }
    with tempfile.TemporaryDirectory() as folder:
        return {k: table(options, Path(folder)) for k, table in tables.items() if options.only in k}


if __name__ == "__main__":
    harness.main(measure, __doc__)
