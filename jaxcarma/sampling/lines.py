"""Lines through the coordinates, along which a density has many peaks: scans, and proposals.

A point on a line is a number from 0 to 2. Its fraction is the value of one coordinate, which others
may follow. From 1 on, some further coordinates have the opposite sign.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.newton import LogDensities

CELLS = 512
"""Of a proposal. Each is equally likely, and uniform within."""
_FOLLOWED, _ZOOMS, _ADDED = 8, 8, 8
RESOLVED, _FAR_BELOW, _PROMINENCE = 0.5, 25.0, 2.0
"""In the log-density."""
_INSIDE = 1e-9


class Line(NamedTuple):
    """Leading axes make several lines."""

    direction: Float[AnyArray, " axis"]
    """Ones at the coordinates that move together. If there are none, only the sign changes."""
    anchor: Float[AnyArray, " axis"]
    """One at the one that a point gives."""
    flips: Float[AnyArray, " axis"]
    """Ones at the coordinates that change sign together."""
    signed: Float[AnyArray, " axis"]
    """One at the one whose sign a point gives."""
    steps: AnyArray
    """How many even steps a scan needs in order to land on every peak."""

    def point_of(self, position: Float[AnyArray, "*batch axis"]) -> AnyArray:
        return (position * self.anchor).sum(axis=-1) + ((position * self.signed).sum(axis=-1) < 0)

    def position_at(self, points: AnyArray, origin: Float[AnyArray, " axis"]) -> AnyArray:
        """On the line through ``origin``."""
        flipped = (points >= 1) != ((origin * self.signed).sum() < 0)
        shift = points % 1 - (origin * self.anchor).sum()
        return (
            origin * (1 - 2 * flipped[..., None] * self.flips) + shift[..., None] * self.direction
        )


class Peak(NamedTuple):
    point: float
    log_density: float
    sd: float
    """That of a normal density with its height and its mass."""

    @property
    def log_mass(self) -> float:
        return self.log_density + math.log(self.sd)


class Profile(NamedTuple):
    """The log-density along a line, at points in order."""

    points: np.ndarray
    logs: np.ndarray

    def masses(self, power: float = 1.0) -> np.ndarray:
        """Between neighbouring points, for the density over its highest value to this power."""
        heights = np.exp(power * (self.logs - self.logs.max()))
        return np.diff(self.points) * (heights[1:] + heights[:-1]) / 2

    def maxima(self) -> np.ndarray:
        """The rows of the local maxima, highest first."""
        padded = np.pad(self.logs, 1, constant_values=-np.inf)
        rows = np.flatnonzero((self.logs >= padded[:-2]) & (self.logs > padded[2:]))
        return rows[np.argsort(-self.logs[rows])]

    def peaks(self) -> list[Peak]:
        """Those that a valley or a change of sign sets apart, the heaviest first."""
        peaks = []
        for own in (self.points < 1, self.points >= 1):
            half = Profile(self.points[own], self.logs[own])
            rows: list[int] = []
            for row in half.maxima()[: 8 * _FOLLOWED].tolist():
                valleys = [half.logs[min(row, k) : max(row, k)].min() for k in rows]
                rows += [row] * bool(max(valleys, default=-np.inf) < half.logs[row] - _PROMINENCE)
            rows.sort()
            cuts = [a + int(half.logs[a:b].argmin()) for a, b in zip(rows, rows[1:], strict=False)]
            for row, first, last in zip(rows, [0, *cuts], [*cuts, len(half.logs)], strict=False):
                mass = Profile(*(x[first : last + 1] for x in half)).masses().sum()
                sd = mass / math.sqrt(2 * math.pi) if mass else 1.0
                peaks.append(Peak(float(half.points[row]), float(half.logs[row]), sd))
        return sorted(peaks, key=lambda peak: -peak.log_mass)


def _finer(profile: Profile, resolution: float) -> np.ndarray:
    """New points, round the peaks that are too narrow for the points so far."""
    points, logs, added = *profile, [np.zeros(0)]
    for row in profile.maxima()[:_FOLLOWED]:
        side = np.flatnonzero((points >= 1) == (points[row] >= 1))
        near = [max(row - 1, side[0]), min(row + 1, side[-1])]
        fall = logs[row] - logs[near][np.isfinite(logs[near])].min(initial=logs[row])
        if fall > resolution and logs[row] + fall > logs.max() - _FAR_BELOW:
            added.append(np.linspace(*points[near], _ADDED + 2)[1:-1])  # type: ignore[call-overload]
    return np.setdiff1d(np.concatenate(added), points)


def scan(
    evaluate: LogDensities,
    line: Line,
    origin: np.ndarray,
    rng: np.random.Generator,
    points: np.ndarray | None = None,
    resolution: float = RESOLVED,
) -> Steps[Profile]:
    """Over the whole line, or at these points; and then ever more closely round the peaks,
    until the log-density falls by less than ``resolution`` to their neighbours."""
    if not line.direction.any():
        points = np.array([0.5, 1.5])
        return Profile(points, (yield from evaluate(line.position_at(points, origin))))
    if points is None:
        # Even points could all fall where the bands' times coincide.
        grid = (np.arange(line.steps) + rng.uniform(0.2, 0.8, line.steps)) / line.steps
        grid = np.concatenate([[_INSIDE, 1 - _INSIDE], grid])
        points = np.concatenate([grid, 1 + grid, [line.point_of(origin)]])
    profile = Profile(np.zeros(0), np.zeros(0))
    for _ in range(_ZOOMS):
        logs = np.append(profile.logs, (yield from evaluate(line.position_at(points, origin))))
        every, rows = np.unique(np.append(profile.points, points), return_index=True)
        if not len(points := _finer(profile := Profile(every, logs[rows]), resolution)):
            break
    return profile


def _cumulative(points: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return points, np.append(0, np.cumsum(masses)) / masses.sum()


def edges(profiles: Sequence[Profile], drawn: np.ndarray) -> Float[np.ndarray, " edge"]:
    """The cells of a proposal that mixes the whole line, these profiles, and points of draws.

    The profiles are flattened, because the other coordinates will differ from theirs.
    """
    usable = [one for one in profiles if np.isfinite(one.logs).any() and one.masses(0.5).any()]
    parts = [(0.15, (np.array([0.0, 2.0]), np.array([0.0, 1.0])))]
    parts += [(0.4 / len(usable), _cumulative(one.points, one.masses(0.5))) for one in usable]
    if len(distinct := np.unique(drawn)) >= 16:
        marks = np.quantile(distinct, np.linspace(0, 1, min(len(distinct) // 8, 64) + 1))
        parts.append((0.45, _cumulative(marks, np.ones(len(marks) - 1))))
    knots = np.unique(np.concatenate([points for _, (points, _) in parts]))
    total = sum(weight * np.interp(knots, *part) for weight, part in parts)
    return np.interp(np.linspace(0, total[-1], CELLS + 1), total, knots)  # type: ignore[index]


def points_from(cell_edges: AnyArray, uniforms: AnyArray) -> AnyArray:
    """Draws from a proposal."""
    cell, within = jnp.divmod(uniforms * CELLS, 1)
    cell = cell.astype(int)
    return cell_edges[cell] + within * (cell_edges[cell + 1] - cell_edges[cell])


def log_density_of(cell_edges: AnyArray, points: AnyArray) -> AnyArray:
    """A proposal's, up to a constant."""
    cell = (points[..., None] >= cell_edges[1:-1]).sum(axis=-1)
    return -jnp.log(cell_edges[cell + 1] - cell_edges[cell])
