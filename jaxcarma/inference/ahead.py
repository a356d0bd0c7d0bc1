"""Compiling on another thread what a fit will need later. That wait is most of a first fit."""

from __future__ import annotations

import numpy as np

from jaxcarma.inference import chains, scores, subsampling
from jaxcarma.inference.job import Job
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.samplers import SAMPLERS
from jaxcarma.likelihood.frequency_sum import Whittle
from jaxcarma.likelihood.quadrature import sampled_on_host


def subsampled(job: Job, whole: Whittle) -> None:
    space, d = job.space, job.space.coordinates.size
    target = subsampling.placeholder(space, whole, d, job.settings)
    mode, sweep = Mode(np.zeros(d), 0.0, np.eye(d)), SAMPLERS[job.settings.sampler].sweep
    ensemble = chains.Ensemble(target, [mode], job.settings.chains, np.random.default_rng(0), sweep)
    program, arguments = ensemble.next_block()
    program.ahead(*arguments)
    sampled_on_host.ahead(space.model(mode.position), 1.0)
    subsampling.frequency_terms.ahead(space, whole, mode.position)
    scores.innovations.ahead(job.problem.kalman, space.model(mode.position))
