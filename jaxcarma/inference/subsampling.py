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

import jax
import numpy as np
from jax import Array

from jaxcarma.checks import whole_number
from jaxcarma.inference.job import Plan
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.priors import Space
from jaxcarma.inference.settings import Settings
from jaxcarma.inference.target import SubsampledTarget, Target
from jaxcarma.inference.variates import control_variates, group_terms
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.frequency_sum import Ordinates, Whittle
from jaxcarma.likelihood.grouping import interleave
from jaxcarma.runtime.programs import Program

PAPER_GROUPS = 1000
CHUNK = 10
_LARGEST_SAMPLE = 40
_LONGEST_GROUP = 100
_QUIET, _NOISY = 0.25, 1.5
"""Variances far out in the posterior: what sizing aims at, and what calls for a remedy."""
_NUDGE = 0.01


@Program
def frequency_terms(space: Space, whole: Whittle, position: Array) -> Array:
    return whole.terms(space.model(position))


class Size(NamedTuple):
    """In groups."""

    always: int
    sampled: int


def group_count(frequencies: int, settings: Settings) -> int:
    if settings.groups is not None:
        return whole_number("groups", settings.groups, 2, frequencies)
    if settings.subsample_size is not None:
        return min(PAPER_GROUPS, frequencies)
    return math.ceil(frequencies / min(max(frequencies // PAPER_GROUPS, 1), _LONGEST_GROUP))


def _outposts(modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    """Steps from the first mode to the posterior's edge, along its axes and between them."""
    d = len(modes[0].axes)
    directions = np.concatenate([np.eye(d), rng.standard_normal((3, d))])
    directions *= (math.sqrt(d) + 2) / np.linalg.norm(directions, axis=1, keepdims=True)
    others = [mode.position - modes[0].position for mode in modes[1:]]
    return np.array([*(directions @ modes[0].axes.T), *others])


def _errors(space: Space, whole: Whittle, centre: np.ndarray, steps: np.ndarray) -> Iterator[Any]:
    """For each step, forwards or backwards, every frequency's departure from its expansion."""
    level = frequency_terms(space, whole, centre)
    for step in steps:
        ahead, behind, up, down = (
            frequency_terms(space, whole, centre + length * step) - level
            for length in (1, -1, _NUDGE, -_NUDGE)
        )
        slope, bend = (up - down) / (2 * _NUDGE), (up + down) / (2 * _NUDGE**2)
        both = [np.nan_to_num(x, nan=1e6).clip(-1e6, 1e6) for x in (ahead - slope, behind + slope)]
        yield max((x - bend for x in both), key=lambda x: (x * x).sum()).astype(np.float32)


def _cheapest(ranked: np.ndarray, groups: int) -> Size:
    """The fewest groups to evaluate that keep the estimator quiet; all of them, at worst."""
    length = math.ceil(ranked.shape[1] / groups)
    ranked = np.pad(ranked, [(0, 0), (0, groups * length - ranked.shape[1])])
    most = (groups - 1) // CHUNK * CHUNK
    best, always = Size(most, _LARGEST_SAMPLE), 0
    while always <= most and always + CHUNK < sum(best):
        sums = ranked[:, always * length :].reshape(len(ranked), length, -1).sum(axis=1)
        needed = (groups - always) ** 2 * float(sums.var(axis=1).max()) / _QUIET
        size = Size(always, CHUNK * max(math.ceil(needed / CHUNK), 1))
        if size.sampled <= _LARGEST_SAMPLE and sum(size) < sum(best):
            best = size
        always += CHUNK * max(always // (2 * CHUNK), 1)
    return best


def assemble(
    space: Space, whole: Whittle, grouped: Ordinates, centre: np.ndarray, variates: Any, size: Any
) -> SubsampledTarget:
    """``size`` is a `Size`, or the paper's m."""
    terms = group_terms(space, whole)
    if not isinstance(size, Size):
        return SubsampledTarget(space, estimator.assemble(terms, grouped, centre, variates, size))
    sized = dataclasses.replace(
        estimator.assemble(terms, grouped, centre, variates, CHUNK),
        always=size.always,
        size=size.sampled,
        num_auxiliary=_LARGEST_SAMPLE,
    )
    return SubsampledTarget(space, sized)


def placeholder(space: Space, whole: Whittle, d: int, settings: Settings) -> SubsampledTarget:
    """A target with the shapes that `plan` will give, for compiling ahead."""
    groups = group_count(len(whole.ordinates.power), settings)
    grouped = interleave(whole.ordinates, groups)
    variates = estimator.Taylor(*(np.broadcast_to(0.0, (groups, *[d] * k)) for k in range(3)))
    return assemble(
        space, whole, grouped, np.zeros(d), variates, settings.subsample_size or Size(0, 0)
    )


@dataclasses.dataclass(frozen=True)
class Design:
    """Which frequencies go where, before any control variate is built."""

    groups: int
    size: Size
    ranking: np.ndarray | None
    steps: np.ndarray

    @property
    def share(self) -> float:
        """Of the frequencies, evaluated at each step."""
        return min(sum(self.size) / self.groups, 1.0)


def design(
    space: Space, whole: Whittle, centre: np.ndarray, steps: Any, settings: Settings
) -> Design:
    groups = group_count(len(whole.ordinates.power), settings)
    if settings.subsample_size is not None:
        return Design(groups, Size(0, settings.subsample_size), None, steps)
    errors = np.array(list(_errors(space, whole, centre, steps)))
    ranking = np.argsort(-np.abs(errors).max(axis=0))
    return Design(groups, _cheapest(errors[:, ranking], groups), ranking, steps)


def first_design(
    space: Space, whole: Whittle, modes: list[Mode], settings: Settings, rng: np.random.Generator
) -> Design:
    return design(space, whole, modes[0].position, _outposts(modes, rng), settings)


def plan(
    method: str,
    smooth: Target,
    modes: list[Mode],
    whole: Whittle,
    chosen: Design,
    settings: Settings,
    resizes: int = 2,
) -> Plan:
    space, centre, (always, sampled) = smooth.space, modes[0].position, chosen.size
    grouped = interleave(whole.ordinates, chosen.groups, chosen.ranking, always)
    variates = control_variates(space, whole, grouped, centre)
    by_hand = settings.subsample_size is not None
    target = assemble(space, whole, grouped, centre, variates, sampled if by_hand else chosen.size)
    details = {"groups": chosen.groups, "always": always, "subsample_size": sampled * 1.0}

    def true_variance(position: np.ndarray) -> float:
        terms = whole.ordinates._replace(power=frequency_terms(space, whole, position))
        sums = interleave(terms, chosen.groups, chosen.ranking, always).power.sum(axis=1)
        errors = (sums - variates(position - centre))[always:]
        return len(errors) ** 2 * float(errors.var()) / sampled

    def review(positions: np.ndarray) -> Plan | str | None:
        # A chain that has stuck cannot show where the estimator fails, so the outposts count too.
        steps = np.concatenate([positions - centre, 0.7 * chosen.steps * by_hand])
        steps = steps[np.abs(steps).any(axis=1)]
        variances = np.nan_to_num([true_variance(centre + step) for step in steps], nan=np.inf)
        details["worst_variance"] = worst = float(variances.max(initial=0))
        if worst <= _NOISY:
            return None
        if resizes and not by_hand:
            further = np.concatenate([chosen.steps, 1.1 * steps[np.argsort(-variances)[:4]]])
            larger = design(space, whole, centre, further, settings)
            return plan(method, smooth, modes, whole, larger, settings, resizes - 1)
        remedy = "Leave subsample_size unset, to size it" if by_hand else 'Use method="whittle"'
        return (
            f"The likelihood estimator is noisy: its variance reaches {worst:.3g} within the "
            f"posterior, and above about 1 chains stick and the posterior is biased. {remedy}."
        )

    return Plan(method, smooth, modes, jax.tree.map(np.asarray, target), review, details)
