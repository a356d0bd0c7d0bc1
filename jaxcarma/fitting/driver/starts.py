"""From the Gaussian fit to the space of a driven model, and to starting points in it."""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.fitting import coefficients, modes, run
from jaxcarma.fitting.driver.sweeps import Sweep
from jaxcarma.fitting.plan import Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering.kalman_filter import gaps_before
from jaxcarma.likelihood.mixture.density import rows_of_series
from jaxcarma.likelihood.mixture.lanes import padded
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.regression import Basis, Regression
from jaxcarma.parameters.coefficient_priors import INTEGRATED, without
from jaxcarma.parameters.driven import Coefficients, with_law
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.newton import Mode

MOST_COEFFICIENTS = 64
_GAUSSIAN_MODES = 2
_FIRST_GUESSES = {
    "driver_shape": np.log([0.03, 0.3, 5.0]),
    "driver_rate": np.log([0.005, 0.05, 0.5]),
    "volatility_memory": np.log([10.0]),
}
_NOISE_BELOW_THE_LEVEL = (1.0, 2.5)


class Gaussian(NamedTuple):
    """A fit of second moments."""

    search: Search
    """Any regression's coefficients are scaled so that their posterior is near standard normal."""
    modes: list[Mode]


def require_few_coefficients(observations: Observations) -> None:
    fitted = observations.regression
    if fitted is not None and (count := len(fitted.removed) - 1) > MOST_COEFFICIENTS:
        raise InputError(
            f"With a fitted driver or a moving volatility every coefficient is sampled, so there "
            f"may be at most {MOST_COEFFICIENTS}, and there are {count}. Use fewer harmonics or "
            "columns, or take the seasons out of the series first."
        )


def _whitened(fitted: Regression, axes: np.ndarray) -> Regression:
    basis = Basis(axes.T @ fitted.basis.columns, fitted.basis.to_user @ axes)
    return dataclasses.replace(fitted, basis=basis, prior_rows=fitted.prior_rows @ axes)


def gaussian_fit(
    observations: Observations, order: tuple[int, int], settings: Settings, key: Key
) -> Steps[Gaussian]:
    # A user's prior for beta may allow only signs that this fit does not have.
    dropped = [*settings.law, *["beta"] * (settings.driver != "brownian")]
    plain = dataclasses.replace(settings, prior=without(settings.prior, dropped))
    space = run.space_for(observations, order, plain)
    search = yield from run.search(observations, space, plain, key.child("search"))
    observations = search.observations
    found = yield from modes.in_time_domain(search, observations.gaussian, key.child("modes"))
    if observations.regression is not None:
        best = found.modes[0].position
        observations = (yield from coefficients.at_best(observations, found.target, best))[0]
        assert (fitted := observations.regression) is not None
        law = yield from coefficients.conditional(fitted, found.target, best[None])
        observations = dataclasses.replace(observations, regression=_whitened(fitted, law.axes[0]))
    search = search._replace(observations=observations, space=found.target.space, settings=settings)
    return Gaussian(search, found.modes[:_GAUSSIAN_MODES])


def sweep_for(search: Search, settings: Settings) -> Sweep:
    observations, prior = search.observations, settings.prior
    columns = block = None
    if (fitted := observations.regression) is not None:
        columns, prior = fitted.basis.columns.T, without(prior, INTEGRATED)
        block = Coefficients(fitted.prior_rows, fitted.prior_values)
    space = with_law(search.space, settings.law, prior, settings.driver != "brownian", block)
    gaps = 1.0 if observations.times is None else gaps_before(observations.times)
    rows = rows_of_series(observations.values, gaps, observations.yerr, columns)
    return Sweep(space, padded(rows), len(rows.values))


def _guesses(gaussian: Gaussian, mode: Mode, sweep: Sweep, rng: np.random.Generator) -> np.ndarray:
    space, known = sweep.space, gaussian.search.space.split(mode.position)
    grids = {name: values for name, values in _FIRST_GUESSES.items() if name in space}
    if "noise" in space:
        # Second moments may see no noise where the quiet stretches between jumps do. An ascent can
        # reach zero noise, but cannot leave it, because the gradient vanishes there.
        below = known["sigma2"][0] - np.array(_NOISE_BELOW_THE_LEVEL)
        grids["noise"] = np.append(below, known["noise"][known["noise"] > below.min()])
    every = np.array(list(itertools.product(*grids.values())))
    guesses = np.atleast_2d(space.join(known | dict(zip(grids, every.T[..., None], strict=True))))
    if unsearched := [name for name in space.given if name not in gaussian.search.space.given]:
        drawn = space.into_support(guesses[rng.integers(len(guesses), size=16)], rng, unsearched)
        guesses = np.concatenate([guesses, drawn[np.isfinite(drawn).all(axis=1)]])
    return guesses


def starts(gaussian: Gaussian, sweep: Sweep, rng: np.random.Generator) -> Steps[np.ndarray]:
    """For each Gaussian mode and each choice of beta's signs, the best of a few guesses."""
    groups = [
        sweep.space.with_choice(guesses, choice)
        for guesses in (_guesses(gaussian, mode, sweep, rng) for mode in gaussian.modes)
        for choice in range(sweep.space.choices)
    ]
    log_densities = yield from sweep.log_densities(np.concatenate(groups))
    parts = zip(groups, np.split(log_densities, np.cumsum(list(map(len, groups)))), strict=False)
    if not (best := [own[high.argmax()] for own, high in parts if np.isfinite(high).any()]):
        raise InputError(
            "The posterior density was zero at every starting point. Check the prior's support."
        )
    return np.array(best)
