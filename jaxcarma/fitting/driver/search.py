"""The modes of a driven model, on a filter that is fine enough and forgets soon enough."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcarma.fitting import modes
from jaxcarma.fitting.driver import bias, maximising, starts
from jaxcarma.fitting.driver.maximising import Optimum
from jaxcarma.fitting.driver.sweeps import Sweep
from jaxcarma.fitting.methods import accuracy, kalman_subsampled, sizing
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.mixture import rules
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.chains import Draws
from jaxcarma.sampling.newton import Mode, distinct

_SHORTEST_OVERLAP, _MARGIN = 32, 4
_FEWEST_BLOCKS = 10
_SHORTEST_GROUP, _FEWEST_GROUPS = 128, 20
_MOST_UPDATES = {True: 50_000_000, False: 4_000_000}
"""In one pass of a refined filter: if the chains are likely to subsample it, and if not."""
_MISSED = 2.0
SURE = 3.0
"""Standard errors beyond which a bias is not chance."""


class Found(NamedTuple):
    sweep: Sweep
    optimum: Optimum
    modes: list[Mode]
    overlap: int | None
    """The least with which short blocks are accurate; None if that is unknown or too long."""
    bias: bias.Bias | None = None


def overlap_error(sweep: Sweep, length: int, overlap: int, positions: np.ndarray) -> Steps[float]:
    """Of such blocks, against longer ones with a longer overlap."""
    longer = dataclasses.replace(sweep, overlap=max(sweep.overlap, _MARGIN * overlap))
    shorter = dataclasses.replace(sweep, length=length, overlap=overlap)
    reference = yield from longer.log_densities(positions)
    return accuracy.spread_of_error((yield from shorter.log_densities(positions)), reference)


def _group_length(n: int, overlap: int) -> int:
    return max(kalman_subsampled.block_length(n, _SHORTEST_GROUP, _FEWEST_GROUPS), overlap)


def _least_overlap(sweep: Sweep, mode: Mode, rng: np.random.Generator) -> Steps[int | None]:
    steps = sizing.test_points([mode], rng)[-2:] / 2
    positions, overlap = mode.position + np.concatenate([steps, -steps]), _SHORTEST_OVERLAP
    while overlap <= sweep.n // _FEWEST_BLOCKS:
        length = _group_length(sweep.n, overlap)
        if (yield from overlap_error(sweep, length, overlap, positions)) <= accuracy.TOLERANCE / 2:
            return overlap
        overlap *= 2
    return None


def rough_modes(
    sweep: Sweep, positions: np.ndarray, cut: bool, key: Key
) -> Steps[tuple[Sweep, list[Mode], int | None]]:
    """The sweep's overlap is raised if it proves too short. ``cut`` asks for the least overlap
    even if the sweep has no blocks."""
    rough, overlap = (yield from maximising.maximise(sweep, positions)), None
    if cut or sweep.in_blocks():
        overlap = yield from _least_overlap(sweep, rough[0], key.generator())
        if (safe := _MARGIN * (overlap or sweep.n)) > sweep.overlap:
            sweep = dataclasses.replace(sweep, overlap=safe)
            rough = yield from maximising.ascend(sweep, modes.positions_of(rough))
    return sweep, rough, overlap


def first_guesses(gaussian: starts.Gaussian, settings: Settings, key: Key) -> Steps[tuple]:
    sweep = starts.sweep_for(gaussian.search, settings)
    return sweep, (
        yield from starts.starts(gaussian, maximising.first_part(sweep), key.generator())
    )


def at_modes(sweep: Sweep, positions: np.ndarray, settings: Settings, key: Key) -> Steps[Found]:
    cut = settings.method == "kalman-subsample"
    sweep, rough, overlap = yield from rough_modes(sweep, positions, cut, key)
    group = _group_length(sweep.n, overlap or 0)
    group = math.ceil(sweep.n / settings.groups) if settings.groups else group
    optima = []
    for mode in modes.worth_sampling(rough):
        optima.append((yield from maximising.optimum_near(sweep, mode, group)))
    best = modes.worth_sampling(distinct([one.mode for one in optima]))
    return Found(sweep, next(one for one in optima if one.mode is best[0]), best, overlap)


def above_the_mode(found: Found, draws: Draws) -> Steps[tuple[np.ndarray, float] | None]:
    """The best draw and its gain in log-density, if that shows that the search missed a mode."""
    mode, levels = found.modes[0], draws.stats["lp"]
    if not levels.max() > mode.log_density + _MISSED:
        return None
    best = draws.positions[np.unravel_index(levels.argmax(), levels.shape)]
    own, at_mode = yield from found.sweep.log_densities(np.array([best, mode.position]))
    return (best, float(own - at_mode)) if own > at_mode + _MISSED else None


def find(
    gaussian: starts.Gaussian,
    settings: Settings,
    key: Key,
    progress: Progress,
    known: Sequence[np.ndarray] = (),
) -> Steps[Found]:
    """The filter is refined for as long as it shows a bias, and a finer one is affordable.
    ``known`` are further starting points."""
    sweep, positions = yield from first_guesses(gaussian, settings, key.child("starts"))
    positions = np.vstack([positions, *known])
    tried: list[tuple[float, Found]] = []
    for level, rule in enumerate(rules.rules_for(settings.driver, sweep.space.order)):
        if tried and rule.work * sweep.n > _MOST_UPDATES[bool(tried[-1][1].overlap)]:
            break
        progress("Refining the filter" if level else "Finding the mode", 0, 0)
        sweep = dataclasses.replace(sweep, refinement=level)
        found = yield from at_modes(sweep, positions, settings, key.child("modes", level))
        sweep, positions = found.sweep, modes.positions_of(found.modes)
        if settings.driver == "brownian":
            return found
        progress("Checking the filter", 0, 0)
        # Every level sees the same random numbers, so that their biases can be compared.
        measured = yield from bias.measure(sweep, found.modes[0], key.child("bias").generator())
        if not (shifts := measured.beyond(SURE)):
            return found._replace(bias=measured)
        tried.append((max(map(abs, shifts.values())), found._replace(bias=measured)))
    return min(tried, key=lambda one: one[0])[1]
