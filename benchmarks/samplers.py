"""Effective samples per second: against the peers, and over N, K, the order and the chains."""

from __future__ import annotations

import argparse
import functools
from typing import Any

import cases
import harness
import peers
from cases import CARMA21, DELTA

import jaxcarma as jc


def _rates(ess: float, compiling: float, setup: float, sampling: float) -> harness.Row:
    return {
        "compile seconds": compiling,
        "set-up seconds": setup,
        "sampling seconds": sampling,
        "ESS/s sampling": ess / sampling,
        "ESS/s with set-up": ess / (setup + sampling),
        "ESS/s with compiling": ess / (compiling + setup + sampling),
    }


def ours(y: Any, order: tuple, quick: bool, **settings: Any) -> tuple[harness.Row, jc.Posterior]:
    """Compiling is what the first fit takes beyond the second. Earlier rows may have paid for
    programs that this one shares."""
    lengths = {"draws": 500, "warmup": 200} if quick else {}
    fit = functools.partial(jc.fit, y, DELTA, order, progress=False, **(lengths | settings))
    first, post = fit(), fit()
    compiling = max(sum(first.seconds.values()) - sum(post.seconds.values()), 0.0)
    return _rates(
        harness.least_ess(post), compiling, post.seconds["setup"], post.seconds["sampling"]
    ), post


def against_peers(options: argparse.Namespace) -> list[harness.Row]:
    y, quick = jc.simulate(CARMA21, cases.length(options), DELTA), options.quick
    row, post = ours(y, (2, 1), quick, method="subsample")
    rows, known = {"subsample": row}, peers.log_draws(post)
    variants = {
        "subsample, random walk": {"method": "subsample", "sampler": "random-walk"},
        "exact": {"method": "exact"},
        "exact, NUTS": {"method": "exact", "sampler": "nuts", "draws": 2000, "warmup": 500},
        "whittle, on nodes": {"method": "whittle"},
        "kalman": {"method": "kalman", "draws": 1500, "warmup": 500},
    }
    rows |= {
        name: ours(y, (2, 1), quick, **given)[0] for name, given in variants.items() if not quick
    }
    steps = 60 if quick else 2000
    runs = {
        "celerite2, random walk": peers.random_walk(peers.celerite(y, DELTA), known, steps),
        "tinygp, random walk": peers.random_walk(peers.tiny(y, DELTA), known, steps // 2),
        "NumPy K = 50, random walk": peers.random_walk(
            peers.numpy_whittle(y, DELTA, 50), known, steps // 10
        ),
        "numpyro HMCECS, K = 50": peers.hmcecs(y, DELTA, 50, known, steps),
    }
    rows |= {
        name: _rates(r.ess, r.compile_seconds, 0.0, r.sampling_seconds) for name, r in runs.items()
    }
    unit = rows["celerite2, random walk"]["ESS/s sampling"]
    return [
        {"sampler": name} | r | {"x celerite2": r["ESS/s sampling"] / unit}
        for name, r in rows.items()
    ]


def sweep(options: argparse.Namespace) -> list[harness.Row]:
    base = {"N": cases.length(options), "K": None, "order": (2, 1), "chains": 4}
    models = {
        model.order: model for model in (jc.CARMA([1.0]), CARMA21, jc.CARMA([2, 5, 2], [1.5, 0.4]))
    }
    changes: list[dict] = [{"N": 20_001}, {"N": 2_000_001}, {"K": 5}, {"K": 50}, {"K": 200}]
    changes += [{"order": (1, 0)}, {"order": (3, 2)}, {"chains": 1}, {"chains": 16}]
    rows = []
    for case in (base | change for change in ([{}] if options.quick else [{}, *changes])):
        y = jc.simulate(models[case["order"]], case["N"], DELTA)
        given = {"method": "subsample", "K": case["K"], "chains": case["chains"]}
        rows.append(case | ours(y, case["order"], options.quick, **given)[0])
    return rows


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {"Samplers on CARMA(2,1)": against_peers, "Sweep of the subsampler": sweep}
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    harness.main(measure, __doc__)
