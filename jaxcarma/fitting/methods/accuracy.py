"""Checks of a likelihood on quadrature nodes against its full sum, and what follows a miss."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcarma.fitting import modes
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import Likelihood, Target, log_likelihoods

TOLERANCE = 0.01
"""The error's standard deviation over the posterior. It bounds the error in any posterior mean,
measured in posterior standard deviations."""
_MOST_REFINEMENTS = 3


def spread_of_error(approximate: np.ndarray, reference: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.std(approximate - reference), nan=np.inf))


def node_count(target: Target) -> float:
    ordinates = getattr(target.likelihood, "ordinates", target.likelihood)
    return float(np.size(ordinates.count))  # type: ignore[union-attr]


def first_plan(method: str, found: modes.Found) -> Plan:
    return found.plan(method, nodes=node_count(found.target), refinements=0)


def check(
    search: Search,
    plan: Plan,
    positions: np.ndarray,
    reference: np.ndarray,
    build: modes.OnRule,
    last_resort: tuple[str, Likelihood],
) -> Steps[Check]:
    """``reference`` is the true log-likelihood at the positions. The last resort is a method's
    name, and a likelihood without nodes."""
    error = spread_of_error((yield from log_likelihoods(plan.smooth, positions)), reference)
    if error <= TOLERANCE:
        return Check({"quadrature_error": error})
    centres, level = modes.positions_of(plan.modes), plan.level + 1
    details = {name: x for name, x in plan.details.items() if name not in ("nodes", "refinements")}
    if plan.level == _MOST_REFINEMENTS:
        method, target = last_resort[0], Target(plan.space, last_resort[1])
    else:
        fourier, near = search.observations.fourier, np.concatenate([centres, positions])
        method, target = (
            plan.method,
            modes.target_near(fourier, plan.space, build, near, plan.level),
        )
        details |= {"nodes": node_count(target), "refinements": level}
    finer = dataclasses.replace(
        plan,
        method=method,
        smooth=target,
        modes=modes.worth_sampling((yield from modes.refine(target, centres, 4))),
        target=target,
        level=level,
        scores=None,
        details=details,
    )
    return Check({"quadrature_error": error}, finer)
