"""A fitted driver against oracles, on real series, on long series, and in its forecasts."""

from __future__ import annotations

import argparse
import dataclasses
import sys
import time
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np
import pandas as pd
import peers
from driver_laws import DRIVERS, MODELS
from scipy import special

import jaxcarma as jc
from jaxcarma.report import residuals

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import levy_oracles  # noqa: E402

NOISY = jc.CARMA([0.7, 1.0], [0.7], noise=0.012)
"""At delta = 0.1 its noise has half the sd of a one-step forecast's error."""
LONG = 200_001


def _fit(*arguments: Any, **options: Any) -> jc.Posterior:
    return jc.fit(*arguments, progress=False, **options)


def oracles(options: argparse.Namespace) -> list[harness.Row]:
    """The filter's log-likelihood of 2,000 values, less the oracle's."""
    n, rows = 50 if options.quick else 2000, []
    for name, driver in list(DRIVERS.items())[: 1 if options.quick else None]:
        for oracle, delta, count in (
            ("inversion", 0.1, 200),
            ("inversion", 1, 200),
            ("particles", 0.1, 8),
        ):
            model, gaps = MODELS["(1,0)"] if oracle == "inversion" else NOISY, []
            for seed in range(2 if options.quick else count):
                y = jc.simulate(model, 2 * n, delta / 2, driver, seed)[::2]
                whole, first = (
                    jc.likelihood.gaussian_sum(x, delta)(model, driver) for x in (y, y[:1])
                )
                if oracle == "inversion":
                    exact = levy_oracles.by_inversion(model, driver, y, delta)
                else:
                    exact = levy_oracles.by_particles(model, driver, y, delta, seed=seed)[1:]
                gaps.append(float(whole - first - exact.sum()))
            rows.append(
                {"driver": name, "oracle": oracle, "delta": delta, "series": len(gaps)}
                | {"mean nats": float(np.mean(gaps)), "sd": float(np.std(gaps, ddof=1))}
            )
    return rows


def _real_series(folder: Path) -> dict[str, tuple[np.ndarray, int]]:
    """Each with the number of values that are fitted."""
    victoria = pd.read_csv(folder / "aemo_vic_2024_5min.csv.gz")
    price = np.arcsinh(victoria["RRP"].to_numpy().reshape(-1, 6).mean(axis=1) / 50)
    profile = price[:6000].reshape(-1, 48).mean(axis=0)
    bitcoin = np.log(pd.read_csv(folder / "btc_bitfinex_200k.csv")["close"].to_numpy()[::5])
    return {
        "Victoria price": (price - np.resize(profile, len(price)), 6000),
        "Bitfinex log price": (bitcoin, 6000),
    }


def held_out(options: argparse.Namespace) -> list[harness.Row]:
    """One-step forecasts of the rest of each series, by CARMA(2,1) with noise."""
    if options.quick or not options.data:
        return []
    rows = []
    for name, (y, n) in _real_series(options.data).items():
        scores = []
        for volatility, driver in [
            (v, d) for v in ("constant", "moving") for d in ("brownian", *DRIVERS)
        ]:
            post = _fit(
                y[:n], 1.0, noise=True, driver=driver, volatility=volatility, calibrate=False
            )
            scores.append(table := post.score(y[n:]))
            outside = 2 * np.minimum(table["cdf"], 1 - table["cdf"])
            rows.append(
                {"series": name, "held out": len(table), "driver": driver, "volatility": volatility}
                | {"gain, nats": float((table["log_density"] - scores[0]["log_density"]).mean())}
                | {
                    f"{100 - 100 * x:g}% covers": f"{(outside > x).mean():.2%}"
                    for x in (0.01, 0.001)
                }
                | {"Q held out": residuals.clustering(special.ndtri(table["cdf"].to_numpy()))}
                | {"findings": " ".join(one.code for one in post.findings)}
            )
            harness.note(rows[-1])
    return rows


