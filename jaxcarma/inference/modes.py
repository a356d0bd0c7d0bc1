"""From rough basins to the modes of a true likelihood, and which of them are worth sampling."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.inference import bins, newton, proposal, starts
from jaxcarma.inference.job import Job
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.priors import CarmaSpace, Space
from jaxcarma.inference.target import Target, heights
from jaxcarma.likelihood import quadrature
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA

OnRule = Callable[[quadrature.Rule, CARMA, int], Any]
"""Builds a likelihood on a rule's nodes, near a model, padded to a size."""

_NEGLIGIBLE = 8.0
_ALIAS_PENALTY = 10.0
"""A resonance and its aliases fit a regular series about equally well. The one below the Nyquist
frequency is reported unless another is this much more likely."""
_VALUES_PER_SCREENING = 20_000


def polish(target: Target, positions: np.ndarray, most: int) -> list[Mode]:
    modes = newton.polish(functools.partial(heights, target), positions, most)
    if not modes:
        raise InputError(
            "The posterior density was zero at every starting point. Check the prior's support; "
            "with the default prior, try a lower order."
        )
    return modes


def worth_sampling(modes: Sequence[Mode]) -> list[Mode]:
    worth = np.array([mode.log_mass for mode in modes])
    ranked = np.argsort(-worth)[: proposal.MOST_MODES]
    return [modes[k] for k in ranked if worth[k] > worth.max() - _NEGLIGIBLE]


def _principal(job: Job, modes: list[Mode]) -> list[Mode]:
    """The modes to sample. The job is told the odds of any alias that is left out."""
    if not job.space.weight:
        return modes[:1]
    alpha = job.space.model(np.array([mode.position for mode in modes])).alpha
    aliased = (polynomials.roots(alpha).imag.max(axis=1) > math.pi) & (job.problem.times is None)
    masses = np.array([mode.log_mass for mode in modes])
    # The chains know nothing of the penalty, so they are shown the winning side alone.
    kept = aliased == aliased[np.argmax(masses - _ALIAS_PENALTY * aliased)]
    job.alias_advantage = float(masses.max() - masses[kept].max())
    return worth_sampling([mode for mode, keep in zip(modes, kept, strict=True) if keep])


def _with_embeddings(job: Job, space: CarmaSpace, positions: np.ndarray) -> np.ndarray:
    """The smaller models themselves are candidates, so that no maximum falls below theirs."""
    equal = [starts.embedding(space.coordinates, model) for model in job.known]
    return np.array([*positions, *(x for x in equal if np.isfinite(x).all())])


def target_near(
    job: Job, space: Space, build: OnRule, positions: Any, refinement: int = 0
) -> Target:
    models = [space.model(position) for position in positions]
    rule = quadrature.rule_for(job.problem.fourier, models, refinement)
    return Target(space, build(rule, models[0], bins.SIZE))


def on_quadrature(
    job: Job, space: CarmaSpace, build: OnRule, basins: np.ndarray
) -> tuple[Target, list[Mode]]:
    """Nodes are placed for the starting points, and again wherever the climb takes them."""
    positions = _with_embeddings(job, space, basins)
    target = target_near(job, space, build, positions)
    for _ in range(5):
        modes = _principal(job, polish(target, positions, 6))
        reached = np.array([mode.position for mode in modes])
        target = target_near(job, space, build, reached)
        if np.abs(heights(target, reached) - [mode.height for mode in modes]).max() < 0.01:
            break
        positions = np.concatenate([reached, positions])
        target = target_near(job, space, build, positions)
    return target, modes


def _at_best_scale(target: Target, space: CarmaSpace, candidates: np.ndarray, n: int) -> np.ndarray:
    """Along the log of the scale, the height is -(n s + Q e^-s) / 2: two values give Q."""
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    index = np.arange(candidates.shape[1])
    scale = (index >= space.coordinates.level) & (index < index[-1])
    with np.errstate(all="ignore"):
        rise = heights(target, candidates + scale) - heights(target, candidates)
        ratio = np.nan_to_num((2 * rise / n + 1) / (1 - 1 / math.e), nan=1.0, posinf=1.0)
    return candidates + np.log(np.maximum(ratio, 0.01))[:, None] * scale


def on_kalman(job: Job) -> tuple[Target, list[Mode]]:
    """The basins of an irregular series come from an interpolation of it, so the search goes on
    with the true likelihood for as long as that is affordable."""
    problem, space = job.problem, job.space.with_mean()
    target, where = Target(space, problem.kalman), space.coordinates
    modes = polish(target, _with_embeddings(job, space, job.gaussian_basins()), 4)
    affordable = min(_VALUES_PER_SCREENING // problem.n, 2 * where.p) * bool(problem.irregularity)
    if not affordable:
        return target, _principal(job, modes)
    favoured = np.exp(job.rng.uniform(space.slowest, space.fastest, 32)).tolist()
    land = starts.Landscape(
        space.slowest, space.fastest, favoured + problem.strongest_frequencies()
    )
    for number in range(affordable):
        if number % 2:
            candidates = starts.hops(where, land, modes[0].position, job.rng, 64)
        else:
            candidates = starts.scattered(where, land, job.rng, 64)
        candidates = _at_best_scale(target, space, candidates, problem.n)
        modes = newton.polish(functools.partial(heights, target), candidates, 3, modes)
    return target, _principal(job, modes)
