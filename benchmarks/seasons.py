"""Regressors, trends and seasons: coverage, forecasts, cost, and the search for seasons."""

from __future__ import annotations

import argparse
import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import cases
import harness
import numpy as np
import pandas as pd
from cases import CARMA21, DELTA
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxcarma as jc
from jaxcarma.data import as_series
from jaxcarma.fitting import season_search
from jaxcarma.fitting.settings import Settings
from jaxcarma.runtime import programs, stepping
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import silent


def coverage(options: argparse.Namespace) -> list[harness.Row]:
    """500 values of a damped random walk, with a regressor, a trend and a season."""
    rows, t, rng = [], np.arange(500), np.random.default_rng([0, 1])
    truth = {"x_1": 0.5, "trend_1": 0.01, "cos_50_1": 2.0, "sin_50_1": -1.0}
    for time_scale in [] if options.quick else [5, 100]:
        xs = [jc.simulate(jc.CARMA([0.2]), 500, seed=1000 + k) for k in range(200)]
        fixed = 0.01 * t + 2 * np.cos(2 * np.pi * t / 50) - np.sin(2 * np.pi * t / 50)
        model, seeds = jc.CARMA([1 / time_scale]), rng.integers(2**31, size=200)
        ys = [
            fixed + x / 2 + jc.simulate(model, 500, seed=k) for x, k in zip(xs, seeds, strict=True)
        ]
        posts = jc.fit_many(
            ys, 1.0, (1, 0), regressors=xs, trend=1, seasons={50: 1}, progress=False
        )
        tables, true = [post.summary().loc[list(truth)] for post in posts], pd.Series(truth)
        inside = pd.DataFrame([(x["2.5%"] < true) & (true < x["97.5%"]) for x in tables])
        rows.append({"time scale": time_scale} | (100 * inside.mean()).to_dict())
    return rows


