"""The table of methods. To add one, write a module with a ``plan`` function and list it here."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jaxcarma.errors import InputError
from jaxcarma.inference.job import Job, Plan
from jaxcarma.inference.methods import auto, exact, kalman, spectral
from jaxcarma.inference.samplers import SAMPLERS
from jaxcarma.inference.settings import Settings, check_choice


class Method(NamedTuple):
    plan: Callable[[Job], Plan]
    options: tuple[str, ...] = ()
    """Which of the optional settings it takes."""
    random: bool = False
    """Whether it may estimate its likelihood, which rules out gradient-based samplers."""


_SIZES = ("groups", "subsample_size")
METHODS = {
    "auto": Method(auto.plan, ("K", *_SIZES)),
    "subsample": Method(spectral.subsample, ("K", *_SIZES), random=True),
    "whittle": Method(spectral.whittle, ("K", "quadrature")),
    "kalman": Method(kalman.plan),
    "exact": Method(exact.plan),
    "debiased": Method(spectral.debiased, ("quadrature",)),
    "debiased-subsample": Method(spectral.debiased_subsample, _SIZES, random=True),
}


def unused_options(settings: Settings, method: str) -> list[str]:
    given = [name for name in ("K", "quadrature", *_SIZES) if getattr(settings, name) is not None]
    return [name for name in given if name not in METHODS[method].options]


def method_for(settings: Settings) -> Method:
    check_choice("method", settings.method, METHODS)
    method = METHODS[settings.method]
    if unused := unused_options(settings, settings.method):
        takers = ", ".join(name for name, other in METHODS.items() if unused[0] in other.options)
        raise InputError(
            f"{unused[0]} has no meaning for method {settings.method!r}. It is for: {takers}."
        )
    if method.random and SAMPLERS[settings.sampler].gradients:
        raise InputError('NUTS needs a likelihood that is not estimated. Use method="exact".')
    return method
