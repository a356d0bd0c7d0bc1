"""Bias and coverage when the driver's law is fitted, over many simulated series for each case.

The intervals are Laplace ones, under the default prior and with the coarsest filter, which `fit`
would refine where it shows a bias. A NIG truth has at least 64 cells a step; jumps are exact.
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
from typing import Any, NamedTuple

import harness
import jax
import numpy as np

import jaxcarma as jc
from jaxcarma.data import as_series
from jaxcarma.fitting.driver import search, starts
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering.conditioning import Given
from jaxcarma.likelihood.mixture import history
from jaxcarma.process.fitted_drivers import parameters_of
from jaxcarma.report import residuals
from jaxcarma.report.diagnostics import scalars
from jaxcarma.report.result import observations_of
from jaxcarma.runtime import programs
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import run_alone

LENGTH, SERIES, FULL_FITS = 2000, 200, 4
DRIVERS = {
    "nig": jc.drivers.NormalInverseGaussian(1.0, 0.3),
    "jumps": jc.drivers.BrownianWithJumps(0.3, 0.5, 0.3),
}
MODELS = {
    "(1,0)": jc.CARMA([1.0]),
    "(2,1)": jc.CARMA([0.7, 1.0], [0.7]),
    "(2,0)": jc.CARMA([0.7, 1.0]),
    "(2,1), beta < 0": jc.CARMA([0.7, 1.0], [-0.7]),
    "(3,2)": jc.CARMA([1.0, 4.35, 2.05], [1.5, 1.0]),
    "(3,1)": jc.CARMA([1.0, 4.35, 2.05], [1.0]),
}


class Case(NamedTuple):
    driver: str
    model: str
    delta: float
    noise: bool
    times: str = "regular"
    truth: Any = None
    """The driver that is simulated, if it is not the one that is fitted."""


def _cases() -> dict[str, Case]:
    every = itertools.product(list(MODELS)[:3], DRIVERS, (0.1, 1.0), (False, True))
    listed = [Case(driver, model, delta, noise) for model, driver, delta, noise in every]
    listed += [Case(driver, "(2,1)", 0.3, True, "uneven") for driver in DRIVERS]
    listed += [Case(driver, "(2,1)", 0.3, True, "holes") for driver in DRIVERS]
    listed += [Case(driver, "(2,1), beta < 0", 0.1, True) for driver in DRIVERS]
    listed += [Case(x, model, 0.2, False) for model in ("(3,2)", "(3,1)") for x in DRIVERS]
    listed += [Case("nig", "(2,1)", 0.1, False, truth=jc.drivers.Brownian())]
    listed.sort(key=lambda one: one.model in ("(2,0)", "(3,1)"))
    return {
        f"{one.driver} {one.model}, {one.times} at {one.delta:g}"
        + ", noise" * one.noise
        + ", Brownian truth" * bool(one.truth): one
        for one in listed
    }


def _truth(case: Case) -> jc.CARMA:
    """Any noise has half the sd of a one-step forecast's error."""
    model = MODELS[case.model]
    omega = np.pi / case.delta * (np.arange(500) + 0.5) / 500
    spectrum = 2 * np.pi / case.delta * model.aliased_spectrum(omega, case.delta)
    return dataclasses.replace(model, noise=case.noise * np.exp(np.log(spectrum).mean()) / 4)


def simulated(case: Case, truth: jc.CARMA, seed: int) -> dict[str, Any]:
    """With holes, a third of the values are missing, in runs of 2 to 200."""
    driver, rng = case.truth or DRIVERS[case.driver], np.random.default_rng([seed, 1])
    if case.times == "uneven":
        times = np.cumsum(np.repeat(rng.exponential(case.delta / 2, LENGTH), 2))
        return {"y": jc.simulate(truth, times=times, driver=driver, seed=seed)[1::2]} | {
            "times": times[1::2]
        }
    n = LENGTH * 3 // 2 if case.times == "holes" else LENGTH
    y = jc.simulate(truth, 2 * n, case.delta / 2, driver, seed)[::2]
    while np.isfinite(y).sum() > LENGTH:
        y[(first := rng.integers(1, n - 201)) : first + round(2 * 100 ** rng.random())] = np.nan
    return {"y": y, "delta": case.delta}


def _transformed(named: dict[str, Any], leading: int) -> dict[str, np.ndarray]:
    """Scales are compared by their logs."""
    plain = ("mean", "beta", "driver_asymmetry", "driver_share")
    return scalars({k: x if k in plain else np.log(x) for k, x in named.items()}, leading)


