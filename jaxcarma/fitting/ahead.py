"""Compiling on another thread what a fit will need later. That wait is most of a first fit."""

from __future__ import annotations

import numpy as np

from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral import bins
from jaxcarma.likelihood.spectral.frequency_sum import Ordinates, Whittle
from jaxcarma.likelihood.spectral.spectra import ClosedForm
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.sampling import bfgs, chains
from jaxcarma.sampling.samplers import SAMPLERS
from jaxcarma.sampling.target import EstimatedTarget, Target


def search(space: CarmaSpace) -> None:
    """It is needed first, and traces take turns, so it is asked for first."""
    space, zeros = space.of_periodogram(), np.zeros(bins.SIZE)
    likelihood = Whittle(ClosedForm(1.0), Ordinates(zeros, zeros, zeros))
    bfgs.compile_ahead(Target(space, likelihood), space.size)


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
