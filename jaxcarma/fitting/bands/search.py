"""The search for several bands' modes, on a part of a long series first; and what starts from
them: a look beyond the range of lags, and the likelihood's maximum."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.fitting import modes
from jaxcarma.fitting.bands import starts
from jaxcarma.fitting.bands.maximising import (
    MAX_LOG_DENSITY_GAP,
    Maximiser,
    Start,
    distinct_lines,
    free_of,
    lines_of,
)
from jaxcarma.fitting.bands.preparation import Prepared
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.band_observations import BandObservations
from jaxcarma.parameters.bands import BandSpace
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import lines
from jaxcarma.sampling.target import Target, log_densities

_PART, _FEWEST_IN_PART = 4096, 100


def _representative_part(prepared: Prepared) -> BandObservations | None:
    """A stretch of a long series that holds enough of every band, and of every lag."""
    observations, lags, size = prepared.observations, prepared.extent.lags, _PART
    needed = np.minimum(np.bincount(observations.band), _FEWEST_IN_PART)
    while 3 * size <= observations.n:
        firsts = np.linspace(0, observations.n - size, 64).astype(int)
        counts = [
            np.bincount(observations.band[k : k + size], minlength=len(needed)) for k in firsts
        ]
        shares = (counts / needed).min(axis=1)
        part = observations.take(firsts[shares.argmax()] + np.arange(size))
        if shares.max() >= 1 and np.ptp(part.times) > 4 * max(map(abs, lags or [0])):
            return part
        size *= 2
    return None


def find_modes(
    prepared: Prepared, space: BandSpace, settings: Settings, key: Key
) -> Steps[modes.Found]:
    """On a long series the peaks are compared on a part, and the best are followed on the whole."""
    own, space = yield from starts.alone(prepared, space, settings, key.child("alone"))
    every, rng = lines_of(prepared, space), key.generator()

    def search_of(observations: BandObservations) -> Maximiser:
        return Maximiser(
            prepared, observations, Target(space, observations.gaussian, None, every), rng
        )

    whole, part = search_of(prepared.observations), _representative_part(prepared)
    known = yield from (whole if part is None else search_of(part)).run(own)
    if part is not None and known:
        rivals = [
            x for x in known if x[0].log_density > known[0][0].log_density - MAX_LOG_DENSITY_GAP
        ]
        free, share = np.ix_(*[free_of(space)] * 2), math.sqrt(part.n / prepared.observations.n)
        begun = [Start(mode.position, widths, share * mode.axes[free]) for mode, widths in rivals]
        undecided = yield from search_of(part).other_peaks(*known[0])
        known = yield from whole.maximise_each(begun, [], len(begun))
        # Weakly related bands show their lags and signs only in the whole series.
        known = (yield from whole.improved(known)) if undecided else known
        # The part can miss a basin, so the roots from each band's own fit are tried on the whole.
        for b, roots in own.items() if known else ():
            (mode, widths), slot = known[0], 0 if space.shared else b
            others = starts.with_roots(space, mode.position, [slot], roots[:4])
            if len(others) and (yield from whole.evaluate(others)).max() > mode.log_density:
                known = yield from whole.maximise_each([Start(x, widths) for x in others], known, 1)
    if not known:
        raise InputError(
            "The posterior density was zero at every starting point. Check the prior's support; "
            "with the default prior, try a lower order, or noise=True."
        )
    used = tuple(line for _, line in distinct_lines(prepared, whole.target))
    target = dataclasses.replace(whole.target, lines=used)
    return modes.Found(target, modes.worth_sampling([mode for mode, _ in known]))


def beyond_the_range(
    prepared: Prepared, found: modes.Found, key: Key
) -> Steps[dict[int, tuple[float, float]]]:
    """For each band, its best lag in the user's units on a range twice as wide, and what that gains
    in the log-density. A range that misses the true lag often holds a false peak, well inside."""
    space: Any = found.target.space
    if not prepared.observations.lagged:
        return {}
    block, (low, high) = space["lag"], (space["lag"].low, space["lag"].high)
    wider = dataclasses.replace(block, low=1.5 * low - high / 2, high=1.5 * high - low / 2)
    wide = dataclasses.replace(
        space, blocks=tuple(wider if x is block else x for x in space.blocks)
    )
    origin = np.where(free_of(space), best := found.modes[0].position, best / 2 + 0.25)
    likelihood = (_representative_part(prepared) or prepared.observations).gaussian
    target = Target(wide, likelihood, None, every := lines_of(prepared, wide))
    evaluate, rng, each = functools.partial(log_densities, target), key.generator(), {}
    for b in set(range(len(every))) - {prepared.extent.reference}:
        points, logs = yield from lines.scan(evaluate, every[b], origin, rng)
        lag = (wider.low + points[logs.argmax()] % 1 * 2 * (high - low)) * space.units.delta
        each[b] = float(lag), float(logs.max() - logs[np.abs(points % 1 - 0.5) <= 0.25].max())
    return each


def maximum(prepared: Prepared, found: modes.Found, key: Key) -> Steps[float]:
    """Of the likelihood alone, over every parameter and coefficient, from the posterior's modes."""
    space, observations = found.target.space.flat(), prepared.observations  # type: ignore[attr-defined]
    likelihood = dataclasses.replace(observations.gaussian, profiled=1.0)
    target = Target(space, likelihood, None, lines_of(prepared, space))
    search, moves = Maximiser(prepared, observations, target, key.generator(), 0.002), space.lags()
    begun = [
        Start(mode.position, np.linalg.norm(moves @ mode.axes, axis=1) / moves.sum(axis=1).clip(1))
        for mode in found.modes
    ]
    known = yield from search.maximise_each(begun, [], 3)
    scales = prepared.extent.units.scale[observations.band]
    return (known[0][0].log_density if known else -math.inf) - float(np.log(scales).sum())
