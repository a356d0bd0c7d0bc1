"""How often 95% intervals cover the truth, over many simulated series for each case."""

from __future__ import annotations

import argparse
import functools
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
BROWNIAN = {
    "CARMA(2,1), N = 10,001": (CARMA21, 0.1, LENGTH),
    "CARMA(2,0), delta = 0.1": (CARMA20, 0.1, LENGTH),
    "CARMA(2,0), delta = 0.01": (CARMA20, 0.01, LENGTH),
    "CARMA(3,1)": (cases.CARMA31, 0.1, LENGTH),
    "resonance alpha = (0.05, 4)": (cases.SHARP, 0.1, LENGTH),
    "CARMA(2,1), N = 500": (CARMA21, 0.1, 500),
}
JUMPS = cases.PAPER | {"Poisson OU": (jc.CARMA([1.0]), jc.drivers.TwoSidedPoisson())}
JUMPS_LENGTH = 30_001


def _intervals(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.quantile(x, [0.025, 0.975]) for name, x in scalars(draws).items()}


def coverage(every: list[dict[str, np.ndarray]], truth: jc.CARMA) -> harness.Row:
    """The mean is among the parameters. ``worst`` is the one farthest from 95%."""
    true = scalars({name: getattr(truth, name) for name in every[0]}, leading=0)
    intervals = [_intervals(draws) for draws in every]
    shares = {k: np.mean([i[k][0] <= x <= i[k][1] for i in intervals]) for k, x in true.items()}
    worst = max(shares, key=lambda name: abs(shares[name] - 0.95))
    return {
        "series": len(every),
        "average %": 100 * float(np.mean(list(shares.values()))),
        "worst": worst,
        "worst %": 100 * float(shares[worst]),
        "its standard errors": float(abs(shares[worst] - 0.95) / np.sqrt(0.95 * 0.05 / len(every))),
    }


def _fit(series: list[np.ndarray], delta: float, model: jc.CARMA, **settings: Any) -> list[Any]:
    posts = jc.fit_many(series, delta, model.order, chains=2, progress=False, **settings)
    for post in posts:
        if isinstance(post, Exception):
            raise post
    return posts


def brownian(name: str, count: int, options: argparse.Namespace) -> list[harness.Row]:
    model, delta, n = BROWNIAN[name]
    paths = [jc.simulate(model, n + STEPS, delta, seed=k) for k in range(count)]
    rows = []
    for method in options.methods:
        posts = _fit([y[:n] for y in paths], delta, model, method=method, draws=options.draws)
        rows.append({"case": name, "method": method} | coverage([p.draws for p in posts], model))
        if method == "auto":
            bands = [post.forecast(STEPS, draws=20).interval() for post in posts]
            inside = [
                (low <= y[n:]) & (y[n:] <= high)
                for y, (low, high) in zip(paths, bands, strict=True)
            ]
            rows[-1]["forecast %"] = 100 * float(np.mean(inside))
        else:
            rows[-1]["warned %"] = 100 * float(
                np.mean(["unsafe" in " ".join(p.warnings) for p in posts])
            )
        harness.note(rows[-1])
    return rows


def jumps(name: str, count: int) -> list[harness.Row]:
    model, driver = JUMPS[name]
    series = [jc.simulate(model, JUMPS_LENGTH, cases.DELTA, driver, seed=k) for k in range(count)]
    posts = _fit(series, cases.DELTA, model, calibrate=True)
    pairs = [(_intervals(post.draws), _intervals(post.uncalibrated_draws)) for post in posts]
    ratios = np.array(
        [[np.ptp(after[k]) / np.ptp(before[k]) for k in after] for after, before in pairs]
    )
    widths = {"largest mean width ratio": float(max(ratios.mean(axis=0), key=lambda x: abs(x - 1)))}
    widths["widths within 15%, %"] = 100 * float(np.mean(abs(ratios - 1) < 0.15))
    rows = [
        {"case": name, "draws": "calibrated"} | coverage([p.draws for p in posts], model) | widths,
        {"case": name, "draws": "uncalibrated"}
        | coverage([p.uncalibrated_draws for p in posts], model),
    ]
    harness.note(rows)
    return rows


def luck(name: str, count: int) -> list[harness.Row]:
    """Nothing is fitted: y' inv(cov) y at the true model, by celerite2, is exactly chi-squared."""
    model, delta, n = BROWNIAN[name]
    law, inside = stats.chi2(n), []
    for seed in range(50 * count):
        y = jc.simulate(model, n + STEPS, delta, seed=seed)[:n]
        plain, doubled = (peers.celerite(scale * y, delta)(model) for scale in (1, 2))
        inside.append(0.025 < law.cdf(2 * (plain - doubled) / 3) < 0.975)
    return [
        {"case": name, "series": k * count, "inside %": 100 * float(np.mean(inside[: k * count]))}
        for k in (1, 5, 10, 50)
    ]


def measure(options: argparse.Namespace) -> harness.Tables:
    count, most = (3, 1) if options.quick else (options.series, None)
    tables = {
        "Brownian driver": (functools.partial(brownian, options=options), BROWNIAN),
        "Sandwich calibration": (jumps, JUMPS),
        "Luck of the seeds": (luck, ["CARMA(2,0), delta = 0.1", "CARMA(2,0), delta = 0.01"]),
    }
    return {
        title: [
            row
            for name in list(names)[:most]
            if options.only in f"{title} {name}"
            for row in study(name, count)
        ]
        for title, (study, names) in tables.items()
    }


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--series", type=int, default=200, help="how many, with seeds from 0")
    flags.add_argument("--methods", nargs="+", default=["auto", "whittle"], help="if Brownian")
    flags.add_argument("--draws", type=int, default=1000, help="in each chain, if Brownian")
    harness.main(measure, __doc__, every_device=False, own_flags=[flags])
