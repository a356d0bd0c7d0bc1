"""The cost of one evaluation of each likelihood, beside its peers."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from typing import Any

import cases
import harness
import jax
import jax.numpy as jnp
import numpy as np
import peers
from cases import CARMA21, DELTA

import jaxcarma as jc
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.filtering import conditioning
from jaxcarma.likelihood.spectral import grouping
from jaxcarma.runtime.programs import hot_program, place

LOOP = 1000


@hot_program
def _in_a_loop(likelihood: Any, model: jc.CARMA, count: int) -> Any:
    """Each model depends on the last value, so nothing is hoisted out or run in a batch."""

    def step(_: Any, last: Any) -> Any:
        return likelihood(jax.tree.map(lambda leaf: leaf * (1 + 1e-9 * jnp.tanh(last)), model))

    return jax.lax.fori_loop(0, count, step, jnp.zeros(()))


def looped(likelihood: Any, model: jc.CARMA, count: int = 1) -> Callable[[], Any]:
    """Compiled here, because a program that holds a function from this file is not kept."""
    arguments = place(likelihood), model, count
    return functools.partial(_in_a_loop.compile(*arguments), *arguments)


def _agree(ours: Any, theirs: Any) -> None:
    np.testing.assert_allclose(float(ours), float(theirs), rtol=1e-6, err_msg="a peer disagrees")


def whittle(options: argparse.Namespace) -> list[harness.Row]:
    y, rows = jc.simulate(CARMA21, cases.length(options), DELTA), []
    for K in (50,) if options.quick else (5, 50, 200):
        plain, tuned = peers.numpy_whittle(y, DELTA, K), peers.tuned_numpy_whittle(y, DELTA, K)
        ours = looped(jc.likelihood.whittle(y, DELTA, K), CARMA21, 10)
        _agree(ours(), plain(CARMA21))
        calls = {
            "plain": functools.partial(plain, CARMA21),
            "tuned": functools.partial(tuned, CARMA21),
        }
        t = harness.seconds_each(calls | {"ours": ours}, options.quick)
        each = t["ours"] / 10
        rows.append(
            {
                "K": K,
                "seconds": each,
                "x plain NumPy": t["plain"] / each,
                "x tuned NumPy": t["tuned"] / each,
            }
        )
    return rows


def gaussian(options: argparse.Namespace) -> list[harness.Row]:
    models = {
        "CARMA(2,1)": CARMA21,
        "alpha = (0.05, 4)": cases.SHARP,
        "alpha = (0.001, 4)": jc.CARMA([0.001, 4]),
    }
    models |= {"CARMA(3,1)": cases.CARMA31, "CARMA(5,2)": cases.CARMA52}
    rows = []
    for name, model in list(models.items())[: 1 if options.quick else None]:
        y = jc.simulate(model, cases.length(options), DELTA)
        calls = {
            "celerite2": functools.partial(peers.celerite(y, DELTA), model),
            "tinygp": functools.partial(peers.tiny(y, DELTA), model),
            "kalman": looped(jc.likelihood.kalman(y, DELTA), model),
            "uneven": looped(jc.likelihood.kalman(y, times=DELTA * np.arange(len(y))), model),
            "exact": looped(jc.likelihood.exact(y, DELTA, near=model), model, LOOP),
        }
        _agree(calls["kalman"](), calls["celerite2"]())
        _agree(calls["exact"](), calls["celerite2"]())
        t = harness.seconds_each(calls, options.quick)
        rows.append(
            {
                "model": name,
                "Kalman seconds": t["kalman"],
                "x celerite2": t["celerite2"] / t["kalman"],
                "x tinygp": t["tinygp"] / t["kalman"],
                "with times=, x celerite2": t["celerite2"] / t["uneven"],
                "exact seconds": t["exact"] / LOOP,
                "exact x celerite2": t["celerite2"] / t["exact"] * LOOP,
            }
        )
    return rows


def growth(options: argparse.Namespace) -> list[harness.Row]:
    sizes, rows = [cases.length(options), 10 * cases.length(options) - 9], []
    for name, model in {"CARMA(2,1)": CARMA21, "alpha = (0.05, 4)": cases.SHARP}.items():
        built = [
            jc.likelihood.exact(jc.simulate(model, n, DELTA), DELTA, near=model) for n in sizes
        ]
        calls = {str(k): looped(one, model, LOOP) for k, one in enumerate(built)}
        t = harness.seconds_each(calls, options.quick)
        nodes = " to ".join(str(len(one.count)) for one in built)
        rows.append({"model": name, "nodes": nodes, "cost ratio": t["1"] / t["0"]})
    return rows[: 1 if options.quick else None]


def _one_percent(whole: Any) -> Any:
    groups = grouping.interleave(whole.ordinates, 1000)
    terms = grouping.GroupTerms(whole.spectrum, jax.tree_util.Partial(lambda model: model))
    built = estimator.from_terms(terms, groups, CARMA21, 10)

    def estimate(built: Any, model: Any) -> Any:
        return built(model, (model.sigma2 * 1e9 * jnp.arange(1, 11)) % 1).value

    return jax.tree_util.Partial(estimate, built)


def regimes(options: argparse.Namespace) -> list[harness.Row]:
    y = jc.simulate(CARMA21, cases.length(options), DELTA)
    debiased, by_fft = jc.likelihood.debiased(y, DELTA), peers.fft_debiased(y, DELTA)
    _agree(debiased(CARMA21), by_fft(CARMA21))
    forms = {
        "debiased, closed form, every frequency": (debiased, 10),
        "debiased, closed form, on nodes": (jc.likelihood.debiased(y, DELTA, near=CARMA21), LOOP),
    }
    if not options.quick:
        forms["debiased, closed form, 1% subsample"] = (_one_percent(debiased), LOOP)
        forms["Whittle, K = 50, 1% subsample"] = (
            _one_percent(jc.likelihood.whittle(y, DELTA, 50)),
            LOOP,
        )
        forms["Whittle, closed form, every frequency"] = (jc.likelihood.whittle(y, DELTA), 10)
    calls = {name: looped(form, CARMA21, count) for name, (form, count) in forms.items()}
    t = harness.seconds_each(calls | {"fft": lambda: by_fft(CARMA21)}, options.quick)
    each = {name: t[name] / count for name, (_, count) in forms.items()}
    return [{"likelihood": k, "seconds": s, "x FFT form": t["fft"] / s} for k, s in each.items()]


def smoothing(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    for model in [CARMA21] if options.quick else [CARMA21, cases.CARMA31]:
        for holes in (0, 100):
            y = jc.simulate(model, cases.length(options), DELTA)
            y[np.random.default_rng(0).choice(len(y), holes)] = np.nan
            data = jc.likelihood.kalman(y, DELTA)
            calls = {
                "filter": looped(data, model),
                "smoother": functools.partial(conditioning.smoothed, data, model),
            }
            t = harness.seconds_each(calls, options.quick)
            rows.append(
                {
                    "p": model.order[0],
                    "holes": holes,
                    "Kalman evaluations": t["smoother"] / t["filter"],
                }
            )
    return rows


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {
        "Whittle on the full data": whittle,
        "Gaussian likelihoods": gaussian,
        "Exact likelihood at ten times the length": growth,
        "Debiased Whittle against its FFT form": regimes,
        "Smoothing, for one draw": smoothing,
    }
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    harness.main(measure, __doc__)
