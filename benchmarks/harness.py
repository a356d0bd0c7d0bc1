"""What every benchmark shares: its flags, fair timing, a run on each device, and the tables."""

from __future__ import annotations

import argparse
import json
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcarma as jc
from jaxcarma.report import text
from jaxcarma.runtime import backend

Row = dict[str, Any]
Tables = dict[str, list[Row]]


def seconds_each(calls: dict[str, Callable[[], Any]], quick: bool) -> dict[str, float]:
    """Median seconds for each call, once compiled. They take turns, so noise hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(1 + (2 if quick else 9)):
        for name, call in calls.items():
            began = time.perf_counter()
            jax.block_until_ready(call())
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(each[1:])) for name, each in times.items()}


def least_ess(post: Any) -> float:
    """The mean is left out: spectral methods draw it exactly, and the peers do not fit it."""
    return float(post.summary()["ess"].drop("mean", errors="ignore").min())


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    cpu = names[0] if names else platform.processor() or platform.machine()
    return (
        f"{cpu}, {backend.cores()} cores; Python {platform.python_version()}, jax {jax.__version__}"
    )


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def _print(title: str, rows: list[Row]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [[_cell(row.get(key, "")) for key in columns] for row in rows]
    print(f"\n{title}\n{text.aligned([columns, *cells])}")


def device_ratios(cpu: Tables, other: Tables) -> Tables:
    """For each column of seconds, the CPU's over the accelerator's."""

    def ratios(mine: Row, theirs: Row) -> Row:
        labels = {key: value for key, value in mine.items() if not isinstance(value, float)}
        timed = [key for key in mine if key.endswith("seconds") and theirs.get(key)]
        return labels | {key.replace("seconds", "ratio"): mine[key] / theirs[key] for key in timed}

    return {title: list(map(ratios, rows, other[title])) for title, rows in cpu.items()}


def _devices() -> list[Any]:
    """One of each kind that JAX sees."""
    first: dict[str, Any] = {}
    for device in [*jax.devices("cpu"), *jax.devices()]:
        first.setdefault(device.device_kind, device)
    return list(first.values())


def main(
    measure: Callable[[argparse.Namespace], Tables],
    doc: str,
    every_device: bool = True,
    own_flags: Sequence[argparse.ArgumentParser] = (),
) -> None:
    parser = argparse.ArgumentParser(description=doc, parents=own_flags)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--only", default="", help="run only the cases whose name contains this")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("JAXCARMA_DATA"), help="a folder of real series"
    )
    options = parser.parse_args()
    # Compiling is part of what is measured, so no program comes from an earlier run.
    os.environ["JAXCARMA_CACHE"] = "off"
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jc.JaxcarmaWarning)

    results = {}
    for device in _devices() if every_device else jax.devices()[:1]:
        with jax.default_device(device):
            results[device.device_kind] = measure(options)
    others = [kind for kind in results if kind != "cpu" and "cpu" in results]
    results |= {f"cpu / {kind}": device_ratios(results["cpu"], results[kind]) for kind in others}
    notes = ["JAX sees no GPU, so there is no GPU figure."] * (jax.default_backend() == "cpu")
    notes += ["These are reduced sizes: do not quote the figures."] * options.quick
    if options.json:
        print(
            json.dumps(
                text.finite({"hardware": hardware(), "notes": notes, "devices": results}), indent=1
            )
        )
        return
    print(hardware(), *notes, sep="\n")
    for kind, tables in results.items():
        for title, rows in tables.items():
            if rows:
                _print(f"{title} [{kind}]", rows)


def note(message: Any) -> None:
    print(message, file=sys.stderr, flush=True)
