"""The paper's estimator over blocks of time, for long series with uneven times, errors or holes.

It is sized by measurement at the posterior's edge, and checked against the exact filter at the
draws. Where the filter's memory is too long for that, the exact filter runs.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcarma.checks import whole_number
from jaxcarma.fitting import ahead as compile_ahead
from jaxcarma.fitting import modes
from jaxcarma.fitting.methods import accuracy, sizing, subsampled
from jaxcarma.fitting.methods.sizing import Size
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.estimator import Taylor
from jaxcarma.likelihood.filtering.time_blocks import BlockTerms
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.report.findings import finding
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import pad, padded_size
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import Program, hot_program, place
from jaxcarma.runtime.stepping import Steps, in_batches
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import EstimatedTarget, log_likelihoods

_SHORTEST_OVERLAP, _SHORTEST_BLOCK, _MOST_GROUPS = 32, 96, 4096
_FEWEST_GROUPS = 2 * sizing.CHUNK
_WORTHWHILE = 0.4
"""The share of the filter's work above which "auto" would rather not subsample."""
_MOST_RESIZES = 2
_NEGLIGIBLE_MASS = 0.002


class Design(NamedTuple):
    terms: Any
    """With the blocks' ``length``, ``overlap`` and ``cost``."""
    firsts: Int[np.ndarray, " group"]
    """The worst first."""
    variates: Taylor
    size: Size
    steps: Float[np.ndarray, "point axis"]
    """From the mode to the points at which it was sized."""


def _group_values(fixed: tuple[BlockTerms, Array], firsts: Array) -> Array:
    return fixed[0](fixed[1])(firsts)


_values, _expansions = hot_program(_group_values), Program(subsampled.expansions)


def _at_once() -> int:
    return 1024 if backend.tuning().parallel else 64


