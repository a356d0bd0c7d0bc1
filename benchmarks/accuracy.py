"""Accuracy on real series and hard models: the exact likelihood, the subsampler and the driver."""

from __future__ import annotations

import argparse
from typing import Any

import cases
import harness
import jax
import numpy as np

import jaxcarma as jc

REAL = {
    "Bitfinex (2,1)": (cases.BITFINEX, cases.PRICES, (2, 1)),
    "Bitfinex (3,2)": (cases.BITFINEX, cases.PRICES, (3, 2)),
    "Coinbase (2,1)": ("btc_coinbase_43k.csv", cases.PRICES, (2, 1)),
    "temperature (3,2)": ("vic_electricity.csv", {"column": "Temperature"}, (3, 2)),
    "tide (3,2)": ("tide_honolulu_2010_hourly.asc", {}, (3, 2)),
    "tide (5,4)": ("tide_honolulu_2010_hourly.asc", {}, (5, 4)),
}


def _largest_error(y: np.ndarray, delta: float, order: tuple[int, int]) -> float:
    post = jc.fit(y, delta, order, method="exact", draws=1000, warmup=1000, progress=False)
    exact, kalman = jc.likelihood.exact(y, delta, near=post.mode), jc.likelihood.kalman(y, delta)
    models = post.models(50)
    each = (jax.tree.map(lambda leaf, k=k: leaf[k], models) for k in range(50))
    return max(abs(float(exact(model) - kalman(model))) for model in each)


def exact_against_kalman(options: argparse.Namespace) -> list[harness.Row]:
    found = {}
    for damping in [] if options.quick else [0.05, 0.001]:
        y = jc.simulate(jc.CARMA([damping, 4.0]), cases.length(options), cases.DELTA)
        found[f"alpha = ({damping}, 4)"] = _largest_error(y, cases.DELTA, (2, 0))
    for label, (name, reading, order) in REAL.items():
        if not options.quick and (path := cases.real_file(options, name)):
            series = jc.read_series(path, **reading)
            found[label] = _largest_error(series.values, series.delta, order)
    return [{"series": label, "largest error": error} for label, error in found.items()]


def driver(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    for model in [jc.CARMA([1.0]), cases.CARMA21][: 1 if options.quick else None]:
        y, true = jc.simulate(model, 20_001, 0.05, jc.drivers.Gamma(), return_increments=True)
        found = jc.fit(y, 0.05, model.order, draws=500, warmup=500, progress=False).driver()
        rows.append(
            {"order": model.order, "correlation": f"{np.corrcoef(found.values, true)[0, 1]:.4f}"}
        )
    return rows


def slow_root(options: argparse.Namespace) -> list[harness.Row]:
    if options.quick or (y := cases.bitfinex(options)) is None:
        return []
    full = jc.fit(y, 1.0, (3, 2), method="whittle", progress=False).summary()
    rows = []
    sizes: dict[str, Any] = {
        "default": {},
        "G = 1000, m = 10": {"groups": 1000, "subsample_size": 10},
    }
    for label, given in sizes.items():
        post = jc.fit(y, 1.0, (3, 2), method="subsample", progress=False, **given)
        rows.append(
            {
                "sizes": label,
                "groups in a step": post.details["always"] + post.details["subsample_size"],
                "largest shift in sd": float(
                    (abs(post.summary()["mean"] - full["mean"]) / full["sd"]).max()
                ),
                "least ESS": harness.least_ess(post),
                "warned": any("noisy" in warning for warning in post.warnings),
            }
        )
    return rows


def calibrated_widths(options: argparse.Namespace) -> list[harness.Row]:
    if options.quick or (y := cases.bitfinex(options)) is None:
        return []
    plain, wide = (jc.fit(y, 1.0, calibrate=c, progress=False).summary() for c in (False, True))
    return [
        {"parameter": name}
        | {
            k: "{:.4g} to {:.4g}".format(*t.loc[name, ["2.5%", "97.5%"]])
            for k, t in {"plain": plain, "calibrated": wide}.items()
        }
        | {"ratio of sds": float(wide["sd"][name] / plain["sd"][name])}
        for name in plain.index
    ]


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {
        "Exact against Kalman, over 50 posterior draws": exact_against_kalman,
        "Recovered increments of a gamma driver": driver,
        "Subsampling Bitfinex at CARMA(3,2)": slow_root,
        "Calibration of Bitfinex at CARMA(2,1)": calibrated_widths,
    }
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    harness.main(measure, __doc__, every_device=False)
