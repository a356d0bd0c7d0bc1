"""The exact likelihood of a long series with holes, at the cost of a complete one.

Fill the holes with any values z. Then log p(y) = log p(y, z) - log p(z | y). The first term is
the complete series' likelihood. The second varies slowly with the parameters when z is the
smoother's mean, so it is measured with the Kalman filter at some points, and interpolated by a
polynomial. The result is checked against the filter at posterior draws. It takes in what
integrating out a regression's coefficients adds.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxcarma.fitting import modes
from jaxcarma.fitting.methods import accuracy, interpolation
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.likelihood.filtering.conditioning import smoothed
from jaxcarma.likelihood.spectral import circulant, fourier
from jaxcarma.report.findings import finding
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import BATCH, Target, log_likelihoods


def _filled(search: Search, position: np.ndarray) -> modes.OnRule:
    observations = search.observations
    values = observations.values
    mean = smoothed(observations.kalman, search.space.model(position))[0][: len(values)]
    complete = fourier.transform(np.where(np.isnan(values), mean, values), 1.0)
    return functools.partial(circulant.on_nodes, complete)


def _filtered(search: Search, positions: np.ndarray) -> Steps[np.ndarray]:
    return log_likelihoods(Target(search.space, search.observations.gaussian), positions)


def _corrected(search: Search, plan: Plan, draws: np.ndarray | None, key: Key) -> Steps[Plan]:
    """A quadratic from the Laplace approximation; or a cubic, with ``draws`` as well."""
    space, centres, cubic = search.space, modes.positions_of(plan.modes), draws is not None
    points, d = interpolation.points(plan.modes, draws, key.generator()), space.size
    near = centres if draws is None else np.concatenate([centres, draws[:BATCH]])
    build = _filled(search, centres[0])
    complete = modes.target_near(search.observations.fourier, space, build, near)
    true = yield from _filtered(search, points)
    filled = yield from log_likelihoods(complete, points)
    # Points of very low posterior density do not matter, and would distort the fit.
    gap = np.where(true > true.max() - 20 - 2 * d, true, np.nan) - filled
    target = Target(
        space, complete.likelihood, interpolation.regress(points, gap, centres[0], cubic)
    )
    return dataclasses.replace(
        plan,
        smooth=target,
        modes=modes.worth_sampling((yield from modes.refine(target, centres, len(centres)))),
        target=target,
        level=int(cubic),
        integrated=True,
        details={"nodes": accuracy.node_count(target)},
    )


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    # The modes are the filter's own: an interpolated series may prefer another basin.
    found = yield from modes.in_time_domain(search, search.observations.gaussian, key)
    return (yield from _corrected(search, found.plan(name), None, key.child("holes")))


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    approximate = yield from log_likelihoods(plan.smooth, positions)
    error = accuracy.spread_of_error(approximate, (yield from _filtered(search, positions)))
    details = {"correction_error": error}
    if error <= interpolation.TOLERANCE:
        return Check(details)
    if plan.level == 0:
        return Check(details, (yield from _corrected(search, plan, positions, key)))
    return Check(details, failure=finding("inaccurate_holes", error=error))
