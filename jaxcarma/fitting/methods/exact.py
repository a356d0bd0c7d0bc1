"""The exact Gaussian likelihood on quadrature nodes."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxcarma.fitting import ahead as compile_ahead
from jaxcarma.fitting import coefficients, modes, scores
from jaxcarma.fitting.methods import accuracy, holes
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral import circulant, with_columns
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import BATCH, Target


def ahead(observations: Observations, space: CarmaSpace, settings: Settings, name: str) -> None:
    if not observations.holes:
        pairs = np.zeros((2, modes.fewest_nodes(observations.fourier)))
        likelihood = circulant.Exact(pairs, pairs[0], pairs, pairs[0], 0.0, 0.0, 0.0)
        compile_ahead.sampling(observations, space, Target(space, likelihood), settings)


def on_rule(search: Search) -> modes.OnRule:
    observations = search.observations
    if observations.regression is None:
        return functools.partial(circulant.on_nodes, observations.fourier)
    return functools.partial(with_columns.on_nodes, observations.fourier, observations.regression)


def at_modes(search: Search, starts: np.ndarray) -> Steps[modes.Found]:
    return modes.on_quadrature(search, search.space, on_rule(search), starts)


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    if search.observations.holes:
        return (yield from holes.build(search, name, key))
    starts = yield from modes.gaussian_starts(search, key)
    plan = accuracy.first_plan(name, (yield from at_modes(search, starts)))
    return dataclasses.replace(plan, integrated=True)


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    observations = search.observations
    if observations.holes:
        return (yield from holes.check(search, plan, positions, key))
    positions, last_resort = positions[:BATCH], ("kalman", observations.gaussian)
    if observations.regression is None:
        filtered = (yield from scores.by_stretch(observations, plan.space, positions, 1))[:, 0]
    else:
        found, gains = yield from coefficients.evaluate(
            Target(plan.space, last_resort[1]), positions
        )
        filtered = gains - found.deviance / 2
    return (
        yield from accuracy.check(search, plan, positions, filtered, on_rule(search), last_resort)
    )
