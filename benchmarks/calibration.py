"""How often 95% intervals cover the truth, over many simulated series for each case.

Series k has the seed k in every case. Each fit has a seed of its own, so that the Monte Carlo
errors in the intervals' ends average out over the series.
"""

from __future__ import annotations

import argparse
from typing import Any

import cases
import harness
import numpy as np
import peers
from cases import CARMA20, CARMA21
from scipy import stats

import jaxcarma as jc
from jaxcarma.report.diagnostics import scalars

LENGTH, STEPS = 10_001, 20
FIRST = 200
"""Whittle fits, forecasts and the sandwich are studied on this many series."""
BROWNIAN = {
    "CARMA(2,1), N = 10,001": (CARMA21, 0.1, LENGTH, 1000),
    "CARMA(2,0), delta = 0.1": (CARMA20, 0.1, LENGTH, 2000),
    "CARMA(2,0), delta = 0.01": (CARMA20, 0.01, LENGTH, 2000),
    "CARMA(3,1)": (cases.CARMA31, 0.1, LENGTH, 1000),
    "resonance alpha = (0.05, 4)": (cases.SHARP, 0.1, LENGTH, 1000),
    "CARMA(2,1), N = 500": (CARMA21, 0.1, 500, 1000),
    "CARMA(2,1), N = 100,001": (CARMA21, 0.1, 100_001, 1000),
}
"""The model, delta, the length and the number of series. Only the last is long enough for the
default to subsample."""
JUMPS = cases.PAPER | {"Poisson OU": (jc.CARMA([1.0]), jc.drivers.TwoSidedPoisson())}
JUMPS_LENGTH = 30_001
_FIRST_FIT_SEED = 1_000_000

Intervals = dict[str, np.ndarray]


def _intervals(draws: dict[str, np.ndarray]) -> Intervals:
    return {name: np.quantile(x, [0.025, 0.975]) for name, x in scalars(draws).items()}


def coverage(every: list[Intervals], truth: jc.CARMA) -> harness.Row:
    """The mean is among the parameters. ``worst`` is the one farthest from 95%."""
    names = ("alpha", "beta", "sigma2", "mean")
    true = scalars({name: getattr(truth, name) for name in names}, leading=0)
    shares = {k: np.mean([i[k][0] <= true[k] <= i[k][1] for i in every]) for k in every[0]}
    worst = max(shares, key=lambda name: abs(shares[name] - 0.95))
    return {
        "series": len(every),
        "average %": _percent(list(shares.values())),
        "worst": worst,
        "worst %": _percent(shares[worst]),
        "its standard errors": float(abs(shares[worst] - 0.95) / np.sqrt(0.95 * 0.05 / len(every))),
    }


def _percent(shares: Any) -> float:
    return 100 * float(np.mean(shares))


def _fit(y: np.ndarray, delta: float, model: jc.CARMA, k: int, **settings: Any) -> jc.Posterior:
    settings |= {"chains": 2, "warmup": 1000, "draws": 2000, "seed": _FIRST_FIT_SEED + k}
    return jc.fit(y, delta, model.order, progress=False, **settings)


def _width_ratios(post: jc.Posterior) -> list[float]:
    after, before = _intervals(post.draws), _intervals(post.uncalibrated_draws)
    return [float(np.ptp(after[name]) / np.ptp(before[name])) for name in after]


def default(name: str, options: argparse.Namespace) -> list[harness.Row]:
    """With no option given, in every setting."""
    if name in JUMPS:
        (model, driver), delta, n, count = JUMPS[name], cases.DELTA, JUMPS_LENGTH, 2 * FIRST
    else:
        (model, delta, n, count), driver = BROWNIAN[name], None
    every, ratios, calibrated = [], [], []
    for k in range(options.series or count):
        y = jc.simulate(model, n + STEPS * (driver is None), delta, driver, seed=k)[:n]
        post = _fit(y, delta, model, k)
        every.append(_intervals(post.draws))
        ratios.append(_width_ratios(post))
        calibrated.append(post.calibrated)
    row = {"case": name} | coverage(every, model) | {"calibrated %": _percent(calibrated)}
    row["widest, % wider"] = _percent(np.mean(ratios, axis=0).max() - 1)
    harness.note(row)
    return [row]


