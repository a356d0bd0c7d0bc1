"""The Whittle likelihood and its debiased form, summed in full or on quadrature nodes."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.fitting import modes, scores
from jaxcarma.fitting.methods import accuracy
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral import frequency_sum, quadrature
from jaxcarma.likelihood.spectral.expected_periodogram import ExpectedPeriodogram
from jaxcarma.likelihood.spectral.frequency_sum import WhittleInRows
from jaxcarma.likelihood.spectral.spectra import Spectrum, aliased
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.process.model import CARMA
from jaxcarma.report.findings import finding
from jaxcarma.runtime import backend
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.target import BATCH, Target, log_likelihoods

SAFE_SHIFT = 0.3
"""A 95% interval that is this many standard deviations off still covers 94% of the time."""


def spectrum_for(observations: Observations, method: str, K: int | None) -> Spectrum:
    if method.startswith("debiased"):
        return ExpectedPeriodogram(1.0, float(len(observations.values)))
    return aliased(1.0, K)


def in_full(observations: Observations, spectrum: Spectrum) -> WhittleInRows:
    return frequency_sum.in_rows(observations.fourier, spectrum, backend.tuning().parallel)


@Program
def terms_program(space: Any, likelihood: WhittleInRows, position: Array) -> Array:
    return likelihood.terms(space.model(position))


def frequency_terms(
    space: Any, likelihood: WhittleInRows, position: np.ndarray
) -> Float[np.ndarray, " frequency"]:
    return terms_program(space, likelihood, position)[: likelihood.count]


def ahead_of_comparison(observations: Observations, space: CarmaSpace, settings: Settings) -> None:
    """Compile what it takes to choose between the subsampler and the exact likelihood."""
    innovations.program.ahead(observations.kalman, space.model(np.zeros(space.size)))
    space = space.without(["mean"])
    terms_program.ahead(
        space, in_full(observations, aliased(1.0, settings.K)), np.zeros(space.size)
    )


def _on_rule(observations: Observations, spectrum: Spectrum) -> modes.OnRule:
    def build(rule: quadrature.Rule, near: CARMA, size: int) -> frequency_sum.Whittle:
        return frequency_sum.on_nodes(observations.fourier, spectrum, rule, size)

    return build


def at_modes(search: Search, spectrum: Spectrum) -> Steps[modes.Found]:
    if "mean" in search.space.given:
        raise InputError(
            f"Method {search.settings.method!r} leaves out frequency zero, so it cannot use a "
            'prior for the mean. Use method "auto", "exact" or "kalman".'
        )
    space, build = search.space.without(["mean"]), _on_rule(search.observations, spectrum)
    return modes.on_quadrature(search, space, build, space.join(search.basins))


def compared_with_exact(search: Search, plan: Plan) -> Steps[Plan]:
    """With how far the exact posterior lies from this one, in this one's standard deviations; or
    the change in curvature, if that is larger. A long way is a finding."""
    mode, steps = plan.modes[0], scores.STEP * plan.modes[0].axes.T
    exact = yield from scores.at_mode(search.observations, plan.space, mode)
    around = mode.position + np.vstack([steps, -steps, 0 * steps[0]])
    values = yield from log_likelihoods(plan.smooth, around)
    up, down = np.split(values[:-1] - values[-1], 2)
    shift = np.linalg.norm(exact.stretches.sum(axis=0) - (up - down) / (2 * scores.STEP))
    curvature = np.abs(exact.curvature + (up + down) / scores.STEP**2).max()
    distance = float(np.nan_to_num(max(shift, curvature), nan=np.inf))
    findings = plan.findings
    if distance > SAFE_SHIFT:
        K = search.settings.K
        findings += (finding("unsafe_method", method=plan.method, K=K, distance=distance),)
    details = plan.details | {"distance_from_exact": distance}
    return dataclasses.replace(plan, scores=exact, details=details, findings=findings)


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    observations, settings = search.observations, search.settings
    found = yield from at_modes(search, spectrum := spectrum_for(observations, name, settings.K))
    # Whoever gives K is following the paper, whose full-data chain sums every frequency.
    if settings.K is None if settings.quadrature is None else settings.quadrature:
        plan = accuracy.first_plan(name, found)
    else:
        target = Target(found.target.space, in_full(observations, spectrum))
        plan = dataclasses.replace(found.plan(name), target=target)
    return (yield from compared_with_exact(search, plan))


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    if "nodes" not in plan.details:
        return Check({})
    observations, positions = search.observations, positions[:BATCH]
    full = in_full(observations, spectrum_for(observations, plan.method, search.settings.K))
    summed = np.array([frequency_terms(plan.space, full, x).sum() for x in positions])
    build = _on_rule(observations, full.spectrum)
    return (yield from accuracy.check(search, plan, positions, summed, build, (plan.method, full)))
