"""From a plan to draws: sample, review the approximations, and rerun if they fall short."""

from __future__ import annotations

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.inference import sandwich, scores
from jaxcarma.inference.chains import Draws, Lengths, Progress
from jaxcarma.inference.job import Job, Plan
from jaxcarma.inference.methods import method_for
from jaxcarma.inference.samplers import SAMPLERS
from jaxcarma.inference.settings import Settings, check_choice
from jaxcarma.process.model import CARMA, spectral_density
from jaxcarma.runtime.programs import compile_seconds

_REVIEWED = 32
_UNCHECKED = "The likelihood was not shown to be accurate at these draws. Run the fit again."
_FAILED = (
    "The likelihood's approximation failed its check at these draws, and the interruption "
    "prevented a rerun with a better one. Do not rely on them: run the fit again."
)


class Sample(NamedTuple):
    plan: Plan
    draws: Draws
    seconds: float
    """Spent in the chains, warm-up included and compiling left out."""


def check(settings: Settings) -> None:
    check_choice("sampler", settings.sampler, SAMPLERS)
    method_for(settings)


def _for_review(positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random draws, and before them some from far out along the posterior's coordinates."""
    flat = positions.reshape(-1, positions.shape[-1])
    few = flat[rng.choice(len(flat), 1000)]
    far = np.abs(few - few.mean(axis=0)).argmax(axis=0)[:6]
    return np.concatenate([few[far], few])[:_REVIEWED]


def _warned(drawn: Sample, warning: str | None) -> Sample:
    warnings = drawn.plan.warnings + ((warning,) if warning else ())
    return drawn._replace(plan=dataclasses.replace(drawn.plan, warnings=warnings))


def sample(plan: Plan, settings: Settings, rng: np.random.Generator, progress: Progress) -> Sample:
    """On Ctrl-C a sampler returns the draws that it has. If it has none yet, or the review is
    under way, the interrupt arrives here, and the last finished run is returned."""
    lengths, seconds = Lengths(settings.chains, settings.warmup, settings.draws), 0.0
    latest, doubt = None, _UNCHECKED
    try:
        while True:
            progress("Compiling", 0, 0)
            began = time.perf_counter() - compile_seconds()
            draws = SAMPLERS[settings.sampler].run(plan.sampled, plan.modes, lengths, rng, progress)
            seconds += time.perf_counter() - compile_seconds() - began
            latest, doubt = Sample(plan, draws, seconds), _UNCHECKED
            progress("Checking", 0, 0)
            outcome = plan.review(_for_review(draws.positions, rng))
            if not isinstance(outcome, Plan):
                return _warned(latest, outcome)
            doubt = _FAILED
            if not draws.complete:
                return _warned(latest, doubt)
            plan = dataclasses.replace(outcome, warnings=outcome.warnings or plan.warnings)
    except KeyboardInterrupt:
        if latest is None:
            raise
        return _warned(latest._replace(draws=latest.draws._replace(complete=False)), doubt)


class Result(NamedTuple):
    """Models are in standard units."""

    sample: Sample
    mode: CARMA
    models: CARMA
    sandwich: sandwich.Sandwich
    adjusted: CARMA
    residuals: np.ndarray


def _with_means(job: Job, space: Any, positions: np.ndarray, normal: np.ndarray) -> CARMA:
    """A spectral likelihood leaves out frequency zero, which alone tells of the mean: its
    posterior is normal, about the sample mean, with variance 2 pi f(0) / N."""
    models = space.model(positions)
    if space.coordinates.mean:
        return models
    # The aliases of frequency zero change little over a posterior, so the mode's serve for all.
    centre = space.model(np.median(positions.reshape(-1, positions.shape[-1]), axis=0))
    shifts = 2 * np.pi * np.arange(1.0, 2000.0)
    aliases = 4 * np.pi * spectral_density(centre, shifts).sum()
    long_run = models.sigma2 / models.alpha[..., -1] ** 2 + aliases + models.noise
    leaves = (models.alpha, models.beta, models.sigma2, models.noise)
    return CARMA.tree_unflatten(None, (*leaves, normal * np.sqrt(long_run / job.problem.n)))


def infer(job: Job) -> Result:
    drawn = sample(method_for(job.settings).plan(job), job.settings, job.rng, job.progress)
    space, positions = drawn.plan.space, drawn.draws.positions
    adjustment = sandwich.estimate(job, drawn.plan, positions)
    normal = job.rng.standard_normal(positions.shape[:2])
    mode = space.model(drawn.plan.modes[0].position)
    return Result(
        drawn,
        mode,
        _with_means(job, space, positions, normal),
        adjustment,
        _with_means(job, space, adjustment.apply(positions), normal),
        scores.residuals(job.problem, mode),
    )
