"""The default: the paper's subsampler where it is right, and an exact likelihood elsewhere."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxcarma.inference.job import Job, Plan
from jaxcarma.inference.methods import exact, kalman, spectral
from jaxcarma.inference.samplers import SAMPLERS
from jaxcarma.likelihood.spectra import aliased

LONG = 50_000
"""From here, a sample of 1% of the frequencies is at least 250 of them."""
SHORT = 64
"""Below this the filter is the cheaper exact method."""
LONG_WITH_HOLES = 5_000
SMALL_SHARE = 0.05
_PLAIN_LEAK = 100.0


def _because(reason: str, plan: Plan, fallback: Callable[[], Plan] | None = None) -> Plan:
    """Where the plan's review ends in a warning, the fallback runs instead."""

    def review(positions: np.ndarray) -> Plan | str | None:
        outcome = plan.review(positions)
        if isinstance(outcome, Plan):
            return _because(reason, outcome, fallback)
        return fallback() if outcome and fallback else outcome

    return dataclasses.replace(plan, reason=reason, review=review)


def _irregular(job: Job) -> Plan:
    problem, fault = job.problem, f"the series has {job.problem.irregularity}"
    if problem.times is not None or problem.yerr is not None or problem.n < LONG_WITH_HOLES:
        return _because(fault, kalman.plan(job))
    return _because(
        f"{fault}, for which the Kalman filter corrects it",
        exact.plan(job),
        lambda: _because(f"{fault}, and the faster way was not accurate", kalman.plan(job)),
    )


def plan(job: Job) -> Plan:
    def exactly(reason: str) -> Plan:
        return _because(reason, exact.plan(job))

    problem = job.problem
    if problem.irregularity:
        return _irregular(job)
    if problem.n < SHORT:
        return _because("the series is very short", kalman.plan(job))
    if problem.n < LONG:
        return exactly(f"subsampling gains nothing below {LONG:,} values")
    if problem.padded_length:
        return exactly("series of any length can share its compiled code")
    if SAMPLERS[job.settings.sampler].gradients or "mean" in job.space.given:
        return exactly("subsampling allows neither NUTS nor a prior for the mean")

    # Where leakage is plain, the subsampler's programs are not worth compiling ahead.
    likely = problem.leakage < _PLAIN_LEAK
    fitted = spectral.at_modes(job, aliased(1.0, job.settings.K), subsampled=likely)
    distance = spectral.distance_from_exact(job, fitted)
    if distance > spectral.SAFE_SHIFT:
        return exactly(f"the Whittle posterior is about {distance:.2g} sd from the exact one")
    chosen = spectral.design(job, fitted)
    if chosen.share > SMALL_SHARE and job.settings.subsample_size is None:
        return exactly(f"a quiet estimator would need {chosen.share:.0%} of the frequencies")
    return _because(
        f"the series is long and complete, the Whittle mode is {distance:.2f} sd from the exact "
        "one, and a small subsample is quiet",
        spectral.estimated(job, "subsample", fitted, chosen),
        lambda: exactly("the subsampled estimator proved noisy"),
    )
