"""Compiling on another thread what a fit will need later. That wait is most of a first fit."""

from __future__ import annotations

import numpy as np

from jaxcarma.inference import chains, subsampling
from jaxcarma.inference.job import Job
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.samplers import SAMPLERS
from jaxcarma.likelihood.frequency_sum import Whittle


def subsampled(job: Job, whole: Whittle) -> None:
    d = job.space.coordinates.size
    target = subsampling.placeholder(job.space, whole, d, job.settings)
    estimator, mode = target.estimator, Mode(np.zeros(d), 0.0, np.eye(d))
    sweep = SAMPLERS[job.settings.sampler].sweep
    program, arguments = chains.first_block(target, [mode], job.settings.chains, sweep)
    program.ahead(*arguments)
    subsampling.control_variates.ahead(estimator.terms, estimator.groups, estimator.centre)