def _truth_accepted(y: np.ndarray, delta: float, model: jc.CARMA) -> bool:
    """Nothing is fitted: y' inv(cov) y at the true model, by celerite2, is exactly chi-squared."""
    plain, doubled = (peers.celerite(scale * y, delta)(model) for scale in (1, 2))
    return bool(0.025 < stats.chi2.cdf(2 * (plain - doubled) / 3, len(y)) < 0.975)


def brownian(name: str, options: argparse.Namespace) -> list[harness.Row]:
    model, delta, n, count = BROWNIAN[name]
    count = options.series or count
    default, whittle, accepted, subsampled, forecast, warned = ([] for _ in range(6))
    for k in range(count):
        y, future = np.split(jc.simulate(model, n + STEPS, delta, seed=k), [n])
        post = _fit(y, delta, model, k)
        default.append(_intervals(post.draws))
        accepted.append(_truth_accepted(y, delta, model))
        subsampled.append(post.method == "subsample")
        if k < FIRST:
            low, high = post.forecast(STEPS, draws=20).interval()
            forecast.append((low <= future) & (future <= high))
            post = _fit(y, delta, model, k, method="whittle")
            whittle.append(_intervals(post.draws))
            warned.append("unsafe" in " ".join(post.warnings))
    rows = [
        {"case": name, "method": "auto"}
        | coverage(default[:some], model)
        | {"truth accepted %": _percent(accepted[:some])}
        | {"subsampled %": _percent(subsampled[:some])}
        for some in sorted({min(FIRST, count), count})
    ]
    rows[0]["forecast %"] = _percent(forecast)
    rows.append({"case": name, "method": "whittle"} | coverage(whittle, model))
    rows[-1]["warned %"] = _percent(warned)
    harness.note(rows)
    return rows


def jumps(name: str, options: argparse.Namespace) -> list[harness.Row]:
    model, driver = JUMPS[name]
    after, before = [], []
    for k in range(options.series or FIRST):
        y = jc.simulate(model, JUMPS_LENGTH, cases.DELTA, driver, seed=k)
        post = _fit(y, cases.DELTA, model, k, calibrate=True)
        after.append(_intervals(post.draws))
        before.append(_intervals(post.uncalibrated_draws))
    ratios = np.array(
        [[np.ptp(a[k]) / np.ptp(b[k]) for k in a] for a, b in zip(after, before, strict=True)]
    )
    widths = {"largest mean width ratio": float(max(ratios.mean(axis=0), key=lambda x: abs(x - 1)))}
    widths["widths within 15%, %"] = _percent(abs(ratios - 1) < 0.15)
    rows = [
        {"case": name, "draws": "calibrated"} | coverage(after, model) | widths,
        {"case": name, "draws": "uncalibrated"} | coverage(before, model),
    ]
    harness.note(rows)
    return rows


def simulator(name: str, options: argparse.Namespace) -> list[harness.Row]:
    """The test of the true model on many more series, which shows that the simulator is right."""
    model, delta, n, _ = BROWNIAN[name]
    count = options.series or 10_000
    series = (jc.simulate(model, n + STEPS, delta, seed=k)[:n] for k in range(count))
    accepted = [_truth_accepted(y, delta, model) for y in series]
    return [{"case": name, "series": count, "truth accepted %": _percent(accepted)}]


def measure(options: argparse.Namespace) -> harness.Tables:
    options.series, most = (3, 1) if options.quick else (options.series, None)
    tables = {
        "No option given": (default, [*JUMPS, *BROWNIAN]),
        "Brownian driver": (brownian, BROWNIAN),
        "Sandwich calibration": (jumps, JUMPS),
        "The simulator": (simulator, ["CARMA(2,0), delta = 0.01", "CARMA(3,1)"]),
    }
    return {
        title: [
            row
            for name in list(names)[:most]
            if options.only in f"{title} {name}"
            for row in study(name, options)
        ]
        for title, (study, names) in tables.items()
    }


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--series", type=int, help="how many for every case, with seeds from 0")
    harness.main(measure, __doc__, every_device=False, own_flags=[flags])
