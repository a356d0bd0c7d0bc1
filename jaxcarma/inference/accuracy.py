"""Checks of a likelihood on quadrature nodes against its full sum, and what follows a miss."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcarma.inference import modes
from jaxcarma.inference.job import Job, Plan
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.target import BATCH, Target, likelihood_heights, size_of
from jaxcarma.likelihood.kalman_filter import Kalman

TOLERANCE = 0.01
"""The error's standard deviation over the posterior. It bounds the error in any posterior mean,
measured in posterior standard deviations."""
_MOST_REFINEMENTS = 3


def spread_of_error(approximate: np.ndarray, reference: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.std(approximate - reference), nan=np.inf))


def checked_plan(
    job: Job,
    method: str,
    found: tuple[Target, list[Mode]],
    build: modes.OnRule,
    reference: Callable[[np.ndarray], np.ndarray],
    in_full: Callable[[], Any],
    refinement: int = 0,
) -> Plan:
    """``reference`` gives the true log-likelihood at positions, and ``in_full`` builds a
    likelihood without nodes, which is the last resort."""
    target, peaks = found
    details = {"nodes": float(size_of(target.likelihood))}

    def review(positions: np.ndarray) -> Plan | None:
        positions = positions[:BATCH]
        error = spread_of_error(likelihood_heights(target, positions), reference(positions))
        details["quadrature_error"] = error
        if error <= TOLERANCE:
            return None
        centres = np.array([mode.position for mode in peaks])
        if refinement == _MOST_REFINEMENTS:
            whole = Target(target.space, in_full())
            name = "kalman" if isinstance(whole.likelihood, Kalman) else method
            return Plan(name, whole, modes.worth_sampling(modes.polish(whole, centres, 4)), whole)
        finer = modes.target_near(job, target.space, build, [*centres, *positions], refinement)
        again = finer, modes.worth_sampling(modes.polish(finer, centres, 4))
        return checked_plan(job, method, again, build, reference, in_full, refinement + 1)

    details["refinements"] = refinement
    return Plan(method, target, peaks, target, review, details)
