"""The models and series that the benchmarks use. The paper does not state its own values."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from harness import note

import jaxcarma as jc

DELTA = 0.1
CARMA21 = jc.CARMA([1.0, 2.0], [0.5])
CARMA20 = jc.CARMA([1.0, 2.0])
CARMA31 = jc.CARMA([2.0, 5.0, 2.0], [1.0])
CARMA52 = jc.CARMA([2.6, 14.0, 19.0, 40.0, 14.0], [1.5, 0.4])
SHARP = jc.CARMA([0.05, 4.0])
PAPER = {
    "Gaussian CARMA(2,1)": (CARMA21, jc.drivers.Brownian()),
    "gamma CARMA(2,0)": (CARMA20, jc.drivers.Gamma()),
    "Poisson CARMA(2,1)": (CARMA21, jc.drivers.TwoSidedPoisson()),
}
BITFINEX = "btc_bitfinex_200k.csv"
PRICES = {"column": "close", "transform": "log-squared-returns"}


def length(options: argparse.Namespace) -> int:
    return 4_001 if options.quick else 200_001


def real_file(options: argparse.Namespace, name: str) -> Path | None:
    if options.data and (path := Path(options.data) / name).exists():
        return path
    note(f"{name} is left out: give --data, the folder that holds it.")
    return None


def bitfinex(options: argparse.Namespace) -> Any:
    path = real_file(options, BITFINEX)
    return None if path is None else jc.read_series(path, **PRICES).values[: length(options)]


def write_prices(path: Path, n: int) -> None:
    """Minute prices whose log-volatility is a slow CARMA process."""
    volatility = np.exp(jc.simulate(jc.CARMA([0.005], sigma2=0.003), n + 1) - 7)
    prices = 7000 * np.exp(np.cumsum(volatility * np.random.default_rng(0).standard_normal(n + 1)))
    rows = np.column_stack([1_500_000_000 + 60 * np.arange(n + 1), prices])
    np.savetxt(path, rows, fmt=["%d", "%.3f"], delimiter=",", header="time,close", comments="")
