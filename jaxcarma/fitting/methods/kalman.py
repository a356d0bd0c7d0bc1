"""The Kalman filter: exact for any series, at a cost that grows with its length."""

from __future__ import annotations

import dataclasses

from jaxcarma.fitting import ahead as compile_ahead
from jaxcarma.fitting import modes
from jaxcarma.fitting.plan import Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import Target


def ahead(observations: Observations, space: CarmaSpace, settings: Settings, name: str) -> None:
    compile_ahead.sampling(observations, space, Target(space, observations.gaussian), settings)


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    found = yield from modes.in_time_domain(search, search.observations.gaussian, key)
    return dataclasses.replace(found.plan(name), integrated=True)
