"""Sizing the difference estimator so that the chain cannot stick.

A few frequencies can carry nearly all of the control variates' error. A small sample rarely
sees them, so its own variance estimate looks fine. Everything here is therefore judged over all
the frequencies, and the worst are summed in full at every step.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcarma.checks import whole_number
from jaxcarma.fitting.methods.spectral import frequency_terms
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.spectral.frequency_sum import Ordinates, WhittleInRows
from jaxcarma.likelihood.spectral.grouping import Groups, interleave
from jaxcarma.runtime.arrays import pad, padded_size
from jaxcarma.sampling.newton import Mode

PAPER_GROUPS = 1000
PADDED_GROUPS = 2048
CHUNK = 10
LARGEST_SAMPLE = 40
_LONGEST_GROUP = 64
_AIMED_VARIANCE = 0.25
"""Of the estimator, far out in the posterior."""
_NUDGE = 0.01


class Size(NamedTuple):
    """In groups."""

    always: int
    sampled: int


def group_shape(frequencies: int, settings: Settings) -> tuple[int, int]:
    """The number of groups, and the length that each is padded to."""
    if settings.groups is None and settings.subsample_size is None:
        # It depends on the padded size alone, so that nearby lengths share their programs.
        length = min(padded_size(frequencies, PADDED_GROUPS) // PADDED_GROUPS, _LONGEST_GROUP)
        return math.ceil(frequencies / length), length
    groups = min(PAPER_GROUPS, frequencies)
    if settings.groups is not None:
        groups = whole_number("groups", settings.groups, 2, frequencies)
    length = math.ceil(frequencies / groups)
    return groups, length if length < 25 else padded_size(length, 25, fine=True)


@dataclasses.dataclass(frozen=True)
class Design:
    """Which frequencies go where, before any control variate is built."""

    likelihood: WhittleInRows
    groups: int
    length: int
    size: Size
    ranking: Int[np.ndarray, " frequency"] | None
    """The worst first; None if the size was given, and then no group is summed in full."""
    steps: Float[np.ndarray, "point axis"]
    """From the mode to the points at which it was sized."""

    @property
    def share(self) -> float:
        """Of the frequencies, evaluated at each step."""
        return min(sum(self.size) / self.groups, 1.0)

    def grouped(self, ordinates: Ordinates) -> Groups:
        return interleave(ordinates, self.groups, self.ranking, self.size.always, self.length)


def test_points(modes: list[Mode], rng: np.random.Generator) -> Float[np.ndarray, "point axis"]:
    """Steps from the first mode to the posterior's edge, along its axes and between them."""
    d = len(modes[0].axes)
    directions = np.concatenate([np.eye(d), rng.standard_normal((3, d))])
    directions *= (math.sqrt(d) + 2) / np.linalg.norm(directions, axis=1, keepdims=True)
    others = [mode.position - modes[0].position for mode in modes[1:]]
    return np.array([*(directions @ modes[0].axes.T), *others])


def _errors(
    space: Any, likelihood: WhittleInRows, centre: np.ndarray, steps: np.ndarray
) -> Iterator[np.ndarray]:
    """For each step, forwards or backwards, every frequency's departure from its expansion."""
    level = frequency_terms(space, likelihood, centre)
    for step in steps:
        ahead, behind, up, down = (
            frequency_terms(space, likelihood, centre + length * step) - level
            for length in (1, -1, _NUDGE, -_NUDGE)
        )
        linear, quadratic = (up - down) / (2 * _NUDGE), (up + down) / (2 * _NUDGE**2)
        both = [
            np.nan_to_num(x, nan=1e6).clip(-1e6, 1e6) for x in (ahead - linear, behind + linear)
        ]
        yield max((x - quadratic for x in both), key=lambda x: (x * x).sum()).astype(np.float32)


def cheapest(ranked: np.ndarray, groups: int, length: int) -> Size:
    """The fewest groups to evaluate that keep the variance small; all of them, at worst."""
    ranked = pad(ranked, groups * length)
    most = (groups - 1) // CHUNK * CHUNK
    best, always = Size(most, LARGEST_SAMPLE), 0
    while always <= most and always + CHUNK < sum(best):
        sums = ranked[:, always * length :].reshape(len(ranked), length, -1).sum(axis=1)
        needed = (groups - always) ** 2 * float(sums.var(axis=1).max()) / _AIMED_VARIANCE
        size = Size(always, CHUNK * max(math.ceil(needed / CHUNK), 1))
        if size.sampled <= LARGEST_SAMPLE and sum(size) < sum(best):
            best = size
        always += CHUNK * max(always // (2 * CHUNK), 1)
    return best


def design(
    space: Any, likelihood: WhittleInRows, centre: np.ndarray, steps: np.ndarray, settings: Settings
) -> Design:
    shape = group_shape(likelihood.count, settings)
    if settings.subsample_size is not None:
        return Design(likelihood, *shape, Size(0, settings.subsample_size), None, steps)
    errors = np.array(list(_errors(space, likelihood, centre, steps)))
    ranking = np.argsort(-np.abs(errors).max(axis=0))
    return Design(likelihood, *shape, cheapest(errors[:, ranking], *shape), ranking, steps)
