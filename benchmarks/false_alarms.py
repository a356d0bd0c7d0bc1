"""How often a clean series gets a warning, and how often reading finds a planted fault.

A clean series has a random length, sampling, time scale, driver and rounding, and up to four
columns that have nothing to do with its values. Every fourth one is read as prices.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import jaxcarma as jc
from jaxcarma.data import ReadOptions, Series, read_series
from jaxcarma.data.codes import CODES

Random = np.random.Generator
CHECKS = ("flagged_rows", "residual_sd", "cycle", "correlated_residuals")


def sample_times(rng: Random, n: int) -> np.ndarray:
    seasons = rng.exponential(1, n) + 60 * (rng.random(n) < 0.02)
    gaps = [np.ones(n), rng.geometric(0.8, n), rng.exponential(1, n), seasons][rng.integers(4)]
    return np.cumsum(gaps + 1e-3 * (gaps % 1 > 0)).round(5)


def sample_path(rng: Random, times: np.ndarray) -> np.ndarray:
    """An Ornstein-Uhlenbeck path of unit variance, with normal, heavy-tailed or skewed shocks."""
    n = len(times)
    shocks = [rng.normal(size=n), rng.standard_t(3, n) / 3**0.5, (rng.gamma(0.25, 2, n) - 0.5)]
    path = shocks[rng.choice(3, p=[0.6, 0.2, 0.2])]
    decay = np.exp(-np.diff(times) / 10 ** rng.uniform(-0.5, 2))
    for k, factor in enumerate(decay, 1):
        path[k] = factor * path[k - 1] + np.sqrt(1 - factor**2) * path[k]
    return path


def irrelevant_columns(rng: Random, times: np.ndarray) -> dict[str, np.ndarray]:
    n = len(times)
    columns = {
        "observer": rng.choice(list("ABCDE")[: rng.integers(2, 6)], n),
        "ccd": np.arange(n) % rng.integers(2, 5),
        "run": np.searchsorted(np.sort(rng.integers(n, size=rng.integers(1, 9))), np.arange(n)),
        "season": np.cumsum(np.diff(times, prepend=times[0]) > 30),
        "status": 8 * (rng.random(n) < rng.uniform(0.01, 0.2)),
        "airmass": rng.uniform(1, 2, n).round(3),
        "humidity": rng.random(n).round(3),
        "wind": rng.normal(size=n).round(3),
        "exposure": np.full(n, 30),
    }
    return {name: columns[name] for name in rng.permutation(list(columns))[: rng.integers(1, 5)]}


def clean_series(rng: Random) -> tuple[pd.DataFrame, dict[str, str]]:
    times = sample_times(rng, int(10 ** rng.uniform(1.5, 3.7)))
    scale, n = 10 ** rng.uniform(-1.5, 2), len(times)
    values = scale * sample_path(rng, times) + rng.choice([0, 10, 100]) * scale
    errors = {}
    if rng.random() < 0.4:
        errors["e"] = scale * rng.uniform(0.05, 0.5) * rng.lognormal(0, 0.3, n)
        values += errors["e"] * rng.normal(size=n)
    values = values.round(int(rng.integers(1, 5) - np.floor(np.log10(scale))))
    frame = pd.DataFrame({"time": times, "y": values} | errors | irrelevant_columns(rng, times))
    return frame, {"column": "y"} | ({"yerr": "e"} if errors else {})


def clean_prices(rng: Random) -> tuple[pd.DataFrame, dict[str, str]]:
    """Minutes without closures, a few of them absent, whose usual move is 3 to 300 ticks."""
    n = int(10 ** rng.uniform(2, 3.7))
    minutes = np.cumsum(1 + (rng.random(n) < rng.choice([0, 0.002])))
    volatility = 10 ** rng.uniform(-4.5, -2.5) * np.exp(0.4 * sample_path(rng, minutes).clip(-4, 4))
    prices = (1000 * np.exp(np.cumsum(volatility * rng.normal(size=n)))).round(2)
    columns = {"time": 1_700_000_040 + 60 * minutes, "y": prices}
    frame = pd.DataFrame(columns | irrelevant_columns(rng, minutes))
    return frame, {"column": "y", "transform": "log-squared-returns"}


def plant(fault: str, frame: pd.DataFrame, rng: Random) -> pd.DataFrame:
    y, n = frame["y"].to_numpy(), len(frame)
    if fault == "missing_code":
        code = np.round(y.mean() + rng.choice([-1, 1]) * np.ptp(y) * 10 ** rng.uniform(0.7, 3), 2)
        rows = rng.permutation(n) < max(2, n * 10 ** rng.uniform(-2, -0.2))
        return frame.assign(y=np.where(rows, code, y))
    if fault == "pooled_groups":
        second = rng.random(n) < 0.5
        return frame.assign(y=y + 2 * y.std() * second, x=second + 1)
    bad = rng.permutation(n) < max(4, n // 30)
    return frame.assign(y=y + 8 * y.std() * bad * rng.choice([-1, 1], n), x=4 * bad)


def of_fits(every: list[Series]) -> Counter[str]:
    """Each at its true order. These checks read the mode alone, so few draws will do."""
    alarms: Counter[str] = Counter()
    for noise in (False, True):
        chosen = [series for series in every if bool(series.transform) == noise]
        posts = jc.fit_many(chosen, order=(1, 0), noise=noise, draws=4, warmup=0, progress=False)
        for post in posts:
            if isinstance(post, Exception):
                raise post
            alarms.update({one.code for one in post.findings if one not in post.series.findings})
    return alarms


def measure(options: argparse.Namespace) -> harness.Tables:
    total = 8 if options.quick else options.series
    alarms: Counter[str] = Counter()
    found: Counter[str] = Counter()
    planted, every = 0, []
    with tempfile.TemporaryDirectory() as folder:

        def read(frame: pd.DataFrame, choices: dict[str, str]) -> Series:
            frame.to_csv(path := Path(folder, "series.csv"), index=False)
            return read_series(path, ReadOptions(**choices))

        for k in range(total):
            rng = np.random.default_rng([options.seed, k])
            frame, choices = clean_prices(rng) if k % 4 == 3 else clean_series(rng)
            series = read(frame, choices)
            alarms.update({finding.code for finding in series.findings})
            alarms["a closure"] += bool(series.closures)
            if "transform" not in choices:
                alarms["a value left out"] += series.n < len(frame)
                planted += 1
                for fault in ("missing_code", "pooled_groups", "flagged_rows"):
                    found[fault] += any(
                        one.code == fault == "missing_code" or one.values.get("column") == "x"
                        for one in read(plant(fault, frame, rng), choices).findings
                    )
            every.append(series)

    rows = [
        {"warning": code, f"of {total} clean series": alarms[code]}
        | ({f"of {planted} planted faults": found[code]} if code in found else {})
        for code in [*CODES, "a closure", "a value left out"]
    ]
    fitted = of_fits(every)
    checks = [{"warning": code, f"of {total} clean series": fitted[code]} for code in CHECKS]
    return {"Reading's warnings": rows, "The residuals' warnings": checks}


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--series", type=int, default=300)
    flags.add_argument("--seed", type=int, default=0)
    harness.main(measure, __doc__, every_device=False, own_flags=[flags])
