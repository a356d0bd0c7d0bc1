"""The paper's Tables of speed-ups: a 1% subsample (G = 1000, m = 10) against the full data."""

from __future__ import annotations

import argparse
from typing import Any

import cases
import harness
import numpy as np

import jaxcarma as jc
from jaxcarma.runtime import backend


def compare(
    y: Any, delta: float, order: tuple, K: int | None, sampler: str, quick: bool
) -> harness.Row:
    """Both sides run the same number of chains, with the same proposals, for the same steps."""
    lengths = {"draws": 200, "warmup": 100} if quick else {"draws": 10_000, "warmup": 3_000}
    shared = {
        "K": K,
        "sampler": sampler,
        "chains": max(backend.host_threads(), 2),
        "progress": False,
    } | lengths

    def subsampled() -> jc.Posterior:
        return jc.fit(y, delta, order, method="subsample", groups=1000, subsample_size=10, **shared)

    # The short runs stand on both sides of the long one, so that a drift in speed hits both.
    runs = [subsampled() for _ in range(3)]
    full = jc.fit(y, delta, order, method="whittle", quadrature=False, **shared)
    runs += [subsampled() for _ in range(3)]
    seconds = float(np.median([run.seconds["sampling"] for run in runs]))
    whole, part = full.summary().drop("mean"), runs[0].summary().drop("mean")
    speed_up, draws = full.seconds["sampling"] / seconds, full.draws["sigma2"].size
    relative = speed_up * part["ess"] / whole["ess"]
    return {
        "full seconds": full.seconds["sampling"],
        "subsample seconds": seconds,
        "speed-up": speed_up,
        "IACT full": float((draws / whole["ess"]).mean()),
        "IACT subsample": float((draws / part["ess"]).mean()),
        "least RCT": float(relative.min()),
        "most RCT": float(relative.max()),
        "largest shift in sd": float((abs(part["mean"] - whole["mean"]) / whole["sd"]).max()),
    }


def measure(options: argparse.Namespace) -> harness.Tables:
    series = {
        name: (
            jc.simulate(model, cases.length(options), cases.DELTA, driver),
            cases.DELTA,
            model.order,
        )
        for name, (model, driver) in list(cases.PAPER.items())[: 1 if options.quick else None]
    }
    if (prices := cases.bitfinex(options)) is not None:
        series["Bitfinex CARMA(2,1)"] = (prices, 1.0, (2, 1))
    names = list(series)
    tables = {
        "K = 50, default proposals": (50, "mixed", names),
        "K = 50, the paper's random walk": (50, "random-walk", names[-1:]),
        "Closed form, default proposals": (None, "mixed", names[:1] + names[3:]),
    }
    return {
        title: [
            {"series": name} | compare(*series[name], K, sampler, options.quick) for name in run
        ]
        for title, (K, sampler, run) in list(tables.items())[: 1 if options.quick else None]
        if options.only in title
    }


if __name__ == "__main__":
    harness.main(measure, __doc__)
