"""The default: the paper's subsampler where it is right, and an exact likelihood elsewhere."""

from __future__ import annotations

import dataclasses

from jaxcarma.fitting.methods import METHODS, spectral, subsampled
from jaxcarma.fitting.plan import Plan, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.samplers import SAMPLERS

LONG = 50_000
"""From here, a sample of 1% of the frequencies is at least 250 of them."""
SHORT = 64
"""Below this the filter is the cheaper exact method."""
LONG_IRREGULAR = 5_000
MANY_HOLES = 0.1
SMALL_SHARE = 0.05
_PLAIN_LEAK = 100.0
_SURE_P = 2


def _choice(observations: Observations, space: CarmaSpace, settings: Settings) -> tuple[str, str]:
    """The method and the reason, as far as they are known before the mode is."""
    if observations.features:
        fault = f"the series has {observations.irregularity}"
        if observations.n < LONG_IRREGULAR:
            return "kalman", fault
        few_holes = observations.holes <= MANY_HOLES * len(observations.values)
        if observations.features <= METHODS["exact"].accepts and few_holes:
            return "exact", f"{fault}, for which the Kalman filter corrects it"
        if SAMPLERS[settings.sampler].gradients:
            return "kalman", f"{fault}, and subsampling does not allow {settings.sampler.upper()}"
        return "kalman-subsample", f"{fault}, and is long"
    if observations.n < SHORT:
        return "kalman", "the series is very short"
    if observations.n < LONG:
        return "exact", f"subsampling gains nothing below {LONG:,} values"
    if SAMPLERS[settings.sampler].gradients or "mean" in space.given:
        return "exact", "subsampling allows neither gradients nor a prior for the mean"
    return "subsample", "the series is long and complete"


def ahead(observations: Observations, space: CarmaSpace, settings: Settings, name: str) -> None:
    name = _choice(observations, space, settings)[0]
    if name == "subsample" and observations.leakage > _PLAIN_LEAK:
        name = "exact"
    # At a high order the subsampler is slow to compile, and is often turned down for "exact".
    if name == "subsample" and space.order[0] > _SURE_P:
        spectral.ahead_of_comparison(observations, space, settings)
        return
    METHODS[name].load().ahead(observations, space, settings, name)


def build(search: Search, name: str, key: Key) -> Steps[Plan]:
    def because(method: str, reason: str) -> Steps[Plan]:
        plan = yield from METHODS[method].load().build(search, method, key)
        return dataclasses.replace(plan, reason=reason)

    method, reason = _choice(search.observations, search.space, search.settings)
    if method != "subsample":
        return (yield from because(method, reason))
    plan = yield from subsampled.smooth_plan(search, method)
    if (distance := plan.details["distance_from_exact"]) > spectral.SAFE_SHIFT:
        reason = f"the Whittle posterior is about {distance:.2g} sd from the exact one"
        return (yield from because("exact", reason))
    design = subsampled.first_design(search, plan, key)
    if design.share > SMALL_SHARE and search.settings.subsample_size is None:
        reason = f"an accurate estimator would need {design.share:.0%} of the frequencies"
        return (yield from because("exact", reason))
    reason += (
        f", the Whittle mode is {distance:.2f} sd from the exact one, and a small subsample "
        "estimates the likelihood accurately"
    )
    return dataclasses.replace(subsampled.estimated(plan, design), reason=reason)
