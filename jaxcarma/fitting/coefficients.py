"""A regression's coefficients given the process: their law, and draws of them after sampling."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.fitting.plan import Plan
from jaxcarma.likelihood import regression
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.regression import Conditional, Regression
from jaxcarma.report.diagnostics import thinned
from jaxcarma.runtime import backend
from jaxcarma.runtime.programs import hot_program
from jaxcarma.runtime.stepping import Steps, batched
from jaxcarma.sampling import proposal
from jaxcarma.sampling.target import Target, widened

_LONG = 2**13
"""Values from which one model fills a CPU's lanes with blocks of the series."""
_ANCHORS, _FEWEST_ANCHORS, _COST_OF_ANCHORS = 256, 64, 2**30
_COSTLY, _COSTLIER = 2**22, 12
_ALIKE = 0.03
"""How much the law may vary over the posterior, in its own sds, for a neighbour's to serve."""
_NUMBERS_AT_ONCE = 2**22


@hot_program
def _products(target: Target, positions: Float[Array, "batch axis"]) -> tuple:
    likelihood: Any = target.likelihood

    def at(position: Array) -> tuple:
        found = likelihood.products(target.space.model(position))
        return found, regression.log_gain(found, likelihood.prior)

    return jax.vmap(at)(positions)


def evaluate(target: Target, positions: np.ndarray) -> Steps[tuple]:
    """At each position, the `Products` and the `log_gain`."""
    likelihood: Any = target.likelihood
    long = hasattr(likelihood, "data") and likelihood.data.values.size > _LONG
    size = 1 if long else 16 if likelihood.cost > _COSTLY else 32
    size *= 16 if backend.tuning().parallel else 1
    return batched(_products, *widened(Target(target.space, likelihood), positions)[:2], size)


def conditional(fitted: Regression, target: Target, positions: np.ndarray) -> Steps[Conditional]:
    return fitted.conditional((yield from evaluate(target, positions))[0].matrix)


def at_best(
    observations: Observations, target: Target, position: np.ndarray
) -> Steps[tuple[Observations, float]]:
    """With the likeliest coefficients for this model taken out, and the log-density gained."""
    assert observations.regression is not None
    try:
        mean, axes = yield from conditional(observations.regression, target, position[None])
    except np.linalg.LinAlgError:
        return observations, 0.0
    if not np.isfinite(mean).all():
        return observations, 0.0
    return observations.less(mean[0]), float((np.linalg.solve(axes[0], mean[0]) ** 2).sum() / 2)


def target_of(observations: Observations, plan: Plan) -> Target:
    """The cheapest exact likelihood with the columns, which is the plan's own if it has one."""
    if hasattr(plan.smooth.likelihood, "prior"):
        return plan.smooth
    return plan.with_columns or Target(plan.space, observations.gaussian)


def _varies(fitted: Regression, law: Conditional) -> bool:
    means = fitted.in_user_units(law.mean)
    sds = np.linalg.norm(fitted.basis.to_user @ law.axes, axis=-1)
    return bool(
        np.maximum(means.std(axis=0) / sds.mean(axis=0), np.log(sds).std(axis=0)).max() > _ALIKE
    )


def draw(
    observations: Observations, plan: Plan, positions: np.ndarray, rng: np.random.Generator
) -> Steps[Float[np.ndarray, "chain draw coefficient"]]:
    """One for each position, in the user's units; the mean is the first.

    The law is computed at some of the draws, and the others take that of the nearest. If it varies
    and costs not much more than a step of the chains, it is computed at every draw.
    """
    fitted, target = observations.regression, target_of(observations, plan)
    assert fitted is not None
    flat = positions.reshape(-1, positions.shape[-1])
    anchors = thinned(
        positions, np.clip(_COST_OF_ANCHORS // target.cost, _FEWEST_ANCHORS, _ANCHORS)
    )
    at_anchors = yield from conditional(fitted, target, anchors)
    affordable = target.cost <= _COSTLIER * plan.target.cost
    each = affordable and _varies(fitted, at_anchors)
    whitening = np.linalg.inv(proposal.spread(flat, len(flat), plan.modes[0].axes)).T
    white, drawn = (anchors - flat[0]) @ whitening, []
    for part in np.array_split(
        flat, 1 + len(flat) * max(fitted.basis.width**2, _ANCHORS) // _NUMBERS_AT_ONCE
    ):
        if each:
            # A chain repeats the points that it stays at.
            moved = np.append(True, (part[1:] != part[:-1]).any(axis=1))
            law, rows = (yield from conditional(fitted, target, part[moved])), np.cumsum(moved) - 1
        else:
            closeness = (part - flat[0]) @ whitening @ white.T - (white**2).sum(axis=1) / 2
            law, rows = at_anchors, closeness.argmax(axis=1)
        normals = rng.standard_normal((len(part), len(fitted.removed), 1))
        drawn.append(law.mean[rows] + (law.axes[rows] @ normals)[..., 0])
    return fitted.in_user_units(np.concatenate(drawn)).reshape(*positions.shape[:2], -1)