def forecasts(options: argparse.Namespace) -> list[harness.Row]:
    """The true chance, by Fourier inversion, of a value beyond a quantile many steps ahead. Every
    draw is set to the mode, so that only the forecast's own error is left."""
    rows, levels = [], np.array([0.001, 0.025, 0.975, 0.999])
    for name, driver in list(DRIVERS.items())[: 1 if options.quick else None]:
        y = jc.simulate(MODELS["(1,0)"], 1000, 0.1, driver, 1)
        post = _fit(y, 0.1, (1, 0), driver=name, ess=100)
        mode = post._mode.named()
        draws = {key: np.broadcast_to(mode[key], x.shape) for key, x in post.draws.items()}
        ahead = dataclasses.replace(post, draws=draws).forecast(64)
        both = ahead.quantile(levels), ahead.mean + special.ndtri(levels)[:, None] * ahead.sd
        for step in (1, 8, 64):
            row = {"driver": name, "step": step}
            for law, quantiles in zip(("fitted", "normal"), both, strict=True):
                below = levy_oracles.forecast_cdf(
                    post.mode, post.driver_mode, y[-1], 0.1 * step, quantiles[:, step - 1]
                )
                beyond = 100 * np.minimum(below, 1 - below)
                row[f"{law}: 0.1 / 2.5 / 2.5 / 0.1%"] = " / ".join(f"{x:.2f}" for x in beyond)
            rows.append(row)
    return rows


def subsampling(options: argparse.Namespace) -> list[harness.Row]:
    """The subsampled chain against the full one."""
    rows = []
    for name, driver in [] if options.quick else DRIVERS.items():
        y = jc.simulate(NOISY, 20_000, 0.1, driver, 2)
        fits = [
            _fit(y, 0.1, noise=True, driver=name, method=method, ess=2000)
            for method in ("kalman-subsample", "kalman")
        ]
        few, full = (post.summary() for post in fits)
        rows.append(
            {"driver": name, "method": fits[0].method}
            | {"largest shift, sd": float((abs(few["mean"] - full["mean"]) / full["sd"]).max())}
            | {"least sd ratio": float((few["sd"] / full["sd"]).min())}
            | {"greatest": float((few["sd"] / full["sd"]).max())}
            | {"times faster": fits[1].seconds["sampling"] / fits[0].seconds["sampling"]}
        )
    return rows


def one_pass(options: argparse.Namespace) -> list[harness.Row]:
    """One model, in blocks. Run it on one core."""
    n, model = 2000 if options.quick else LONG, MODELS["(2,1)"]
    y = jc.simulate(model, n, 0.1, DRIVERS["nig"], 3)
    likelihood, peer = jc.likelihood.gaussian_sum(y, 0.1, overlap=64), peers.celerite(y, 0.1)
    calls = {
        name: lambda driver=driver: likelihood(model, driver) for name, driver in DRIVERS.items()
    }
    if not options.quick:
        gradient = jax.jit(jax.grad(likelihood))
        calls["nig, with its gradient"] = lambda: gradient(model, DRIVERS["nig"])
    seconds = harness.seconds_each(calls | {"celerite2": lambda: peer(model)}, options.quick)
    return [
        {
            "case": name,
            "microseconds a step": 1e6 * x / n,
            "celerite2 evaluations": x / seconds["celerite2"],
        }
        for name, x in seconds.items()
    ]


def long_fit(options: argparse.Namespace) -> list[harness.Row]:
    """A whole NIG fit of 200,001 values, once its programs are compiled."""
    rows, model = [], MODELS["(2,1)"]
    for seed in range(0 if options.quick else 4):
        y = jc.simulate(model, LONG, 0.1, DRIVERS["nig"], seed)
        peer, began = peers.celerite(y, 0.1), time.perf_counter()
        post = _fit(y, 0.1, driver="nig")
        seconds = time.perf_counter() - began
        each = harness.seconds_each({"peer": lambda peer=peer: peer(model)}, False)["peer"]
        share = post.details["subsample_size"] / post.details["groups"]
        rows.append(
            {"series": seed, "method": post.method, "ESS": float(post.summary()["ess"].min())}
            | {"seconds": seconds, "compiling": post.seconds["compile"]}
            | {"celerite2 evaluations": seconds / each, "blocks sampled %": 100 * share}
            | {"mean estimator variance": float(post.stats["estimator_variance"].mean())}
            | {"worst": post.details["worst_variance"], "warnings": len(post.warnings)}
        )
    return rows


def measure(options: argparse.Namespace) -> harness.Tables:
    studies = (oracles, held_out, forecasts, subsampling, one_pass, long_fit)
    return {one.__name__: one(options) for one in studies if options.only in one.__name__}


if __name__ == "__main__":
    harness.main(measure, __doc__, every_device=False)
