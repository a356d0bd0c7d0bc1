"""From starting roots to the modes of several bands' posterior, on one set of values.

The bands are placed one at a time, each by a scan over its whole range of lags and both signs.
Newton's method then moves the other parameters. It cannot move a lag: the likelihood has a kink
wherever two times cross, so its curvature there says nothing of a peak's width.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.data import lags
from jaxcarma.fitting.bands import starts
from jaxcarma.fitting.bands.preparation import Prepared
from jaxcarma.likelihood.band_observations import BandObservations
from jaxcarma.parameters.bands import BandSpace
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import lines, newton
from jaxcarma.sampling.lines import Line
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import Target, log_densities

_FEWEST_SCAN_STEPS, MOST_SCAN_STEPS = 128, 8192
MAX_LOG_DENSITY_GAP, _MAX_GAP_OF_THE_HIGHEST = 12.0, 40.0
"""Gaps below the best log-density. Any peak within the first is a candidate for an ascent; a
scan's four highest peaks are candidates within the second."""
_ASCENTS = 4000
"""The budget of ascents in a round, times the square of the number of parameters."""


class Start(NamedTuple):
    position: np.ndarray
    widths: np.ndarray
    """A rough standard deviation along each band's line."""
    axes: np.ndarray | None = None
    """Of the other coordinates, if they are roughly known."""


def lines_of(prepared: Prepared, space: BandSpace) -> tuple[Line, ...]:
    """One for each band."""
    extent, eye, steps = prepared.extent, np.eye(space.size), 1
    if len(extent.ranking) == 1:
        return ()
    if extent.lags:
        visits = [lags.between_visits(one.observed()[0]) for one in prepared.series.each]
        finest = np.maximum(extent.resolution, 0.1 * np.array(visits) / extent.units.delta).min()
        wanted = 2 * (extent.lags[1] - extent.lags[0]) / finest
        steps = int(np.clip(wanted, _FEWEST_SCAN_STEPS, MOST_SCAN_STEPS))
    best_other = next(b for b in extent.ranking if b != extent.reference)
    moves, signs, made = space.lags(), space.signs(), []
    for b, (direction, flips) in enumerate(zip(moves, signs, strict=True)):
        own = best_other if b == extent.reference else b
        signed = signs[own] if space.shared else flips
        made.append(Line(direction, moves[own], flips, eye[signed.argmax()], steps))
    return tuple(made)


def free_of(space: BandSpace) -> np.ndarray:
    """True at the coordinates that Newton's method moves."""
    return space.mask(lambda block: block.name != "lag")


def distinct_lines(prepared: Prepared, target: Target) -> list[tuple[int, Line]]:
    """Two bands have only one lag between them."""
    skipped = prepared.extent.reference if len(target.lines) == 2 else None
    return [(b, line) for b, line in enumerate(target.lines) if b != skipped]


def _ascend(target: Target, start: Start, free: np.ndarray, best: float) -> Steps[Mode | None]:
    """In the free coordinates, and the mode's axes are of those alone. None if it cannot come
    near the log-density ``best``."""

    def with_fixed(x: np.ndarray) -> np.ndarray:
        positions = np.tile(start.position, (len(x), 1))
        positions[:, free] = x
        return positions

    def evaluate(x: np.ndarray) -> Steps[np.ndarray]:
        return log_densities(target, with_fixed(x))

    mode, here = None, start.position[free]
    if start.axes is not None:
        mode = yield from newton.follow(evaluate, Mode(here, 0.0, start.axes))
    if mode is None:
        # A dummy mode, too distant to reach, stops the ascent early if it stays far below `best`.
        far = Mode(here + 1e6, best, np.eye(len(here)))
        found = yield from newton.refine(evaluate, here[None], 1, [far] * math.isfinite(best))
        mode = next((one for one in found if one is not far), None)
    return None if mode is None else mode._replace(position=with_fixed(mode.position[None])[0])


