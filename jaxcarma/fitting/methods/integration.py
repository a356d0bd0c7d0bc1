"""A regression under a method whose likelihood has no columns.

That likelihood is of the series less one estimate of the regression. Integrating the coefficients
out adds a term, which comes from the exact likelihood. It varies slowly over the posterior of a
long series, so a subsampler takes a polynomial for it, which is checked at the draws.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxcarma.fitting import coefficients, modes
from jaxcarma.fitting.methods import accuracy, exact, interpolation, kalman
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.likelihood import regression
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.pytree import pytree
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import EstimatedTarget, Target

_QUADRATIC, _CUBIC, _COMPUTED = range(3)


@pytree
class Gain:
    target: Target

    def __call__(self, position: Array) -> Array:
        likelihood: Any = self.target.likelihood
        found = likelihood.products(self.target.space.model(position))
        return regression.log_gain(found, likelihood.prior)


def _filtered(search: Search, plan: Plan, key: Key) -> Steps[Plan]:
    why = (
        plan.fallback or "subsampling in time was tried, and the coefficients' law varies too much"
    )
    full = search.exact or (yield from kalman.build(search, "kalman", key))
    return dataclasses.replace(full, reason=plan.reason, fallback=why)


def _corrected(
    search: Search, plan: Plan, level: int, draws: np.ndarray | None, key: Key
) -> Steps[Plan]:
    observations, centres = search.observations, modes.positions_of(plan.modes)
    if observations.irregularity or plan.method.startswith("kalman"):
        if level == _COMPUTED:
            return (yield from _filtered(search, plan, key))
        target = Target(plan.space, observations.gaussian)
    else:
        near = centres if draws is None else np.concatenate([centres, draws])
        target = modes.target_near(observations.fourier, plan.space, exact.on_rule(search), near)
    correction: Any = Gain(target)
    if level != _COMPUTED:
        points = interpolation.points(plan.modes, draws, key.generator())
        gains = (yield from coefficients.evaluate(target, points))[1]
        correction = interpolation.regress(points, gains, centres[0], level == _CUBIC)
    smooth = dataclasses.replace(plan.smooth, correction=correction)
    sampled = dataclasses.replace(plan.target, correction=correction)
    # The exact filter's modes have the coefficients integrated out already.
    moved = plan.modes if search.exact else (yield from modes.refine(smooth, centres, len(centres)))
    return dataclasses.replace(
        plan,
        smooth=smooth,
        modes=modes.worth_sampling(moved),
        target=smooth if plan.target is plan.smooth else sampled,
        level=level,
        scores=None,
        inner=plan,
        with_columns=target,
    )


def with_coefficients(search: Search, plan: Plan, key: Key) -> Steps[Plan]:
    """A plan in which the coefficients are integrated out, if there are any."""
    if search.observations.regression is None or plan.integrated:
        return plan
    level = _QUADRATIC if isinstance(plan.target, EstimatedTarget) else _COMPUTED
    return (yield from _corrected(search, plan, level, None, key))


def check(
    search: Search, plan: Plan, inner: Check, positions: np.ndarray, key: Key
) -> Steps[Check]:
    """``inner`` is the check of the method itself."""
    if inner.better is not None:
        return inner._replace(better=(yield from with_coefficients(search, inner.better, key)))
    if plan.inner is None or plan.level == _COMPUTED:
        return inner
    polynomial: Any = plan.smooth.correction
    gains = (
        yield from coefficients.evaluate(
            coefficients.target_of(search.observations, plan), positions
        )
    )[1]
    error = accuracy.spread_of_error(np.array([polynomial(x) for x in positions]), gains)
    details = inner.details | {"coefficients_error": error}
    if error <= interpolation.TOLERANCE:
        return inner._replace(details=details)
    return Check(
        details, (yield from _corrected(search, plan.inner, plan.level + 1, positions, key))
    )
