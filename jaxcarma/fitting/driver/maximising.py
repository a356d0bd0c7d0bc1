"""From starting points to the modes, by finite differences.

The outer products of the stretches' scores are nearly the curvature, so an ascent takes few steps.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.fitting.driver.sweeps import Sweep
from jaxcarma.likelihood.estimator import Taylor
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import newton
from jaxcarma.sampling.newton import Mode, distinct

_DIFFERENCE, _STEP_IN_SDS = 1e-6, 0.1
_LEAST_CURVATURE, _LONGEST_MOVE = 0.25, 2.0
_MOST_STEPS, _MOST_STRETCHES = 100, 1024
_SMALL_GAP, _TOLERANCE, _MAX_LOG_DENSITY_GAP = 5.0, 0.01, 15.0
"""In the log-density."""
_PARTS = (4096, 32_768)
_MOST_EXPANSIONS = 3


def _axes(curvature: np.ndarray) -> np.ndarray:
    values, directions = np.linalg.eigh(curvature)
    return directions / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))


class _Ascent:
    """A quasi-Newton ascent, whose steps shrink until they gain."""

    def __init__(self, start: np.ndarray, free: np.ndarray) -> None:
        self.position = self.trial = start
        self.free, self.log_density, self.expected_gain, self.step_size = (
            free,
            -math.inf,
            math.inf,
            1.0,
        )
        self.slope, self.curvature = np.zeros(len(start)), np.eye(len(start))

    def update(self, terms: np.ndarray) -> None:
        """``terms`` are at the trial point, and a little way from it along each coordinate."""
        if np.isfinite(terms).all() and terms[0].sum() > self.log_density:
            scores, moved = (terms[1:] - terms[0]) / _DIFFERENCE, self.trial - self.position
            slope_change = self.slope - scores.sum(axis=1)
            if self.expected_gain > _SMALL_GAP:
                centred = scores[:, :-1] - scores[:, :-1].mean(axis=1, keepdims=True)
                self.curvature = centred @ centred.T + _LEAST_CURVATURE * np.eye(len(moved))
            if slope_change @ moved > 0:
                before = self.curvature @ moved
                self.curvature += np.outer(slope_change, slope_change) / (slope_change @ moved)
                self.curvature -= np.outer(before, before) / (before @ moved)
            self.position, self.log_density, self.slope = (
                self.trial,
                terms[0].sum(),
                scores.sum(axis=1),
            )
            self.step_size = min(3 * self.step_size, 1.0)
        else:
            self.step_size /= 4
        move = np.linalg.lstsq(self.curvature, self.slope, rcond=None)[0]
        self.expected_gain = float(self.slope @ move) / 2
        longest = np.abs(move[~self.free]).max() / _LONGEST_MOVE
        self.trial = self.position + self.step_size * move / max(longest, 1)

    def goes_on(self, best: float) -> bool:
        may_matter = self.log_density + 10 * self.expected_gain > best - _MAX_LOG_DENSITY_GAP
        return may_matter and self.expected_gain > _TOLERANCE and self.step_size > 1e-4


def ascend(sweep: Sweep, starts: np.ndarray) -> Steps[list[Mode]]:
    """All the ascents share each pass over the series."""
    free = sweep.space.mask(lambda block: block.name == "coefficients")
    every = active = [_Ascent(start, free) for start in starts]
    d, stretch = len(free), math.ceil(sweep.n / _MOST_STRETCHES)
    for _ in range(_MOST_STEPS):
        points = np.array([one.trial + _DIFFERENCE * np.eye(d + 1, d, -1) for one in active])
        terms = yield from sweep.terms(points.reshape(-1, d), stretch)
        for one, own in zip(active, terms.reshape(len(active), d + 1, -1), strict=True):
            one.update(own)
        best = max(one.log_density for one in every)
        if not (active := [one for one in active if one.goes_on(best)]):
            break
    reached = [Mode(one.position, one.log_density, _axes(one.curvature)) for one in every]
    return distinct([mode for mode in reached if mode.log_density >= best - _MAX_LOG_DENSITY_GAP])


def first_part(sweep: Sweep) -> Sweep:
    return dataclasses.replace(sweep, n=_PARTS[0]) if sweep.n > 3 * _PARTS[0] else sweep


def maximise(sweep: Sweep, starts: np.ndarray) -> Steps[list[Mode]]:
    """Rough modes, highest first. On a long series the starts compete on a part of it."""
    for n in [*(n for n in _PARTS if 3 * n < sweep.n), sweep.n]:
        modes = yield from ascend(dataclasses.replace(sweep, n=n), starts)
        starts = np.array([mode.position for mode in modes])
    return modes


class Optimum(NamedTuple):
    mode: Mode
    centre: np.ndarray
    """A point near the mode."""
    group: int
    expansions: Taylor | None
    """About that point, of each ``group`` rows in turn."""


def optimum_near(sweep: Sweep, rough: Mode, group: int) -> Steps[Optimum]:
    """With the true curvature. The same pass gives the subsampler its control variates."""
    evaluate, mode = functools.partial(sweep.terms, stretch=group), rough
    for _ in range(_MOST_EXPANSIONS):
        centre, steps = mode.position, _STEP_IN_SDS * mode.axes.T
        level = (yield from evaluate(centre[None]))[0]
        found = yield from newton.derivatives_at(evaluate, centre, level, steps)
        if found is None or level.sum() < rough.log_density - _SMALL_GAP:
            break
        slope, curvature = (x.sum(axis=0) for x in found)
        white = slope @ (axes := _axes(curvature))
        mode = Mode(centre + axes @ white, level.sum() + white @ white / 2, axes)
        if white @ white < 0.25:
            return Optimum(mode, centre, group, Taylor(level[:-1], found[0][:-1], -found[1][:-1]))
    careful = yield from newton.refine(sweep.log_densities, rough.position[None], 1)
    return Optimum((careful or [rough])[0], rough.position, group, None)