@dataclasses.dataclass(frozen=True)
class Maximiser:
    prepared: Prepared
    observations: BandObservations
    target: Target
    rng: np.random.Generator
    resolution: float = lines.RESOLVED
    """Of a lag's peak, in the log-density."""

    @property
    def space(self) -> BandSpace:
        return self.target.space  # type: ignore[return-value]

    @property
    def most(self) -> int:
        """The ascents in a round."""
        return int(np.clip(_ASCENTS // self.space.size**2, 2, 8))

    def evaluate(self, positions: np.ndarray) -> Steps[np.ndarray]:
        return log_densities(self.target, positions)

    def on_bands(self, bands: list[int]) -> Target:
        return dataclasses.replace(self.target, likelihood=self.observations.only(bands))

    def placed(self, position: np.ndarray) -> Steps[Start]:
        extent, widths = self.prepared.extent, np.full(len(self.prepared.each), 0.05)
        done = [extent.reference]
        for b in (b for b in extent.ranking if b != extent.reference):
            line, done = self.target.lines[b], [*done, b]
            evaluate = functools.partial(log_densities, self.on_bands(done))
            if peaks := (yield from lines.scan(evaluate, line, position, self.rng)).peaks():
                position, widths[b] = (
                    line.position_at(np.array(peaks[0].point), position),
                    peaks[0].sd,
                )
        return Start(position, widths)

    def _along_lags(self, start: Start) -> Steps[tuple[Start, float]]:
        """To the top of the peak that each lag is on."""
        position, widths, log_density = start.position, start.widths.copy(), -math.inf
        for b, line in distinct_lines(self.prepared, self.target):
            side, here = divmod(float(line.point_of(position)), 1)
            points = np.append(here + widths[b] * np.linspace(-3, 3, 14), here)
            points = side + np.unique(points.clip(1e-9, 1 - 1e-9))
            profile = yield from lines.scan(
                self.evaluate, line, position, self.rng, points, self.resolution
            )
            if peaks := profile.peaks():
                best = max(peaks, key=lambda peak: peak.log_density)
                position = line.position_at(np.array(best.point), position)
                widths[b], log_density = best.sd, best.log_density
        return start._replace(position=position, widths=widths), log_density

    def _with_lag_axes(self, mode: Mode, widths: np.ndarray, free: np.ndarray) -> Mode:
        axes = np.zeros((len(free), len(free)))
        axes[np.ix_(free, free)] = mode.axes
        if not free.all():
            each = distinct_lines(self.prepared, self.target)
            moves = np.array([widths[b] * line.direction[~free] for b, line in each])
            axes[np.ix_(~free, ~free)] = np.linalg.cholesky(moves.T @ moves)
        return mode._replace(axes=axes)

    def maximise(self, start: Start, best: float) -> Steps[tuple[Mode, np.ndarray] | None]:
        """``best`` is the highest log-density so far."""
        free = free_of(self.space)
        for _ in range(4):
            if (reached := (yield from _ascend(self.target, start, free, best))) is None:
                return None
            mode = reached
            if free.all():
                break
            start, log_density = yield from self._along_lags(
                Start(mode.position, start.widths, mode.axes)
            )
            gain, mode = (
                log_density - mode.log_density,
                Mode(start.position, log_density, mode.axes),
            )
            if gain < self.resolution / 10:
                break
        return self._with_lag_axes(mode, start.widths, free), start.widths

    def maximise_each(self, begun: list[Start], known: list, most: int) -> Steps[list]:
        """Distinct modes with their widths, highest first."""
        logs = yield from self.evaluate(np.array([start.position for start in begun]))
        for k in np.argsort(-logs)[:most]:
            best = known[0][0].log_density if known else -math.inf
            if any(mode.distance(begun[k].position) < 1 for mode, _ in known):
                continue
            if np.isfinite(logs[k]) and (new := (yield from self.maximise(begun[k], best))):
                ranked, known = sorted([*known, new], key=lambda x: -x[0].log_density), []
                for one in ranked:
                    known += [one] * all(x.distance(one[0].position) > 2 for x, _ in known)
        return known

    def other_peaks(self, mode: Mode, widths: np.ndarray) -> Steps[list[Start]]:
        """With one band at another lag, or of the other sign."""
        found = []
        for b, line in distinct_lines(self.prepared, self.target):
            profile = yield from lines.scan(self.evaluate, line, mode.position, self.rng)
            for rank, peak in enumerate(profile.peaks()):
                position = line.position_at(np.array(peak.point), mode.position)
                allowed = _MAX_GAP_OF_THE_HIGHEST if rank < 4 else MAX_LOG_DENSITY_GAP
                if peak.log_density > mode.log_density - allowed and mode.distance(position) > 2:
                    own = np.where(np.arange(len(widths)) == b, peak.sd, widths)
                    found.append(Start(position, own))
        return found

    def other_roots(self, origin: np.ndarray, own: dict[int, starts.Roots]) -> np.ndarray:
        """With one process's roots changed, or all of them alike."""
        space, every = self.space, list(own.values())
        parts = [starts.with_roots(space, origin, range(space.processes), x) for x in every]
        for slot in range(space.processes):
            roots = [starts.hops(self.prepared, space, origin, slot, self.rng)]
            roots += [own[slot]] if slot in own and not space.shared else []
            parts.append(starts.with_roots(space, origin, [slot], np.concatenate(roots)))
        return np.concatenate(parts)

    def first_positions(self, own: dict[int, starts.Roots]) -> Steps[np.ndarray]:
        space, lead = self.space, self.prepared.extent.ranking[0]
        plain, slots = starts.plain(self.prepared, space), range(space.processes)
        random = starts.with_roots(
            space, plain, slots, starts.scattered(self.prepared, space, self.rng)
        )
        if space.given:
            random = np.concatenate([random, space.into_support(random, self.rng)])
        logs = yield from log_densities(self.on_bands([lead]), random)
        best = random[np.argsort(-logs)[: min(space.order[0], 3)]]
        fitted = [starts.with_roots(space, best[0], slots, roots[:4]) for roots in own.values()]
        if own and not space.shared:
            each = best[0]
            for b, roots in own.items():
                each = [*starts.with_roots(space, each, [b], roots[:1]), each][0]
            fitted = [each[None], fitted[0]]
        return np.concatenate([*fitted, best])

    def run(self, own: dict[int, starts.Roots]) -> Steps[list]:
        begun = []
        for position in (yield from self.first_positions(own)):
            begun.append((yield from self.placed(position)))
        known = yield from self.maximise_each(begun, [], self.most)
        return (yield from self.improved(known, own if self.space.order[0] > 1 else None))

    def improved(self, known: list, own: dict[int, starts.Roots] | None = None) -> Steps[list]:
        """From the best mode to other peaks and, given the bands' ``own`` roots, to other roots."""
        for _ in range(4 if known else 0):
            mode, widths = known[0]
            if others := (yield from self.other_peaks(mode, widths)):
                known = yield from self.maximise_each(others, known, self.most)
            if own is not None:
                best, widths = known[0]
                others = [Start(x, widths) for x in self.other_roots(best.position, own)]
                known = yield from self.maximise_each(others, known, self.most)
            if known[0][0].log_density < mode.log_density + 0.1:
                break
        return known
