"""The exact Gaussian likelihood on quadrature nodes."""

from __future__ import annotations

import functools

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.inference import accuracy, holes, modes, scores
from jaxcarma.inference.job import Job, Plan
from jaxcarma.likelihood import circulant


def plan(job: Job) -> Plan:
    problem, space = job.problem, job.space.with_mean()
    if problem.times is not None or problem.yerr is not None:
        raise InputError(
            f'The series has {problem.irregularity}, which method "exact" cannot take. Use '
            'method "kalman" or "auto".'
        )
    if problem.holes:
        return holes.plan(job)

    def filtered(positions: np.ndarray) -> np.ndarray:
        return np.array([scores.log_likelihood(problem, space.model(x)) for x in positions])

    build = functools.partial(circulant.on_nodes, problem.fourier)
    found = modes.on_quadrature(job, space, build, job.gaussian_basins())
    return accuracy.checked_plan(job, "exact", found, build, filtered, lambda: problem.kalman)