def block_length(n: int, shortest: int, fewest_blocks: int) -> int:
    """For ``n`` values. It is below ``shortest`` only if there would be too few blocks."""
    length = max(shortest, 32 * math.ceil(n / (32 * _MOST_GROUPS)))
    return min(length, max(n // fewest_blocks, 1))


def _terms(observations: Observations, space: Any, settings: Settings, overlap: int) -> BlockTerms:
    n = len(observations.values)
    if settings.groups is None:
        length = block_length(n, max(_SHORTEST_BLOCK, overlap), _FEWEST_GROUPS)
    else:
        length = math.ceil(n / whole_number("groups", settings.groups, 2, n))
    return observations.blocks(subsampled.ModelOf(space), length, overlap)


def _each_group(terms: BlockTerms, firsts: np.ndarray, positions: np.ndarray) -> np.ndarray:
    placed = place(terms)
    return np.array([in_batches(_values, (placed, x), firsts, _at_once()) for x in positions])


def _target(space: Any, design: Design, centre: np.ndarray, by_hand: bool) -> EstimatedTarget:
    terms, (always, sampled), count = design.terms, design.size, len(design.firsts)
    room, chunk = padded_size(count, _MOST_GROUPS), sampled if by_hand else sizing.CHUNK
    variates = Taylor(*(pad(part, room, axis=0) for part in design.variates))
    made = estimator.assemble(terms, pad(design.firsts, room), centre, variates, chunk)
    made = dataclasses.replace(made, count=count)
    if not by_hand:
        made = dataclasses.replace(
            made, always=always, size=sampled, num_auxiliary=sizing.LARGEST_SAMPLE
        )
    return EstimatedTarget(space, made, made.num_auxiliary, chunk * terms.cost)


def ahead(observations: Observations, space: CarmaSpace, settings: Settings, name: str) -> None:
    terms, d = _terms(observations, space, settings, _SHORTEST_OVERLAP), space.size
    fixed, firsts = (terms, np.zeros(d)), np.zeros(_at_once(), int)
    _expansions.ahead(fixed, firsts)
    variates = Taylor(*(np.zeros((len(firsts), *[d] * k)) for k in range(3)))
    design = Design(
        terms, firsts, variates, Size(0, settings.subsample_size or 0), np.zeros((0, d))
    )
    target = _target(space, design, np.zeros(d), settings.subsample_size is not None)
    compile_ahead.sampling(observations, space, target, settings)
    _values.ahead(fixed, firsts)


def sized(
    terms: Any, n: int, variates: Taylor, values: np.ndarray, steps: np.ndarray, settings: Settings
) -> Design:
    """``values`` are the blocks' log-likelihoods at those steps from the centre."""
    firsts = np.arange(0, n, terms.length)
    if (given := settings.subsample_size) is not None:
        return Design(terms, firsts, variates, Size(0, given), steps)
    errors = np.nan_to_num(values - [variates(step) for step in steps], nan=1e6).clip(-1e6, 1e6)
    ranking = np.argsort(-np.abs(errors).max(axis=0))
    size = sizing.cheapest(errors[:, ranking], len(firsts), 1)
    return Design(terms, firsts[ranking], jax.tree.map(lambda x: x[ranking], variates), size, steps)


def _design(search: Search, plan: Plan, steps: np.ndarray, overlap: int) -> Steps[Design | None]:
    """None if the filter remembers too much of the series."""
    n, centre = len(search.observations.values), plan.modes[0].position
    exact = yield from log_likelihoods(plan.smooth, centre + steps)
    while True:
        terms = _terms(search.observations, plan.space, search.settings, overlap)
        values = _each_group(terms, firsts := np.arange(0, n, terms.length), centre + steps)
        if accuracy.spread_of_error(values.sum(axis=1), exact) <= accuracy.TOLERANCE / 2:
            break
        if (overlap := 2 * overlap) > n // _FEWEST_GROUPS:
            return None
    variates = in_batches(_expansions, (place(terms), centre), firsts, _at_once())
    return sized(terms, n, variates, values, steps, search.settings)


def in_full(plan: Plan, why: str) -> Plan:
    reason = f"subsampling in time was tried, and {why}"
    return dataclasses.replace(
        plan, method="kalman", target=plan.smooth, design=None, details={}, fallback=reason
    )


def subsampling(plan: Plan, design: Design, centre: np.ndarray, n: int, settings: Settings) -> Plan:
    """With this design, if it saves enough work."""
    terms, (always, sampled) = design.terms, design.size
    share = (always + sampled) * (terms.length + terms.overlap) / n
    by_hand = settings.subsample_size is not None
    if share > _WORTHWHILE and settings.method == "auto" and not by_hand:
        return in_full(plan, f"an accurate estimator would need {min(share, 1):.0%} of the work")
    details = {"groups": len(design.firsts), "always": always, "subsample_size": sampled}
    target = _target(plan.space, design, centre, by_hand)
    return dataclasses.replace(
        plan, target=target, design=design, details=details | {"overlap": terms.overlap}
    )


def _estimated(search: Search, plan: Plan, steps: np.ndarray, overlap: int) -> Steps[Plan]:
    if (design := (yield from _design(search, plan, steps, overlap))) is None:
        return in_full(plan, "the filter's memory is too long for it")
    n = len(search.observations.values)
    return subsampling(plan, design, plan.modes[0].position, n, search.settings)


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    plan = (yield from modes.in_time_domain(search, search.observations.kalman, key)).plan(name)
    return (yield from from_modes(search, plan, key))


def has_rivals(found: list[Mode]) -> bool:
    """Control variates serve one mode, and would keep the chains out of any other."""
    return any(mode.log_mass > found[0].log_mass + math.log(_NEGLIGIBLE_MASS) for mode in found[1:])


def first_steps(found: list[Mode], rng: np.random.Generator) -> np.ndarray:
    steps = sizing.test_points(found, rng)
    return np.concatenate([steps, -steps[: steps.shape[1]]])


def from_modes(search: Search, plan: Plan, key: Key) -> Steps[Plan]:
    """``plan`` has the exact filter, without any columns."""
    if has_rivals(plan.modes):
        return in_full(plan, "the posterior has several modes")
    plan = dataclasses.replace(plan, modes=plan.modes[:1])
    steps = first_steps(plan.modes, key.child("sizing").generator())
    return (yield from _estimated(search, plan, steps, _SHORTEST_OVERLAP))


def steps_to_check(design: Design, steps: np.ndarray, settings: Settings) -> np.ndarray:
    """A stuck chain cannot show where the estimator fails, so the test points count too."""
    return steps if settings.subsample_size is None else np.vstack([steps, 0.7 * design.steps])


def judged(
    plan: Plan,
    design: Design,
    steps: np.ndarray,
    values: np.ndarray,
    error: float,
    settings: Settings,
    resized: Callable[[Plan, np.ndarray, int], Steps[Plan]],
) -> Steps[Check]:
    """From the blocks' ``values`` at those steps, and the ``error`` that the overlap leaves."""
    errors = (values - [design.variates(step) for step in steps])[:, design.size.always :]
    variances = errors.shape[1] ** 2 * errors.var(axis=1) / design.size.sampled
    worst = float(np.nan_to_num(variances, nan=np.inf).max())
    details, inexact = {"overlap_error": error, "worst_variance": worst}, error > accuracy.TOLERANCE
    if not inexact and worst <= subsampled.NOISY:
        return Check(details)
    if settings.subsample_size is not None and not inexact:
        return Check(details, failure=finding("noisy_estimator", variance=worst, by_hand=True))
    if plan.level == _MOST_RESIZES:
        return Check(details, in_full(plan, "it failed its check against the exact filter"))
    further = np.concatenate([design.steps, 1.1 * steps[np.argsort(-variances)[:4]]])
    finer = dataclasses.replace(plan, level=plan.level + 1)
    overlap = design.terms.overlap * (1 + inexact)
    return Check(details, (yield from resized(finer, further, overlap)))


def check(search: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    design, centre = plan.design, plan.modes[0].position
    steps = steps_to_check(design, positions - centre, search.settings)
    values = _each_group(design.terms, design.firsts, centre + steps)
    exact = yield from log_likelihoods(plan.smooth, centre + steps)
    error = accuracy.spread_of_error(values.sum(axis=1), exact)
    resized = functools.partial(_estimated, search)
    return (yield from judged(plan, design, steps, values, error, search.settings, resized))
