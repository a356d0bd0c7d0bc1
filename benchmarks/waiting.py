"""What a user waits for, as whole commands; and the memory that fits take."""

from __future__ import annotations

import argparse
import collections
import functools
import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import harness
import jax
import numpy as np
from cases import CARMA21, DELTA

import jaxcarma as jc

# A child inherits the peak memory of the process that starts it, so a small one does that.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""


def command(*arguments: object, cache: object = "off", source: Path | None = None) -> tuple:
    """Seconds, peak gigabytes, and the JSON of ``jaxcarma fit``, perhaps of another ``source``."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment |= {"JAXCARMA_CACHE": str(cache)} | ({"PYTHONPATH": str(source)} if source else {})
    if jax.config.jax_default_device.platform == "cpu":
        environment["JAX_PLATFORMS"] = "cpu"
    words = [sys.executable, "-P", "-m", "jaxcarma", "fit", *map(str, arguments), "--json"]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *words],
        env=environment,
        capture_output=True,
        check=True,
    )
    peak = int(done.stderr.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, peak / 1e9, json.loads(done.stdout)


def _files(options: argparse.Namespace, folder: Path) -> dict[str, tuple[list, list]]:
    """The arguments of each command, and of one on another series of a nearby length."""
    short, long = folder / "short.npy", folder / "prices.csv"
    np.save(short, jc.simulate(jc.CARMA([0.8, 0.5], [1.0]), 280))
    cases.write_prices(long, int(0.95 * cases.length(options)))
    np.save(demo := folder / "demo.npy", jc.simulate(CARMA21, cases.length(options), DELTA))
    prices = ["--column", "close", "--transform", "log-squared-returns"]
    auto = [*prices, "--order", "auto"]
    files = {"the demo's series": ([demo, "--delta", DELTA], [long, *prices])}
    if sunspots := cases.real_file(options, "sunspots_annual.csv"):
        files["sunspots"] = [sunspots], [short, "--delta", 1]
    if bitfinex := cases.real_file(options, cases.BITFINEX):
        files["Bitfinex"] = [bitfinex, *prices], [long, *prices]
        files["Bitfinex, --order auto"] = [bitfinex, *auto], [long, *auto]
    return files


def whole_commands(options: argparse.Namespace, folder: Path) -> list[harness.Row]:
    rows = []
    for label, (arguments, other) in _files(options, folder).items():
        command(*other, cache=(warmed := Path(tempfile.mkdtemp(dir=folder))))
        runs: dict[str, list] = collections.defaultdict(list)
        for _ in range(1 if options.quick else 3):
            empty, copy = (tempfile.mkdtemp(dir=folder) for _ in range(2))
            shutil.copytree(warmed, copy, dirs_exist_ok=True)
            runs["cold"].append(command(*arguments, cache=empty)[0])
            runs["warm"].append(command(*arguments, cache=copy)[0])
            runs["repeat"].append(command(*arguments, cache=empty)[0])
            if options.baseline:
                runs["baseline"].append(command(*arguments, source=options.baseline)[0])
        seconds = {name: float(np.median(times)) for name, times in runs.items()}
        row = {"fit": label} | {f"{name} seconds": x for name, x in seconds.items()}
        if baseline := seconds.pop("baseline", None):
            row |= {f"{name} / baseline": x / baseline for name, x in seconds.items()}
        rows.append(row)
    return rows


def _held() -> harness.Row:
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = len(Path("/proc/self/maps").read_text().splitlines())
    return {"resident GB": pages * os.sysconf("SC_PAGE_SIZE") / 1e9, "mappings": mappings}


def many_lengths(options: argparse.Namespace, folder: Path) -> list[harness.Row]:
    """Lengths from 100 to 200,000 in random order, every other series with a hole."""
    if options.quick or not Path("/proc/self/maps").exists():
        return []
    y, rows = jc.simulate(CARMA21, cases.length(options), DELTA), []
    lengths = np.random.default_rng(0).permutation(np.geomspace(100, len(y), 200).astype(int))
    for done, n in enumerate(lengths, 1):
        values = np.where((np.arange(n) == 50) & (done % 2 == 0), np.nan, y[:n])
        jc.fit(values, DELTA, draws=500, warmup=500, progress=False)
        if done % 40 == 0:
            rows.append({"fits": done} | _held())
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
        "Whole commands": whole_commands,
        "Many lengths in one process": many_lengths,
        "Memory": memory,
        "Holes: 100 values missing": holes,
        "Reading ten times the rows": reading,
    }
    with tempfile.TemporaryDirectory() as folder:
        return {k: table(options, Path(folder)) for k, table in tables.items() if options.only in k}


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--baseline", type=Path, help="a checkout of another version, to time too")
    harness.main(measure, __doc__, own_flags=[flags])
