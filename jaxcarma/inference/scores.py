"""The Gaussian likelihood's slopes at a mode, stretch by stretch of time.

Their total says how far an approximate likelihood's mode is from the exact one. Their scatter
gives the sandwich variance.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.inference.newton import Mode
from jaxcarma.inference.priors import CarmaSpace
from jaxcarma.inference.problem import Problem
from jaxcarma.likelihood.kalman_filter import Kalman
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.programs import sequential_program

STEP = 0.03
"""Of the central differences, in posterior standard deviations."""
_MOST_STRETCHES = 4096


@sequential_program
def innovations(data: Kalman, model: CARMA) -> tuple[Array, Array]:
    news = data.history(model)[0]
    residual = (data.values.ravel() - model.mean - news.prediction) / jnp.sqrt(news.variance)
    term = -(jnp.log(2 * np.pi * news.variance) + residual**2) / 2
    return residual, jnp.where(jnp.isnan(data.values.ravel()), 0, term)


def residuals(problem: Problem, model: CARMA) -> np.ndarray:
    """The one-step prediction errors, in standard deviations; NaN at holes."""
    return innovations(problem.kalman, model)[0][: len(problem.values)]


def log_likelihood(problem: Problem, model: CARMA) -> float:
    """The Kalman filter's value, from a program that every fit compiles anyway."""
    return float(innovations(problem.kalman, model)[1].sum())


class Scores(NamedTuple):
    """Along the mode's axes, so in units of its standard deviations."""

    stretches: np.ndarray
    """(stretch, axis). Each stretch has about the same number of values."""
    bend: np.ndarray
    """Minus the second derivative along each axis."""


def at_mode(problem: Problem, space: CarmaSpace, mode: Mode) -> Scores:
    seen = np.flatnonzero(~np.isnan(problem.values))
    firsts = seen[np.linspace(0, len(seen), min(len(seen), _MOST_STRETCHES), False).astype(int)]

    def terms(position: np.ndarray) -> np.ndarray:
        return np.add.reduceat(innovations(problem.kalman, space.model(position))[1], firsts)

    centre = terms(mode.position)
    up, down = (
        np.stack([terms(mode.position + step * axis) - centre for axis in mode.axes.T], axis=1)
        for step in (STEP, -STEP)
    )
    return Scores((up - down) / (2 * STEP), -(up + down).sum(axis=0) / STEP**2)
