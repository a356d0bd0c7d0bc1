"""Several bands: published fits, coverage, other packages, long series and held-out prediction."""

from __future__ import annotations

import argparse
import functools
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import cases
import harness
import numpy as np
import pandas as pd

import jaxcarma as jc

fit = functools.partial(jc.fit, progress=False)
select = functools.partial(jc.select_order, max_p=1, progress=False)


def _quasar(options: argparse.Namespace) -> Any:
    path = None if options.quick else cases.real_file(options, "s82_quasar_1000679.dat")
    columns = {name: list(range(k, 16, 3)) for k, name in enumerate(["time", "column", "yerr"], 1)}
    return path and jc.read_series(path, **columns)


def _timed(call: Any, repeats: int = 3) -> tuple[Any, float]:
    """Its result and its median seconds, once compiled."""
    seconds = []
    for _ in range(1 + repeats):
        began, result = time.perf_counter(), call()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds[1:]))


def published(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    if bands := _quasar(options):
        for row in select(bands, coupling="auto").itertuples():
            rows.append(
                {"series": "quasar", "coupling": row.coupling, "maximum": f"{row.loglik:.3f}"}
            )
    paths = [cases.real_file(options, f"ngc5548_{name}.txt") for name in ("c5100", "hbeta")]
    fits = [("first season", "1<47810", "shared"), ("13 years", None, "shared")]
    for name, where, coupling in (
        [*fits, ("13 years", None, "correlated")] * all(paths) * (not options.quick)
    ):
        bands = jc.read_series(paths, time=1, column=2, yerr=3, where=where)
        model = {"lags": (-100, 100), "coupling": coupling, "noise": not where}
        post, best = fit(bands, order=(1, 0), **model), select(bands, **model).iloc[0]
        low, middle, high = np.quantile(post.draws["lag"][..., 1], [0.025, 0.5, 0.975])
        row = {"series": f"NGC 5548, {name}", "coupling": coupling, "maximum": f"{best.loglik:.3f}"}
        row |= {
            "lag": f"{middle:.1f} ({low:.1f} to {high:.1f})",
            "R-hat": f"{post.summary().rhat.max():.3f}",
        }
        rows.append(row | {"findings": " ".join(dict.fromkeys(x.code for x in post.findings))})
    return rows


def _object(rng: np.random.Generator, coupling: str, from_prior: bool) -> tuple[Any, dict]:
    """Three bands, each of 50 values over four seasons of 180 days."""
    rates, sds = 1 / rng.uniform(30, 150) * rng.uniform(0.8, 1.25, 3), rng.uniform(0.5, 1.5, 3)
    reach = 200 if from_prior else 60
    rest = {"mean": rng.normal(20, 1, 3), "lag": np.append(0, rng.uniform(-reach, reach, 2))}
    if coupling == "shared":
        gain = sds / sds[0] * [1, 1, rng.choice([-1, 1])]
        model = jc.SharedCARMA(rates[:1], (), 2 * rates[0] * sds[0] ** 2, gain=gain, **rest)
    else:
        loadings = rng.uniform(0.8, 1, 3) * [1, 1, rng.choice([-1, 1])]
        correlation = np.where(np.eye(3), 1, np.outer(loadings, loadings))
        if from_prior:
            # The correlations of a Wishart matrix with d + 1 degrees of freedom are LKJ(1).
            correlation = np.corrcoef(rng.standard_normal((3, 5)))
        model = jc.CorrelatedCARMA(
            rates[:, None], (), 2 * rates * sds**2, correlation=correlation, **rest
        )
    band = np.repeat(np.arange(3), 50)
    times, yerr = rng.uniform(0, 180, 150) + 365 * rng.integers(4, size=150), 0.1 * sds[band]
    y = jc.simulate(model, times=times, bands=band, seed=int(rng.integers(2**31)))
    return model, {
        "y": y + yerr * rng.standard_normal(150),
        "times": times,
        "yerr": yerr,
        "bands": band,
    }


def coverage(options: argparse.Namespace, from_prior: bool = False) -> list[harness.Row]:
    rows, free = [], {"lag": np.s_[1:], "gain": np.s_[1:], "correlation": np.tril_indices(3, -1)}
    for coupling in [] if options.quick else ["shared", "correlated"][from_prior:]:
        rng, found = np.random.default_rng([0, coupling == "shared"]), []
        for seed in range(200):
            model, data = _object(rng, coupling, from_prior)
            post = fit(
                **data, order=(1, 0), coupling=coupling, lags=(-200, 200), ess=400, seed=seed
            )
            row = {"R-hat warnings": "high_rhat" in [x.code for x in post.findings]}
            for name in free.keys() & post.draws.keys():
                low, high = np.quantile(post.draws[name], [0.025, 0.975], axis=(0, 1))
                row[name] = ((low < getattr(model, name)) & (getattr(model, name) < high))[
                    free[name]
                ].mean()
            found.append(row)
            harness.note(f"{coupling} {seed}: {row} {[x.code for x in post.findings]}")
        rows.append({"coupling": coupling} | (100 * pd.DataFrame(found).mean()).to_dict())
    return rows


def _peer(python: Path, name: str, bands: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "object.txt", bands.pooled())
        words = [python, Path(__file__).with_name("band_peers.py"), name, path]
        return json.loads(subprocess.check_output(words, cwd=folder).splitlines()[-1])


def peers(options: argparse.Namespace) -> list[harness.Row]:
    if not (bands := _quasar(options)):
        return []
    rows = []
    for coupling, ess in [("shared", 1000), ("shared", 10_000), ("correlated", 400)]:
        post, seconds = _timed(
            functools.partial(fit, bands, order=(1, 0), coupling=coupling, ess=ess)
        )
        rows.append(
            {"fit": f"jaxcarma, {coupling}", "seconds": seconds, "ESS": post.summary().ess.min()}
        )
    if not options.peers:
        harness.note("EzTaoX and mcarma are left out: give --peers.")
    for name in ["eztaox", "mcarma"] * bool(options.peers):
        rows.append({"fit": name} | _peer(options.peers, name, bands))
    return [row | ({"ESS/s": row["ESS"] / row["seconds"]} if "ESS" in row else {}) for row in rows]


def long(options: argparse.Namespace) -> list[harness.Row]:
    """The second band has a tenth of the first one's rate. A shared process needs noise in both."""
    one, rest = cases.CARMA21, {"mean": [3, 4]}
    models = {
        "shared": jc.SharedCARMA(one.alpha, one.beta, gain=[1, -0.7], noise=[0.01, 0.04], **rest),
        "correlated": jc.CorrelatedCARMA(
            [one.alpha, [0.6, 0.5]], [one.beta, [2.0]], correlation=[[1, 0.8], [0.8, 1]], **rest
        ),
    }
    rows, n, repeats = [], 200 if options.quick else 200_000, 1 if options.quick else 2
    settings = {"order": (1, 0), "draws": 100} if options.quick else {}
    for coupling, model in list(models.items())[: 1 if options.quick else 2]:
        y, deltas = jc.simulate(model, n, cases.DELTA), {"a": cases.DELTA, "b": 10 * cases.DELTA}
        own = functools.partial(fit, noise=coupling == "shared", **settings)
        alone = _timed(functools.partial(own, y[:, 0], cases.DELTA), repeats)[1]
        both = functools.partial(own, {"a": y[:, 0], "b": y[::10, 1]}, deltas, coupling=coupling)
        post, seconds = _timed(both, repeats)
        row = {"coupling": coupling, "method": post.method, "seconds": seconds}
        rows.append(row | {"x the first alone": seconds / alone, "ESS": post.summary().ess.min()})
        harness.note(rows[-1])
    return rows


def held_out(options: argparse.Namespace) -> list[harness.Row]:
    """Every sixth stretch of 30 days is taken out of the well, and predicted."""
    paths = [
        cases.real_file(options, f"{x}.csv.gz") for x in ("well_head_3hourly", "river_stage_daily")
    ]
    if options.quick or not all(paths):
        return []
    well, river = (pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0] for path in paths)
    well = well[: river.index[-1]]
    hidden = (well.index - well.index[0]).days // 30 % 6 == 5
    rows, both = [], {"well": well[~hidden], "river": river}
    fits = {"the well alone": (well[~hidden], {})}
    fits |= {f"with the river, {x}": (both, {"coupling": x}) for x in ("shared", "correlated")}
    for name, (y, settings) in fits.items():
        post = fit(y, order=(2, 1), noise=True, ess=400, **settings)
        found = post.predict(well.index[hidden], noise=True)
        errors = well[hidden].to_numpy() - found.mean
        row = {"fit": name, "method": post.method, "RMSE": float(np.sqrt(np.mean(errors**2)))}
        row["log score"] = float(
            -np.mean(np.log(2 * np.pi * found.sd**2) + (errors / found.sd) ** 2) / 2
        )
        rows.append(row | {"95% cover": float(100 * np.mean(np.abs(errors) < 1.96 * found.sd))})
        harness.note(f"{post}\n{post.seconds}")
    return rows


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {"Published": published, "Coverage": coverage, "Peers": peers, "Long": long}
    tables |= {"Held out": held_out, "From the prior": functools.partial(coverage, from_prior=True)}
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    flags = argparse.ArgumentParser(add_help=False)
    flags.add_argument("--peers", type=Path, help="a Python that has eztaox and mcarma")
    harness.main(measure, __doc__, own_flags=[flags])
