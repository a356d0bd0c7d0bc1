"""The last steps to a mode, and the Laplace approximation there, from values of the density alone.

Differences along the posterior's own axes are accurate, and cost a few batched evaluations.
Compiling the Hessian of a Kalman filter or of the exact likelihood would take far longer.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcarma.runtime.stepping import Steps

LogDensities = Callable[[np.ndarray], Steps[np.ndarray]]

_STEP_IN_SDS, _LONGEST_DIFFERENCE = 0.1, 3e-3
_LEAST_CURVATURE = 0.25
"""On a flat ridge the Laplace approximation is given a standard deviation of 2."""
_LONGEST_MOVE = 3.0
_MOST_ITERATIONS, _MOST_FOLLOWED = 80, 12
_MAX_LOG_DENSITY_GAP = 20.0
_STRETCHES = np.array([1, 2, 4, 0.5, 0.2, 0.05, 0.005, *[1] * 9])
_BENDS = np.linspace(0, 1, 9)
_pairs = functools.cache(functools.partial(np.triu_indices, k=1))


class Mode(NamedTuple):
    position: Float[np.ndarray, " axis"]
    log_density: float
    axes: Float[np.ndarray, "axis axis"]
    """Columns one standard deviation long: the covariance is axes axes'."""

    @property
    def log_mass(self) -> float:
        return self.log_density + float(np.linalg.slogdet(self.axes)[1])

    def distance(self, position: np.ndarray) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.axes, position - self.position)))

    def draws(self, rng: np.random.Generator, count: int, inflation: float = 1.0) -> np.ndarray:
        return (
            self.position + inflation * rng.standard_normal((count, len(self.axes))) @ self.axes.T
        )


def rivals(modes: Sequence[Mode]) -> list[Mode]:
    """The modes that hold at least a twentieth as much as the largest."""
    largest = max(mode.log_mass for mode in modes)
    return [mode for mode in modes if mode.log_mass >= largest - np.log(20)]


def distinct(modes: Sequence[Mode]) -> list[Mode]:
    """Highest first, without any that lies within a higher one."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda one: -one.log_density):
        if all(other.distance(mode.position) > 2 for other in kept):
            kept.append(mode)
    return kept


def nearest_mode(modes: Sequence[Mode], positions: np.ndarray) -> np.ndarray:
    """For each position, the mode whose heavy-tailed approximation is highest there."""
    white = [np.linalg.solve(mode.axes, (positions - mode.position).T) for mode in modes]
    falls = [np.log1p((x**2).sum(axis=0) / 10) * (10 + len(x)) / 2 for x in white]
    return np.argmax([mode.log_density - x for mode, x in zip(modes, falls, strict=True)], axis=0)


def derivatives_at(
    evaluate: LogDensities, position: np.ndarray, log_density: Any, steps: np.ndarray
) -> Steps[tuple[np.ndarray, np.ndarray] | None]:
    """The gradient and minus the Hessian, from central differences along the rows of ``steps``.
    If there are several values at each position, the results have a first axis over them."""
    d = len(position)
    i, j = _pairs(d)
    moves = np.concatenate([steps, steps[i] + steps[j]])
    values = yield from evaluate(position + np.concatenate([moves, -moves]))
    if not np.isfinite(changes := values - log_density).all():
        return None
    up, down = np.split(changes.T, 2, axis=-1)
    second = -(up + down)
    curvature = second[..., :d, None] * np.eye(d)
    mixed = (second[..., d:] - second[..., i] - second[..., j]) / 2
    curvature[..., i, j] = curvature[..., j, i] = mixed
    inverse = np.linalg.inv(steps)
    return (up - down)[..., :d] @ inverse.T / 2, inverse @ curvature @ inverse.T


def _moves(gradient: np.ndarray, curvatures: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Newton steps of several lengths, and others bent ever more towards the gradient."""
    damping = np.concatenate([np.zeros(7), 1e-2 * (1000 * curvatures.max() + 100) ** _BENDS])
    moves = (gradient @ directions / (curvatures + 1e-4 + damping[:, None])) @ directions.T
    longest = np.linalg.norm(moves, axis=1) / _LONGEST_MOVE
    return moves * (_STRETCHES / np.maximum(longest, 1))[:, None]


