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
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import newton, proposal
from jaxcarma.sampling.target import log_likelihoods

FEWEST_BLOCKS, MOST_BLOCKS = 30, 400
_MEMORIES_PER_BLOCK = 10
_NARROWEST = 0.25


class Sandwich(NamedTuple):
    stretch: np.ndarray
    estimated: bool
    """False if the scores were not finite; nothing is stretched then."""
    blocks: float = FEWEST_BLOCKS
    memories_per_block: float = 0.0

    def apply(self, positions: np.ndarray) -> np.ndarray:
        centre = np.median(positions.reshape(-1, positions.shape[-1]), axis=0)
        return centre + (positions - centre) @ self.stretch.T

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


def estimate(observations: Observations, plan: Plan, positions: np.ndarray) -> Steps[Sandwich]:
    mode, d = plan.modes[0], len(plan.modes[0].position)
    stretches = (
        plan.scores or (yield from scores.at_mode(observations, plan.space, mode))
    ).stretches
    if not np.isfinite(stretches).all():
        return Sandwich(np.eye(d), estimated=False)
    model = plan.space.process(mode.position)
    rates = np.append(polynomials.roots(model.alpha), 1 / polynomials.roots(model.beta)).real
    memories = observations.span * min(-rates.max(), 1.0)
    blocks = np.clip(memories / _MEMORIES_PER_BLOCK, FEWEST_BLOCKS, MOST_BLOCKS)
    length = max(round(len(stretches) / blocks), 1)

    # Along the mode's axes the posterior's precision is one. What the likelihood does not supply
    # comes from the prior, and is not stretched.
    likelihood = functools.partial(log_likelihoods, plan.smooth)
    level = (yield from likelihood(mode.position[None]))[0]
    slopes = yield from newton.derivatives_at(
        likelihood, mode.position, level, scores.STEP * mode.axes.T
    )
    supplied = np.eye(d) if slopes is None else mode.axes.T @ slopes[1] @ mode.axes
    variance = score_variance(stretches, length)
    variance += _spectral_map(np.eye(d) - supplied, 0, 1)
    # The change in covariance is added to the draws' own. On a curved ridge theirs is far wider
    # than the mode's, and a stretch along the mode's axes would throw them off it.
    flat = positions.reshape(-1, d)
    frame = proposal.spread(flat, len(flat), mode.axes)
    relative = np.linalg.solve(frame, mode.axes)
    wanted = np.eye(d) + relative @ (variance - np.eye(d)) @ relative.T
    stretch = frame @ _spectral_map(wanted, _NARROWEST**2, np.inf, 0.5) @ np.linalg.inv(frame)
    blocks = len(stretches) / length
    return Sandwich(stretch, True, blocks, memories / blocks)
