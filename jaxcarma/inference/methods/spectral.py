"""The Whittle likelihood and its debiased form, in full or subsampled."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.inference import accuracy, ahead, modes, scores, subsampling
from jaxcarma.inference.job import Job, Plan
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.target import Target, likelihood_heights
from jaxcarma.likelihood import frequency_sum
from jaxcarma.likelihood.expected_periodogram import ExpectedPeriodogram
from jaxcarma.likelihood.spectra import Spectrum, aliased

SAFE_SHIFT = 0.3
"""A 95% interval that is this many standard deviations off still covers 94% of the time."""


class Fitted(NamedTuple):
    """A spectral likelihood at its modes."""

    target: Target
    modes: list[Mode]
    whole: frequency_sum.Whittle
    build: modes.OnRule


def at_modes(job: Job, spectrum: Spectrum, subsampled: bool = False) -> Fitted:
    problem, method = job.problem, job.settings.method
    if problem.irregularity:
        raise InputError(
            f"The series has {problem.irregularity}, and method {method!r} needs a complete "
            'regular one. Use method "auto" or "kalman", which handle that exactly.'
        )
    if "mean" in job.space.given:
        raise InputError(
            f"Method {method!r} leaves out frequency zero, so it cannot use a prior for the mean. "
            'Use method "auto", "exact" or "kalman".'
        )

    def build(rule: Any, near: Any, size: int) -> frequency_sum.Whittle:
        return frequency_sum.on_nodes(problem.fourier, spectrum, rule, size)

    whole = frequency_sum.every_frequency(problem.fourier, spectrum, problem.padded_length // 2)
    if subsampled:
        ahead.subsampled(job, whole)
    return Fitted(*modes.on_quadrature(job, job.space, build, job.basins), whole, build)


def distance_from_exact(job: Job, fitted: Fitted) -> float:
    """How far the exact posterior lies from this one, in this one's standard deviations; or the
    change in curvature, if that is larger."""
    mode = fitted.modes[0]
    exact, steps = job.scores(job.space, mode), scores.STEP * mode.axes.T
    values = likelihood_heights(
        fitted.target, mode.position + np.vstack([steps, -steps, 0 * steps[0]])
    )
    up, down = np.split(values[:-1] - values[-1], 2)
    shift = np.linalg.norm(exact.stretches.sum(axis=0) - (up - down) / (2 * scores.STEP))
    bend = np.abs(exact.bend + (up + down) / scores.STEP**2).max()
    return float(np.nan_to_num(max(shift, bend), nan=np.inf))


def _flagged(job: Job, fitted: Fitted, first: Plan) -> Plan:
    """With its distance from the exact posterior, and a warning if that is large. The plans that
    follow it get both too."""

    def review(positions: np.ndarray) -> Plan | str | None:
        outcome = first.review(positions)
        return _flagged(job, fitted, outcome) if isinstance(outcome, Plan) else outcome

    plan, distance = dataclasses.replace(first, review=review), distance_from_exact(job, fitted)
    plan.details["distance_from_exact"] = distance
    if distance <= SAFE_SHIFT:
        return plan
    cause = (
        "leakage" if job.settings.K is None else f"leakage or truncation at K = {job.settings.K}"
    )
    warning = (
        f"Method {plan.method!r} is unsafe on this series: {cause} puts its posterior about "
        f'{distance:.2g} sd from the exact one. Use method="exact".'
    )
    return dataclasses.replace(plan, warnings=(warning,))


def _in_full(job: Job, method: str, spectrum: Spectrum) -> Plan:
    fitted, settings = at_modes(job, spectrum), job.settings

    def summed(positions: np.ndarray) -> np.ndarray:
        terms = (subsampling.frequency_terms(job.space, fitted.whole, x) for x in positions)
        return np.array([each.sum() for each in terms])

    # Whoever gives K is following the paper, whose full-data chain sums every frequency.
    if settings.K is None if settings.quadrature is None else settings.quadrature:
        plan = accuracy.checked_plan(
            job, method, fitted[:2], fitted.build, summed, lambda: fitted.whole
        )
    else:
        plan = Plan(method, fitted.target, fitted.modes, Target(job.space, fitted.whole))
    return _flagged(job, fitted, plan)


def design(job: Job, fitted: Fitted) -> subsampling.Design:
    job.progress("Sizing the subsample", 0, 0)
    return subsampling.first_design(job.space, fitted.whole, fitted.modes, job.settings, job.rng)


def estimated(job: Job, method: str, fitted: Fitted, chosen: subsampling.Design) -> Plan:
    return _flagged(job, fitted, subsampling.plan(method, *fitted[:3], chosen, job.settings))


def _subsampled(job: Job, method: str, spectrum: Spectrum) -> Plan:
    fitted = at_modes(job, spectrum, subsampled=True)
    return estimated(job, method, fitted, design(job, fitted))


def _expected(job: Job) -> Spectrum:
    return ExpectedPeriodogram(1.0, float(len(job.problem.values)))


def whittle(job: Job) -> Plan:
    return _in_full(job, "whittle", aliased(1.0, job.settings.K))


def subsample(job: Job) -> Plan:
    return _subsampled(job, "subsample", aliased(1.0, job.settings.K))


def debiased(job: Job) -> Plan:
    return _in_full(job, "debiased", _expected(job))


def debiased_subsample(job: Job) -> Plan:
    return _subsampled(job, "debiased-subsample", _expected(job))
