"""The exact likelihood of a long series with holes, at the cost of a complete one.

Fill the holes with any values z. Then log p(y) = log p(y, z) - log p(z | y). The first term is
the complete series' likelihood. The second varies slowly with the parameters when z is the
smoother's mean, so it is measured with the Kalman filter at some points, and interpolated by a
polynomial. The result is checked against the filter at posterior draws.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcarma.fitting import modes
from jaxcarma.fitting.methods import accuracy
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.likelihood.filtering.conditioning import smoothed
from jaxcarma.likelihood.spectral import circulant, fourier
from jaxcarma.process.polynomials import namespace
from jaxcarma.report.findings import finding
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.pytree import pytree
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import BATCH, Target, log_likelihoods

TOLERANCE = 0.05
_REACH = 12.0
"""Standard deviations beyond which the polynomial levels off, so that it makes no false mode."""


@pytree
class Cubic:
    centre: Float[AnyArray, " axis"]
    whitening: Float[AnyArray, "axis axis"]
    coefficients: Float[AnyArray, " monomial"]

    def monomials(self, position: Any) -> Any:
        xp = namespace(position)
        white = (self.whitening * (position - self.centre)).sum(axis=1)
        white = xp.concatenate([xp.ones(1), _REACH * xp.tanh(white / _REACH)])
        return white[_triples(len(white))].prod(axis=1)

    def __call__(self, position: Any) -> Any:
        return (self.monomials(position) * self.coefficients).sum()


@functools.cache
def _triples(size: int) -> np.ndarray:
    return np.array(list(itertools.combinations_with_replacement(range(size), 3)))


def _regress(points: np.ndarray, values: np.ndarray, centre: np.ndarray, cubic: bool) -> Cubic:
    usable = np.isfinite(values)
    points, values = points[usable], values[usable]
    offsets = points - centre
    axes = np.linalg.cholesky(offsets.T @ offsets / len(points) + 1e-20 * np.eye(len(centre)))
    shape = Cubic(centre, np.linalg.inv(axes), None)
    design = np.array([shape.monomials(x) for x in points])
    design *= cubic | (_triples(len(centre) + 1)[:, 0] == 0)
    return Cubic(centre, shape.whitening, np.linalg.lstsq(design, values, rcond=1e-8)[0])


def _filled(search: Search, position: np.ndarray) -> modes.OnRule:
    observations = search.observations
    values = observations.values
    mean = smoothed(observations.kalman, search.space.model(position))[0][: len(values)]
    complete = fourier.transform(np.where(np.isnan(values), mean, values), 1.0)
    return functools.partial(circulant.on_nodes, complete)


def _filtered(search: Search, positions: np.ndarray) -> Steps[np.ndarray]:
    return log_likelihoods(Target(search.space, search.observations.kalman), positions)


def _corrected(search: Search, plan: Plan, draws: np.ndarray | None, key: Key) -> Steps[Plan]:
    """A quadratic from the Laplace approximation; or a cubic, with ``draws`` as well."""
    space, centres, rng = search.space, modes.positions_of(plan.modes), key.generator()
    d, cubic = centres.shape[1], draws is not None
    count = 2 * (len(_triples(d + 1)) if cubic else (d + 1) * (d + 2) // 2) // len(centres)
    laplace = [mode.draws(rng, max(count, BATCH), 1.3) for mode in plan.modes]
    points = np.concatenate(laplace if draws is None else [*laplace, draws])
    near = centres if draws is None else np.concatenate([centres, draws[:BATCH]])
    build = _filled(search, centres[0])
    complete = modes.target_near(search.observations.fourier, space, build, near)
    true = yield from _filtered(search, points)
    filled = yield from log_likelihoods(complete, points)
    # Points far down the posterior's sides say nothing that matters, and would distort the fit.
    gap = np.where(true > true.max() - 20 - 2 * d, true, np.nan) - filled
    target = Target(space, complete.likelihood, _regress(points, gap, centres[0], cubic))
    return dataclasses.replace(
        plan,
        smooth=target,
        modes=modes.worth_sampling((yield from modes.refine(target, centres, len(centres)))),
        target=target,
        level=int(cubic),
        details={"nodes": accuracy.node_count(target)},
    )


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    # The modes are the filter's own: an interpolated series may prefer another basin.
    found = yield from modes.in_time_domain(search, search.observations.kalman, key)
    return (yield from _corrected(search, found.plan(name), None, key.child("holes")))


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    approximate = yield from log_likelihoods(plan.smooth, positions)
    error = accuracy.spread_of_error(approximate, (yield from _filtered(search, positions)))
    details = {"correction_error": error}
    if error <= TOLERANCE:
        return Check(details)
    if plan.level == 0:
        return Check(details, (yield from _corrected(search, plan, positions, key)))
    return Check(details, failure=finding("inaccurate_holes", error=error))
