"""The Gaussian likelihood's slopes at a mode, stretch by stretch of time.

Their total says how far an approximate likelihood's mode is from the exact one. Their scatter
gives the sandwich variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.newton import Mode

STEP = 0.03
"""Of the central differences, in posterior standard deviations."""
_MOST_STRETCHES = 4096
_MOST_VALUES_AT_ONCE = 2**22
"""A pass of the filter holds several arrays as long as the series."""


class Scores(NamedTuple):
    """Along the mode's axes, so in units of its standard deviations."""

    stretches: Float[np.ndarray, "stretch axis"]
    """Each stretch has about the same number of values."""
    curvature: Float[np.ndarray, " axis"]
    """Minus the second derivative along each axis."""


def by_stretch(
    observations: Observations, space: CarmaSpace, positions: np.ndarray, stretches: int
) -> Steps[Float[np.ndarray, "position stretch"]]:
    """The filter's log-likelihood at each position, from a program that every fit compiles."""
    seen = np.flatnonzero(~np.isnan(observations.values))
    firsts = seen[np.linspace(0, len(seen), min(len(seen), stretches), False).astype(int)]

    sums: list[np.ndarray] = []
    at_once = max(_MOST_VALUES_AT_ONCE // len(observations.values), 1)
    for first in range(0, len(positions), at_once):
        models = space.model(positions[first : first + at_once])
        every = yield from innovations.log_densities(observations, models)
        sums += [np.add.reduceat(terms, firsts) for terms in every]
    return np.array(sums)


def at_mode(observations: Observations, space: CarmaSpace, mode: Mode) -> Steps[Scores]:
    steps = STEP * mode.axes.T
    positions = mode.position + np.vstack([0 * steps[0], steps, -steps])
    terms = yield from by_stretch(observations, space, positions, _MOST_STRETCHES)
    up, down = np.split((terms[1:] - terms[0]).T, 2, axis=1)
    return Scores((up - down) / (2 * STEP), -(up + down).sum(axis=0) / STEP**2)
