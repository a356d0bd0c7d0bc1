"""The sandwich adjustment: widths that hold when the driver is not Brownian.

A posterior from a second-moment likelihood has covariance H^-1, but its centre varies as
H^-1 J H^-1, where J is the score's variance. The draws are stretched to match, in coordinates
in which every point is stationary.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.fitting import scores
from jaxcarma.fitting.plan import Plan
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import newton, proposal
from jaxcarma.sampling.target import log_likelihoods

FEWEST_BLOCKS, MOST_BLOCKS = 30, 400
_MEMORIES_PER_BLOCK = 10
_NARROWEST = 0.25


class Sandwich(NamedTuple):
    axes: np.ndarray
    """The mode's."""
    variance: np.ndarray
    """Of the posterior's centre, along those axes."""
    estimated: bool
    """False if the scores were not finite; nothing is stretched then."""
    blocks: float = FEWEST_BLOCKS
    memories_per_block: float = 0.0

    def apply(self, positions: np.ndarray, narrowest: float = _NARROWEST) -> np.ndarray:
        """No direction is shrunk by more than the factor ``narrowest``."""
        if not self.estimated:
            return positions
        # The change in covariance is added to the draws' own. On a curved ridge theirs is far wider
        # than the mode's, and a stretch along the mode's axes would throw them off it.
        flat, identity = positions.reshape(-1, len(self.axes)), np.eye(len(self.axes))
        frame = proposal.spread(flat, len(flat), self.axes)
        relative = np.linalg.solve(frame, self.axes)
        wanted = identity + relative @ (self.variance - identity) @ relative.T
        stretch = frame @ _spectral_map(wanted, narrowest**2, np.inf, 0.5) @ np.linalg.inv(frame)
        centre = np.median(flat, axis=0)
        return centre + (positions - centre) @ stretch.T

    def within_mode(
        self, plan: Plan, positions: np.ndarray, narrowest: float = _NARROWEST
    ) -> np.ndarray:
        """Only the first mode's draws move, because the scores are its own. None leaves what the
        prior allows, or goes so far that rounding makes alpha unstable."""
        flat = positions.reshape(-1, len(self.axes))
        own, moved = newton.nearest_mode(plan.modes, flat) == 0, flat.copy()
        if own.any():
            moved[own] = self.apply(flat[own], narrowest)
        alpha = plan.space["alpha"].constrain(plan.space.split(moved)["alpha"], {})
        allowed = plan.space.allows(moved) & polynomials.is_stable(alpha)
        return np.where(allowed[:, None], moved, flat).reshape(positions.shape)

    @property
    def uncertainty(self) -> float:
        """The standard error of a width's ratio, if the driver is Brownian."""
        return 1 / math.sqrt(3 * self.blocks)


def _spectral_map(matrix: np.ndarray, low: float, high: float, power: float = 1.0) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(low, high) ** power @ vectors.T


def score_variance(stretches: np.ndarray, length: int) -> np.ndarray:
    """From the sums over every run of ``length`` stretches. Overlapping blocks waste less."""
    n = len(stretches)
    running = np.cumsum(np.vstack([0 * stretches[0], stretches - stretches.mean(axis=0)]), axis=0)
    # Blocks hang over both ends, so that every stretch has the same weight.
    running = np.pad(running, [(length - 1, length - 1), (0, 0)], mode="edge")
    sums = running[length:] - running[:-length]
    return sums.T @ sums / length / (1 - length / n)


def from_scores(stretches: np.ndarray, axes: np.ndarray, span: float, model: CARMA) -> Sandwich:
    """``stretches`` are the scores along the mode's axes, in the order of time."""
    if not np.isfinite(stretches).all():
        return Sandwich(axes, np.eye(len(axes)), estimated=False)
    rates = np.append(polynomials.roots(model.alpha), 1 / polynomials.roots(model.beta)).real
    memories = span * min(np.abs(rates).min(), 1.0)
    blocks = np.clip(memories / _MEMORIES_PER_BLOCK, FEWEST_BLOCKS, MOST_BLOCKS)
    length = max(round(len(stretches) / blocks), 1)
    blocks = len(stretches) / length
    return Sandwich(axes, score_variance(stretches, length), True, blocks, memories / blocks)


def with_the_prior(found: Sandwich, supplied: np.ndarray) -> Sandwich:
    """Along the mode's axes the posterior's precision is one. What the likelihood has not
    ``supplied`` comes from the prior, and is not stretched."""
    rest = _spectral_map(np.eye(len(supplied)) - supplied, 0, 1)
    return found._replace(variance=found.variance + rest)


def estimate(observations: Observations, plan: Plan) -> Steps[Sandwich]:
    mode = plan.modes[0]
    at_mode = plan.scores or (yield from scores.at_mode(observations, plan.space, mode))
    process = plan.space.process(mode.position)
    found = from_scores(at_mode.stretches, mode.axes, observations.span, process)
    if not found.estimated:
        return found
    likelihood = functools.partial(log_likelihoods, plan.smooth)
    level = (yield from likelihood(mode.position[None]))[0]
    slopes = yield from newton.derivatives_at(
        likelihood, mode.position, level, scores.STEP * mode.axes.T
    )
    return found if slopes is None else with_the_prior(found, mode.axes.T @ slopes[1] @ mode.axes)
