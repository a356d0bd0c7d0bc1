"""Compiling on another thread what a fit will need later. That wait is most of a first fit."""

from __future__ import annotations

import numpy as np

from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.sampling import chains
from jaxcarma.sampling.samplers import SAMPLERS
from jaxcarma.sampling.target import EstimatedTarget, Target


def sampling(
    observations: Observations,
    space: CarmaSpace,
    target: Target | EstimatedTarget,
    settings: Settings,
) -> None:
    """The chains and the residuals. Only the shapes of ``target`` matter."""
    if not (sampler := SAMPLERS[settings.sampler]).gradients:
        chains.compile_ahead(target, space.size, settings.chains, sampler.sweep)
    innovations.program.ahead(observations.kalman, space.model(np.zeros(space.size)))
