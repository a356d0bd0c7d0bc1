"""The likelihood that the chains evaluate: the whole filter, or a subsample of its blocks."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcarma.fitting.driver.search import Found, overlap_error
from jaxcarma.fitting.driver.sweeps import Sweep
from jaxcarma.fitting.methods import accuracy, kalman_subsampled, subsampled
from jaxcarma.fitting.methods.kalman_subsampled import Design, in_full
from jaxcarma.fitting.plan import Check, Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.mixture import density
from jaxcarma.runtime import backend
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.samplers import SAMPLERS
from jaxcarma.sampling.target import Target

_CHECKED, _COMPARED = 16, 6
"""Draws at which the estimator's variance is measured, and at which the overlap's error is."""


class Subsampler(NamedTuple):
    blocks: Sweep
    design: Design


def _each_block(blocks: Sweep, centre: np.ndarray, steps: np.ndarray) -> Steps[np.ndarray]:
    assert blocks.length is not None
    return (yield from blocks.terms(centre + steps, blocks.length))[:, :-1]


def _estimated(
    found: Found, plan: Plan, settings: Settings, steps: np.ndarray, overlap: int
) -> Steps[Plan]:
    sweep, (_, centre, group, variates) = found.sweep, found.optimum
    assert variates is not None
    blocks = dataclasses.replace(sweep, length=group, overlap=overlap)
    values = yield from _each_block(blocks, centre, np.vstack([0 * centre, steps]))
    terms = density.BlockTerms(blocks.in_blocks(), subsampled.ModelOf(sweep.space))  # type: ignore[arg-type]
    design = kalman_subsampled.sized(
        terms, sweep.n, variates._replace(value=values[0]), values[1:], steps, settings
    )
    plan = kalman_subsampled.subsampling(plan, design, centre, sweep.n, settings)
    return dataclasses.replace(plan, design=plan.design and Subsampler(blocks, design))


def build(found: Found, settings: Settings, key: Key) -> Steps[Plan]:
    sweep, likelihood = found.sweep, found.sweep.whole()
    # On a CPU the proposals alone fill the lanes, but a gradient's one model does not.
    wide = backend.tuning().parallel or SAMPLERS[settings.sampler].sweep == 1
    if wide and found.overlap:
        likelihood = density.in_blocks(likelihood, sweep.overlap)
    target, asked = Target(sweep.space, likelihood), settings.method != "auto"
    reason = "it was asked for" if asked else "the series is short enough to filter in full"
    plan = Plan("kalman", target, found.modes, target, reason=reason)
    if settings.method == "kalman" or not (asked or sweep.is_long):
        return plan
    plan = plan if asked else dataclasses.replace(plan, reason="the series is long")
    if found.overlap is None:
        return in_full(plan, "the filter's memory is too long for it")
    if kalman_subsampled.has_rivals(found.modes):
        return in_full(plan, "the posterior has several modes")
    if found.optimum.expansions is None:
        return in_full(plan, "the posterior is too far from Gaussian")
    plan = dataclasses.replace(plan, method="kalman-subsample", modes=found.modes[:1])
    steps = kalman_subsampled.first_steps(plan.modes, key.generator())
    return (yield from _estimated(found, plan, settings, steps, found.overlap))


def _check_blocks(found: Found, plan: Plan, positions: np.ndarray) -> Steps[Check]:
    likelihood, sweep = plan.smooth.likelihood, found.sweep
    assert isinstance(likelihood, density.GaussianSum)
    if likelihood.blocks == 1:
        return Check({})
    error = yield from overlap_error(sweep, likelihood.length, likelihood.overlap, positions)
    whole = Target(sweep.space, sweep.whole())
    better = dataclasses.replace(plan, smooth=whole, target=whole)
    return Check({"overlap_error": error}, better if error > accuracy.TOLERANCE else None)


def check(
    found: Found, search: Search, plan: Plan, positions: np.ndarray, key: Key
) -> Steps[Check]:
    compared = positions[-_COMPARED:]
    if plan.design is None:
        return (yield from _check_blocks(found, plan, compared))
    (blocks, design), centre = plan.design, found.optimum.centre
    error = yield from overlap_error(found.sweep, blocks.length, blocks.overlap, compared)
    steps = kalman_subsampled.steps_to_check(design, positions[:_CHECKED] - centre, search.settings)
    values = (yield from _each_block(blocks, centre, steps))[:, design.firsts // blocks.length]

    def resized(plan: Plan, further: np.ndarray, overlap: int) -> Steps[Plan]:
        return _estimated(found, plan, search.settings, further, overlap)

    return (
        yield from kalman_subsampled.judged(
            plan, design, steps, values, error, search.settings, resized
        )
    )
