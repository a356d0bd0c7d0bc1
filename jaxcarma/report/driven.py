"""Predictions and paths under a fitted driver or a moving volatility."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcarma.checks import whole_number
from jaxcarma.likelihood.filtering.conditioning import Given
from jaxcarma.likelihood.mixture import forecasting, history, rules, smoothing
from jaxcarma.likelihood.mixture.nodes import lanes_of
from jaxcarma.runtime.keys import Key

MAX_STEPS = 50_000
_VALUES_DRAWN, _FEWEST_PATHS, _MOST_PATHS = 2**21, 400, 2**15
_ON_TIME = 1e-7


class Normals(NamedTuple):
    """At each time, a mixture of normal laws with equal weights."""

    means: Float[np.ndarray, "time component"]
    sds: Float[np.ndarray, "time component"]

    def quantile(self, level: float) -> np.ndarray:
        """By Newton's method within a bracket, on the side that keeps the digits."""
        from scipy.special import ndtr, ndtri

        if level > 0.5:
            return -Normals(-self.means, self.sds).quantile(1 - level)
        own = self.means + ndtri(level) * self.sds
        low, high, x = own.min(axis=1), own.max(axis=1), np.quantile(own, level, axis=1)
        going, close = np.flatnonzero(high > low), 1e-9 * (high - low)
        with np.errstate(all="ignore"):
            for _ in range(60):
                sds = np.maximum(self.sds[going], close[going, None])
                z = (x[going, None] - self.means[going]) / sds
                below, slope = ndtr(z).mean(axis=1), (np.exp(-z * z / 2) / sds).mean(axis=1)
                low[going] = np.where(below < level, x[going], low[going])
                high[going] = np.where(below < level, high[going], x[going])
                new = x[going] - np.log(below / level) * below * math.sqrt(2 * math.pi) / slope
                inside = (low[going] <= new) & (new <= high[going])
                x[going] = np.where(inside, new, (low + high)[going] / 2)
                done = inside & (np.abs(below / level - 1) < 0.01)
                if not len(going := going[~done & ((high - low) > close)[going]]):
                    break
        return x


class Part(NamedTuple):
    """The prediction at some of the times that were asked about."""

    rows: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    law: Normals


def _end(given: Given) -> float:
    observations = given.observations
    last = np.flatnonzero(~np.isnan(observations.values))[-1]
    return float(last if observations.times is None else observations.times[last])


def _levels(given: Given, columns: Any, rows: np.ndarray) -> Float[np.ndarray, "time model"]:
    effects = given.effects(slice(None), None if columns is None else columns[rows])
    return given.models.process.mean + np.transpose(effects) + np.zeros((len(rows), 1))


def _ahead(
    given: Given, refinement: int, times: np.ndarray, copies: int, key: Key, known: Any = None
) -> forecasting.Ahead:
    """For ``copies`` paths of each model, which start from any ``known`` states."""
    ordered, which = np.unique(times, return_inverse=True)
    whole_number("With a fitted driver, the number of future times", len(ordered), 1, MAX_STEPS)
    both = lanes_of(given.models), history.last_state(given, refinement)
    lanes, state = jax.tree.map(lambda x: np.tile(x, copies), both)
    start = forecasting.start_from(state, key.child("start").generator())
    if known is not None:
        start = start._replace(mean=known, covariance=0 * start.covariance)
    gaps, rule = np.diff(ordered, prepend=_end(given)), rules.rule_for(given.models, refinement)
    found = forecasting.ahead(lanes, start, gaps, rule, key.child("ahead"))
    return forecasting.Ahead(*(x[which] for x in found))


def _split(given: Given, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    later = times > _end(given) + _ON_TIME * given.observations.resolution
    return np.flatnonzero(~later), np.flatnonzero(later)


def copies_for(times: int, models: int) -> int:
    """How many paths of each model a forecast draws."""
    return math.ceil(np.clip(_VALUES_DRAWN / times, _FEWEST_PATHS, _MOST_PATHS) / models)


def predicted(
    given: Given, refinement: int, times: np.ndarray, columns: Any, noise: bool
) -> list[Part]:
    """In the user's units. It is random, with a fixed seed."""
    (past, future), key, parts = _split(given, times), Key(0), []
    extra, units = given.models.process.noise * noise, given.observations.units

    def add(rows: np.ndarray, mean: Any, variance: Any, centre: Any, spread: Any) -> None:
        copies = mean.shape[1] // len(extra)
        level, more = np.tile(_levels(given, columns, rows), copies), np.tile(extra, copies)
        mean, centre = (units.centre + units.scale * (x + level) for x in (mean, centre))
        total = units.scale**2 * (variance + more).mean(axis=1) + mean.var(axis=1)
        law = Normals(centre, units.scale * np.sqrt(np.maximum(spread, 0) + more))
        parts.append(Part(rows, mean.mean(axis=1), total, law))

    if len(past):
        states, variance = smoothing.smoothed(given, refinement, times[past], key, paths=False)
        add(past, *[(states * lanes_of(given.models).row[:, None]).sum(axis=0), variance] * 2)
    if len(future):
        found = _ahead(given, refinement, times[future], copies_for(len(future), len(extra)), key)
        add(future, found.mean, found.variance, found.centre, found.spread)
    return parts


def gathered(parts: list[Part], values: list[np.ndarray]) -> np.ndarray:
    """The parts' values, in the order of the times."""
    return np.concatenate(values)[np.argsort(np.concatenate([one.rows for one in parts]))]


def quantile(parts: list[Part], level: float) -> np.ndarray:
    return gathered(parts, [one.law.quantile(level) for one in parts])


def paths(
    given: Given, refinement: int, times: np.ndarray, columns: Any, key: Key, copies: int = 1
) -> Float[np.ndarray, "path time"]:
    """In standard units: one for each model, or ``copies`` if all the times are in the future."""
    (past, future), known = _split(given, times), None
    copies = 1 if len(past) else copies
    drawn = np.tile(_levels(given, columns, np.arange(len(times))), copies)
    if len(past):
        asked = np.append(times[past], _end(given))
        states = smoothing.smoothed(given, refinement, asked, key, paths=True)[0]
        drawn[past] += (states[:, :-1] * lanes_of(given.models).row[:, None]).sum(axis=0)
        known = states[:, -1]
    if len(future):
        drawn[future] += _ahead(given, refinement, times[future], copies, key, known).path
    return drawn.T
