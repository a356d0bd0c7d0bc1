"""The paper's method: the Whittle likelihood, or its debiased form, estimated from a subsample."""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import numpy as np

from jaxcarma.fitting import ahead as compile_ahead
from jaxcarma.fitting.methods import sizing, spectral
from jaxcarma.fitting.methods.sizing import Design, Size
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.estimator import Taylor
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral.frequency_sum import WhittleInRows
from jaxcarma.likelihood.spectral.grouping import Groups, GroupTerms
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.report.findings import finding
from jaxcarma.runtime.arrays import pad, padded_size
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import Effort, Program
from jaxcarma.runtime.pytree import pytree
from jaxcarma.runtime.stepping import Steps, in_batches
from jaxcarma.sampling.target import EstimatedTarget

NOISY = 1.5
"""A variance within the posterior that calls for a remedy."""
_MOST_RESIZES = 2
_LITTLE_WORK = 2**21
_GROUPS_AT_ONCE = 512


def expansions(fixed: tuple[Any, Any], groups: Any) -> Taylor:
    return estimator.control_variates(fixed[0], groups, fixed[1])


_brief, _long = (Program(expansions, effort) for effort in (Effort.LOW, Effort.MEDIUM))


@pytree
class ModelOf:
    space: Any

    def __call__(self, position: Any) -> Any:
        return self.space.model(position)


def _terms(space: Any, design: Design) -> GroupTerms:
    return GroupTerms(design.likelihood.spectrum, ModelOf(space))


def _variates_program(design: Design) -> Program:
    """It takes ``jax.hessian`` of each group's log-likelihood."""
    return _brief if design.likelihood.cost < _LITTLE_WORK else _long


def _padded_count(design: Design) -> int:
    least = sizing.PADDED_GROUPS // (2 if design.ranking is None else 1)
    return padded_size(design.groups, least)


def _target(
    space: Any, design: Design, groups: Groups, centre: np.ndarray, variates: Taylor
) -> EstimatedTarget:
    size = design.size.sampled if design.ranking is None else sizing.CHUNK
    made = estimator.assemble(_terms(space, design), groups, centre, variates, size)
    made = dataclasses.replace(made, count=design.groups)
    if design.ranking is not None:
        always, sampled = design.size
        made = dataclasses.replace(
            made, always=always, size=sampled, num_auxiliary=sizing.LARGEST_SAMPLE
        )
    cost = size * design.length * design.likelihood.spectrum.cost
    return EstimatedTarget(space, made, made.num_auxiliary, cost)


def placeholder(space: Any, likelihood: WhittleInRows, settings: Settings) -> tuple[Design, Any]:
    """A design and a target with the shapes that `estimated` will give."""
    given, d = settings.subsample_size, space.size
    shape, ranking = sizing.group_shape(likelihood.count, settings), None if given else np.zeros(0)
    design = Design(likelihood, *shape, Size(0, given or 0), ranking, np.zeros((0, d)))
    count = _padded_count(design)
    members = np.broadcast_to(0.0, (count, design.length))
    variates = Taylor(*(np.broadcast_to(0.0, (count, *[d] * k)) for k in range(3)))
    groups = Groups(members, members, np.zeros(count, int))
    return design, _target(space, design, groups, np.zeros(d), variates)


def ahead(observations: Observations, space: CarmaSpace, settings: Settings, name: str) -> None:
    space = space.without(["mean"])
    full = spectral.in_full(observations, spectral.spectrum_for(observations, name, settings.K))
    design, target = placeholder(space, full, settings)
    made = target.estimator
    batch = Groups(*(x[:_GROUPS_AT_ONCE] for x in made.groups))
    _variates_program(design).ahead((made.terms, made.centre), batch)
    compile_ahead.sampling(observations, space, target, settings)
    spectral.terms_program.ahead(space, full, made.centre)


def first_design(search: Search, plan: Plan, key: Key) -> Design:
    spectrum = plan.smooth.likelihood.spectrum  # type: ignore[attr-defined]
    full = spectral.in_full(search.observations, spectrum)
    steps = sizing.test_points(plan.modes, key.child("sizing").generator())
    return sizing.design(plan.space, full, plan.modes[0].position, steps, search.settings)


def estimated(plan: Plan, design: Design) -> Plan:
    """The plan with its likelihood estimated, by control variates at its first mode."""
    centre, count = plan.modes[0].position, _padded_count(design)
    real = design.grouped(design.likelihood.ordinates)
    # The padding repeats a real group with nothing in it, so that its terms are finite, and zero.
    rows = np.minimum(np.arange(count), design.groups - 1)
    used = np.arange(count) < design.groups
    groups = Groups(real.abscissa[rows], real.power[rows] * used[:, None], real.filled[rows] * used)
    fixed = _terms(plan.space, design), centre
    found = in_batches(_variates_program(design), fixed, real, _GROUPS_AT_ONCE)
    variates = Taylor(*(pad(part, count, axis=0) for part in found))
    always, sampled = design.size
    sizes = {"groups": design.groups, "always": always, "subsample_size": sampled}
    target = _target(plan.space, design, groups, centre, variates)
    return dataclasses.replace(plan, target=target, design=design, details=plan.details | sizes)


def smooth_plan(search: Search, name: str) -> Steps[Plan]:
    spectrum = spectral.spectrum_for(search.observations, name, search.settings.K)
    found = yield from spectral.at_modes(search, spectrum)
    return (yield from spectral.compared_with_exact(search, found.plan(name)))


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    plan = yield from smooth_plan(search, name)
    return estimated(plan, first_design(search, plan, key))


def _true_variance(plan: Plan, step: np.ndarray) -> float:
    design, target = plan.design, cast(Any, plan.target)
    terms = spectral.frequency_terms(plan.space, design.likelihood, plan.modes[0].position + step)
    sums = design.grouped(design.likelihood.ordinates._replace(power=terms)).power.sum(axis=1)
    errors = (sums - target.estimator.variates(step)[: design.groups])[design.size.always :]
    return len(errors) ** 2 * float(errors.var()) / design.size.sampled


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    yield from ()  # One series makes this work wide by itself.
    design, centre = plan.design, plan.modes[0].position
    by_hand = search.settings.subsample_size is not None
    # A chain that has stuck cannot show where the estimator fails, so the test points count too.
    steps = np.concatenate([positions - centre, 0.7 * design.steps * by_hand])
    steps = steps[np.abs(steps).any(axis=1)]
    variances = np.nan_to_num([_true_variance(plan, step) for step in steps], nan=np.inf)
    details = {"worst_variance": (worst := float(variances.max(initial=0)))}
    if worst <= NOISY:
        return Check(details)
    if by_hand or plan.level == _MOST_RESIZES:
        return Check(details, failure=finding("noisy_estimator", variance=worst, by_hand=by_hand))
    further = np.concatenate([design.steps, 1.1 * steps[np.argsort(-variances)[:4]]])
    larger = sizing.design(plan.space, design.likelihood, centre, further, search.settings)
    return Check(details, estimated(dataclasses.replace(plan, level=plan.level + 1), larger))