def _sarimax(y: np.ndarray, columns: np.ndarray, order: tuple[int, int]) -> Any:
    """With a constant, and standardised columns, which its optimiser needs."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return SARIMAX(y, columns[: len(y)], (order[0], 0, order[1])).fit(disp=False, maxiter=200)


def _columns(post: jc.Posterior, whole: Any) -> np.ndarray:
    columns = post._terms.own_columns(whole)
    fitted = columns[: post.series.n]
    return np.column_stack([np.ones(len(columns)), (columns - fitted.mean(0)) / fitted.std(0)])


def _rolling(
    y: pd.Series, X: Any, first: int, steps: int, stride: int, lag: int, **terms: Any
) -> list[harness.Row]:
    """Both are fitted once, and then follow the series without being fitted again."""
    began = time.perf_counter()
    post = jc.fit(y[:first], regressors=X, ess=400, progress=False, **terms)
    middle, values = time.perf_counter(), y.to_numpy()
    columns = _columns(post, as_series(y, regressors=X))
    arma = post.order[0], post.order[0] - 1
    peer = _sarimax(values[:first], columns, arma)
    seconds = {"jaxcarma": middle - began, "SARIMAX": time.perf_counter() - middle}
    found: dict[str, list] = {"jaxcarma": [], "SARIMAX": [], "seasonal naive": []}
    for origin in range(first, len(y) - steps + 1, stride):
        if origin > first:
            new = slice(origin - stride, origin)
            post, peer = (
                post.extend(y[new], regressors=X),
                peer.extend(values[new], exog=columns[new]),
            )
        ours = post.forecast(steps, regressors=X)
        theirs = peer.get_forecast(steps, exog=columns[origin : origin + steps])
        naive, actual = (
            values[origin - lag + np.arange(steps) % lag],
            values[origin : origin + steps],
        )
        found["jaxcarma"].append([actual - ours.mean, ours.sd])
        found["SARIMAX"].append([actual - theirs.predicted_mean, theirs.se_mean])
        found["seasonal naive"].append([actual - naive, np.nan * naive])
    rows = []
    for name, each in found.items():
        errors, sds = np.moveaxis(each, 1, 0)
        row = {"series": y.name, "origins": len(each), "p": arma[0], "model": name}
        row["RMSE"] = float(np.sqrt(np.mean(errors**2)))
        if name in seconds:
            row["95% cover"] = float(100 * np.mean(np.abs(errors) < 1.96 * sds))
            row["fit seconds"] = seconds[name]
        rows.append(row)
    return rows


def forecasts(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    if not options.quick and (path := cases.real_file(options, "vic_electricity.csv")):
        table = pd.read_csv(path, index_col="Time", parse_dates=True)
        table = table.drop(columns="Date").resample("h").mean().tz_convert("Australia/Melbourne")
        heat = table["Temperature"]
        X = pd.DataFrame({"cold": (18 - heat).clip(lower=0), "hot": (heat - 18).clip(lower=0)})
        X = pd.concat([X, X.rolling(24).mean().add_suffix(", last day"), table["Holiday"]], axis=1)
        y, seasons = table["Demand"]["2014-03-03":"2014-08-31"], {"1D": 8, "7D": 20}
        rows += _rolling(
            y, X.loc[y.index], len(y) - 56 * 24, 24, 24, 168, order="auto", seasons=seasons
        )
    if not options.quick and (path := cases.real_file(options, "co2_mm_mlo.csv")):
        values = pd.read_csv(path, comment="#")["average"].to_numpy()
        y = pd.Series(values, pd.date_range("1958-03", periods=len(values), freq="MS"), name="CO2")
        rows += _rolling(y, None, len(y) - 240, 24, 6, 12, order="auto", trend=2, seasons={"1Y": 3})
    return rows


def cost(options: argparse.Namespace) -> list[harness.Row]:
    n = 1001 if options.quick else cases.length(options)
    y = jc.simulate(CARMA21, n, DELTA)
    X = np.random.default_rng([0, 1]).standard_normal((n, 3))
    fit = functools.partial(
        jc.fit, delta=DELTA, progress=False, draws=100 if options.quick else 10_000
    )
    terms = {"regressors": X, "trend": 1, "seasons": {24: 4, 70: 4}}
    y_with = y + X.sum(axis=1) + 3 * np.sin(2 * np.pi * DELTA * np.arange(n) / 24)
    calls = {"none": lambda: fit(y), "columns": lambda: fit(y_with, **terms)}
    post, t = calls["columns"](), harness.seconds_each(calls, options.quick)
    row = {"columns": len(post.coefficient_names), "method": post.method, "seconds": t["columns"]}
    row["x the fit with none"] = t["columns"] / t["none"]
    columns, began = _columns(post, post.series), time.perf_counter()
    _sarimax(y_with[: n // 10], columns, (2, 1))
    return [row | {"SARIMAX on a tenth, seconds": time.perf_counter() - began}]


def _without_seasons(rng: np.random.Generator) -> Iterator[tuple[str, dict]]:
    for k in range(150):
        kind, n = ("red", "resonant", "sharp")[k % 3], int(rng.choice([300, 1000, 4000]))
        omega = np.exp(rng.uniform(np.log(0.1), np.log(2.5)))
        quality = np.exp(rng.uniform(*np.log([3, 100] if kind == "resonant" else [100, 3000])))
        alpha = [omega / 10] if kind == "red" else [omega / quality, omega**2]
        y = jc.simulate(jc.CARMA(alpha), n, seed=k)
        y += rng.choice([0, 0.1]) * y.std() * rng.standard_normal(n)
        y[1:-1][rng.random(n - 2) < 0.2 * (k % 5 == 0)] = np.nan
        yield kind, {"y": y}


def search(options: argparse.Namespace) -> list[harness.Row]:
    """Only the search runs, and not the fit after it."""
    counts: dict[str, list[bool]] = {}
    settings = Settings(seasons="auto")
    for kind, series in () if options.quick else _without_seasons(np.random.default_rng([0, 1])):
        with programs.one_call():
            steps = season_search.terms_for(as_series(**series), settings, Key(0), silent)
            counts.setdefault(kind, []).append(bool(stepping.run_alone(steps).seasons))
    return [{"process": k, "series": len(x), "given a season": sum(x)} for k, x in counts.items()]


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {"Coverage": coverage, "Forecasts": forecasts, "Cost": cost, "False seasons": search}
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    harness.main(measure, __doc__)
