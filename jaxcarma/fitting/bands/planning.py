"""The method and the sampler for several bands."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcarma.fitting import coefficients, modes
from jaxcarma.fitting.bands.preparation import Prepared
from jaxcarma.fitting.methods import integration, kalman_subsampled
from jaxcarma.fitting.plan import Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.samplers import SAMPLERS
from jaxcarma.sampling.target import Target

LONG = 20_000
_MOST_EXPANDED = 30
"""Parameters. The control variates' cost grows as the square of their number."""
_FEW_PARAMETERS, _VALUES_FOR_A_PARAMETER = 8, 1000
_FEW_PEAKS, _NARROW_LAG = 3, 0.01
"""A standard deviation, as a share of the range."""
_CLEAR_OF_THE_LIMITS = 8.0
"""In a lag's standard deviations."""


def _sampler(prepared: Prepared, found: modes.Found, settings: Settings) -> str:
    """Independent proposals serve if the parameters are few or the posterior is nearly normal,
    unless a lag spreads over its range."""
    size, lags = len(found.modes[0].position), found.target.space.lags().any(axis=0)  # type: ignore[attr-defined]
    widest = max(np.linalg.norm(mode.axes[lags], axis=1).max(initial=0) for mode in found.modes)
    simple = not lags.any() or (widest < _NARROW_LAG and len(found.modes) <= _FEW_PEAKS)
    normal = len(found.modes) == 1 and prepared.observations.n >= _VALUES_FOR_A_PARAMETER * size
    serves = simple and (size <= _FEW_PARAMETERS or normal)
    return "hmc" if settings.sampler == "mixed" and not serves else ""


def _why_in_full(prepared: Prepared, plan: Plan, settings: Settings) -> str:
    mode, lags = plan.modes[0], plan.space.lags().any(axis=0)
    room = np.minimum(mode.position, 1 - mode.position) / np.linalg.norm(mode.axes, axis=1)
    if settings.method == "kalman":
        return "it was asked for"
    if settings.method == "auto" and prepared.observations.n < LONG:
        return f"subsampling gains nothing below {LONG:,} values in bands"
    if (room[lags] < _CLEAR_OF_THE_LIMITS).any():
        return "a lag is near the end of its range, where subsampling is not accurate"
    if SAMPLERS[settings.sampler].gradients:
        return f"subsampling does not allow {settings.sampler.upper()}"
    too_many = settings.method == "auto" and plan.space.size > _MOST_EXPANDED
    return "the parameters are too many to subsample" * too_many


def build(
    prepared: Prepared, found: modes.Found, settings: Settings, key: Key
) -> Steps[tuple[Search, Plan]]:
    space, best = found.target.space, found.modes[0].position
    observations = prepared.observations
    exact = dataclasses.replace(
        found.plan("kalman"), integrated=True, sampler=_sampler(prepared, found, settings)
    )
    if reason := _why_in_full(prepared, exact, settings):
        return Search(observations, space, settings, {}), dataclasses.replace(exact, reason=reason)  # type: ignore[arg-type]

    observations = (yield from coefficients.at_best(observations, found.target, best))[0]  # type: ignore[arg-type, assignment]
    observations = observations.in_order(space.model(best).lag)
    target = dataclasses.replace(found.target, likelihood=observations.gaussian)
    exact = dataclasses.replace(exact, smooth=target, target=target)
    search = Search(observations, space, settings, {}, exact=exact)  # type: ignore[arg-type]
    plan = modes.Found(Target(space, observations.kalman), found.modes).plan("kalman-subsample")
    if settings.method == "auto":
        plan = dataclasses.replace(plan, reason="the bands are long")
    plan = yield from kalman_subsampled.from_modes(search, plan, key)
    return search, (yield from integration.with_coefficients(search, plan, key.child("means")))