def _ascend(
    evaluate: LogDensities, position: np.ndarray, log_density: float, found: list[Mode]
) -> Steps[Mode | None]:
    """None if the ascent joins a mode already found, or cannot come near the best of them."""
    steps = 1e-3 * np.eye(len(position))
    mode = Mode(position, log_density, steps)
    for _ in range(_MOST_ITERATIONS):
        if any(
            other.distance(position) < 1 and log_density <= other.log_density for other in found
        ):
            return None
        derivatives = yield from derivatives_at(evaluate, position, log_density, steps)
        if derivatives is None:
            steps = steps / 8
            continue
        values, directions = np.linalg.eigh(derivatives[1])
        trials = position + _moves(derivatives[0], np.abs(values), directions)
        reached = yield from evaluate(trials)
        gain = max(reached.max() - log_density, 0.0)
        if gain > 0:
            position, log_density = trials[reached.argmax()], float(reached.max())
        sds = np.maximum(np.abs(values), _LEAST_CURVATURE) ** -0.5
        mode = Mode(position, log_density, directions * sds)
        well_scaled = np.linalg.norm(steps @ directions / sds, axis=1).max() < 4 * _STEP_IN_SDS
        steps = (directions * np.minimum(_STEP_IN_SDS * sds, _LONGEST_DIFFERENCE)).T
        if well_scaled and gain < 2e-4:
            break
        if (
            well_scaled
            and found
            and log_density + 20 * gain < found[0].log_density - _MAX_LOG_DENSITY_GAP
        ):
            return None
    return mode


def follow(evaluate: LogDensities, guess: Mode) -> Steps[Mode | None]:
    """The mode near a guess whose axes are roughly right, such as one from a part of the data; or
    None. BFGS leads there, so that the costly curvature is taken only once."""
    position, d = guess.position, len(guess.position)
    steps, inverse, last = _STEP_IN_SDS * guess.axes.T, np.eye(d), None
    for _ in range(_MOST_FOLLOWED):
        values = yield from evaluate(position + np.concatenate([steps, -steps, np.zeros((1, d))]))
        if not np.isfinite(values).all():
            return None
        slope = (values[:d] - values[d:-1]) / (2 * _STEP_IN_SDS)
        if last is not None and (curved := (last[1] - slope) @ last[0]) > 0:
            turn = np.eye(d) - np.outer(last[0], last[1] - slope) / curved
            inverse = turn @ inverse @ turn.T + np.outer(last[0], last[0]) / curved
        if slope @ inverse @ slope < 0.02:
            break
        position, last = position + guess.axes @ inverse @ slope, (inverse @ slope, slope)
    else:
        return None
    if (found := (yield from derivatives_at(evaluate, position, values[-1], steps))) is None:
        return None
    curvatures, directions = np.linalg.eigh(found[1])
    axes = directions * np.maximum(curvatures, _LEAST_CURVATURE) ** -0.5
    white = found[0] @ axes
    if curvatures.min() <= 0 or white @ white > 0.1:
        return None
    return Mode(position + axes @ white, values[-1] + white @ white / 2, axes)


def refine(
    evaluate: LogDensities, starts: np.ndarray, most: int, known: Sequence[Mode] = ()
) -> Steps[list[Mode]]:
    """The distinct modes, highest first: ``known``, and those above the ``most`` best starts."""
    initial, found = (yield from evaluate(starts)), list(known)
    for row in np.argsort(-initial)[:most]:
        if np.isfinite(initial[row]) and (
            mode := (yield from _ascend(evaluate, starts[row], initial[row], found))
        ):
            found = sorted([*found, mode], key=lambda one: -one.log_density)
    return distinct(found)