def laplace(case: Case, data: dict[str, Any]) -> tuple[dict, dict, float]:
    """Draws from the Laplace approximation; the Gaussian fit's mode; and Q."""
    settings = Settings(order=MODELS[case.model].order, driver=case.driver, noise=case.noise)
    observations, key = observations_of(as_series(**data)), Key(0)
    gaussian = run_alone(starts.gaussian_fit(observations, settings.order, settings, key))
    first = run_alone(search.first_guesses(gaussian, settings, key))
    found = run_alone(search.at_modes(*first, settings, key))
    space, mode = found.sweep.space, found.modes[0]
    steps = mode.draws(key.generator(), 2000) - mode.position
    draws = space.stated(space.named(mode.position + np.vstack([steps, -steps])))
    plain = gaussian.search.space.stated(gaussian.search.space.named(gaussian.modes[0].position))
    [one] = history.one_step(Given(observations, space.model(mode.position[None])), 0, slice(None))
    scores = history.normal_scores(one.tail[0])
    kept = {name: x for name, x in draws.items() if name in space}
    return _transformed(kept, 1), plain, residuals.clustering(scores)


def study(case: Case, count: int) -> harness.Row:
    truth, scores, covered, errors, statistics = _truth(case), [], [], [], []
    named = {name: getattr(truth, name) for name in ("alpha", "beta", "sigma2", "mean")}
    named |= {"noise": truth.noise} if case.noise else {}
    true = _transformed(named | parameters_of(case.truth or DRIVERS[case.driver]), 0)
    for seed in range(count):
        draws, gaussian, statistic = laplace(case, simulated(case, truth, seed))
        if case.truth:
            draws |= {name: np.abs(x) for name, x in draws.items() if name.startswith("beta")}
        low, middle, high = np.nanquantile([draws[k] for k in true], [0.025, 0.5, 0.975], axis=1)
        wanted = np.array(list(true.values()))
        scores.append((middle - wanted) / (high - low) * 3.92)
        covered.append((low <= wanted) & (wanted <= high))
        p = len(truth.alpha)
        errors.append([middle[:p] - wanted[:p], np.log(gaussian["alpha"]) - wanted[:p]])
        statistics.append(statistic)
    names, bias, cover = list(true), np.mean(scores, axis=0), 100 * np.mean(covered, axis=0)
    ours, theirs = np.sqrt(np.mean(np.square(errors), axis=0))
    process = np.array([name.startswith(("alpha", "sigma2")) for name in names])
    return {
        "series": count,
        "worst bias, sd": float(bias[np.abs(bias).argmax()]),
        "of": names[np.abs(bias).argmax()],
        "on alpha and sigma2": float(np.abs(bias[process]).max()),
        "mean coverage %": float(cover.mean()),
        "least %": float(cover.min()),
        "for": names[cover.argmin()],
        "gain on alpha_1": float(theirs[0] / ours[0]),
        "least gain on alpha": float((theirs / ours).min()),
        "Q warns %": 100 * float(np.mean(np.array(statistics) > residuals.CLUSTERED)),
    }


def against_chains(case: Case, count: int) -> harness.Row:
    """How far the Laplace approximation is from a full fit."""
    shifts, widths = [], []
    for seed in range(count):
        data = simulated(case, _truth(case), seed)
        options = {"driver": case.driver, "noise": case.noise, "progress": False}
        post = jc.fit(**data, order=MODELS[case.model].order, **options)
        full, quick = _transformed(post.draws, 2), laplace(case, data)[0]
        both = [np.quantile(x[name], [0.025, 0.5, 0.975]) for x in (full, quick) for name in full]
        (low, middle, high), other = np.reshape(both, (2, -1, 3)).swapaxes(1, 2)
        shifts += (np.abs(other[1] - middle) / (high - low) * 3.92).tolist()
        widths += ((other[2] - other[0]) / (high - low)).tolist()
    return {
        "series": count,
        "largest shift, sd": max(shifts),
        "median shift": float(np.median(shifts)),
        "least width ratio": min(widths),
        "greatest": max(widths),
    }


def measure(options: argparse.Namespace) -> harness.Tables:
    cases = _cases()
    compared = [
        name for name, one in cases.items() if one[1:] == ("(2,1)", 0.1, True, "regular", None)
    ]
    tables: harness.Tables = {"Laplace intervals": [], "Laplace against chains": []}
    counts = {name: SERIES // 4 if one.model == "(3,1)" else SERIES for name, one in cases.items()}
    work = [("Laplace intervals", study, name, count) for name, count in counts.items()]
    work += [("Laplace against chains", against_chains, name, FULL_FITS) for name in compared]
    if options.quick:
        work = [(*one[:3], 2) for one in work if one[2] == compared[1]]
    for title, function, name, count in work:
        if options.only in f"{title}: {name}":
            with programs.one_call(), jax.enable_x64(True):
                tables[title].append({"case": name} | function(cases[name], count))
            harness.note(tables[title][-1])
    return tables


if __name__ == "__main__":
    harness.main(measure, __doc__, every_device=False)
