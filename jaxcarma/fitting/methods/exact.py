"""The exact Gaussian likelihood on quadrature nodes."""

from __future__ import annotations

import functools

import numpy as np

from jaxcarma.fitting import ahead as compile_ahead
from jaxcarma.fitting import modes, scores
from jaxcarma.fitting.methods import accuracy, holes
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral import circulant
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.runtime.keys import Key
from jaxcarma.sampling.target import BATCH, Target


def ahead(observations: Observations, space: CarmaSpace, settings: Settings, name: str) -> None:
    if not observations.holes:
        pairs = np.zeros((2, modes.fewest_nodes(observations.fourier)))
        likelihood = circulant.Exact(pairs, pairs[0], pairs, pairs[0], 0.0, 0.0, 0.0)
        compile_ahead.sampling(observations, space, Target(space, likelihood), settings)


def _on_rule(search: Search) -> modes.OnRule:
    return functools.partial(circulant.on_nodes, search.observations.fourier)


def at_modes(search: Search, starts: np.ndarray) -> modes.Found:
    return modes.on_quadrature(search, search.space, _on_rule(search), starts)


def build(search: Search, name: str, key: Key) -> Plan:
    if search.observations.holes:
        return holes.build(search, name, key)
    return accuracy.first_plan(name, at_modes(search, modes.gaussian_starts(search, key)))


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Check:
    observations = search.observations
    if observations.holes:
        return holes.check(search, plan, positions, key)
    filtered = scores.by_stretch(observations, plan.space, positions[:BATCH], 1)[:, 0]
    last_resort = "kalman", observations.kalman
    return accuracy.check(search, plan, positions[:BATCH], filtered, _on_rule(search), last_resort)
