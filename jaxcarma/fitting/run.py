"""The stages that every fit shares. Only this file loops back, when a check asks for a finer
likelihood."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxcarma.errors import Finding, InputError
from jaxcarma.fitting import coefficients, recovery
from jaxcarma.fitting.methods import METHODS, integration
from jaxcarma.fitting.plan import Check, Plan, Sample, Search, extent_of
from jaxcarma.fitting.search import find_basins
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace, carma_space
from jaxcarma.parameters.coefficient_priors import INTEGRATED, without
from jaxcarma.process.full_model import Model
from jaxcarma.report import diagnostics
from jaxcarma.report.findings import finding
from jaxcarma.runtime import backend
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import compile_seconds
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.chains import Lengths
from jaxcarma.sampling.samplers import SAMPLERS
from jaxcarma.sampling.target import Target

_CHECKED_DRAWS = 32
_MOST_SEARCHES = 4
_MOST_CYCLES = 10**9

Naming = Callable[[Plan, np.ndarray], Mapping[str, Any]]
"""From positions to the parameters that the user will see."""


@contextmanager
def memory_errors_named(settings: Settings) -> Iterator[None]:
    """Refuses at once what cannot fit, and says what to lower if memory runs out later."""
    try:
        # Each step holds its uniform numbers three times: as drawn, as proposed and as kept.
        steps = settings.chains * SAMPLERS[settings.sampler].sweep
        backend.require_memory(3 * 8 * steps * (settings.subsample_size or 0))
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        sizes = {
            name: getattr(settings, name) for name in ("chains", "draws", "subsample_size", "K")
        }
        given = ", ".join(f"{name}={size:,}" for name, size in sizes.items() if size)
        cause = str(error).partition("\n")[0] or "an allocation failed"
        raise InputError(
            f"There is not enough memory for this fit ({cause}). Lower one of {given}."
        ) from error


def fewest_values(order: tuple[int, int], settings: Settings) -> int:
    """One Fourier frequency for each parameter, and one to spare."""
    return 2 * (sum(order) + len(settings.parameters) + 2) + 1


def space_for(observations: Observations, order: tuple[int, int], settings: Settings) -> CarmaSpace:
    if observations.n < (needed := fewest_values(order, settings)):
        raise InputError(
            f"The series is too short for CARMA{order}: it has {observations.n} values, and that "
            f"order needs at least {needed}."
        )
    integrated = () if observations.regression is None else INTEGRATED
    prior = without(settings.prior, integrated)
    space = carma_space(extent_of(observations), order, settings.parameters, prior).without(
        integrated
    )
    return reaching_min_period(space, observations.span, settings)


def reaching_min_period(space: Any, standard_span: float, settings: Settings) -> Any:
    if settings.min_period is None:
        return space
    span = standard_span * space.units.delta
    if not span / _MOST_CYCLES <= settings.min_period < span:
        raise InputError(
            f"min_period is {settings.min_period:g}, and the series spans {span:g}. It must be "
            f"shorter than that, by a factor of at most {_MOST_CYCLES:,}. Check its unit."
        )
    highest = 2 * np.pi * space.units.delta / settings.min_period
    return dataclasses.replace(space.reaching(highest), highest=highest)


def require_suitable(observations: Observations, method: str) -> None:
    if observations.features <= METHODS[method].accepts:
        return
    needs = "cannot take" if METHODS[method].accepts else "cannot take: it needs a complete series"
    raise InputError(
        f"The series has {observations.irregularity}, which method {method!r} {needs}. Use "
        'method "auto" or "kalman", which handle that exactly.'
    )


def search(
    observations: Observations,
    space: CarmaSpace,
    settings: Settings,
    key: Key,
    smaller: Sequence[Model] = (),
) -> Steps[Search]:
    spectral = space.of_periodogram()
    for _ in range(_MOST_SEARCHES):
        basins = yield from find_basins(spectral, observations.fourier, key.generator(), smaller)
        if observations.regression is None or not len(basins):
            break
        # Least squares ignores the process. What it leaves of the columns can hide the right basin.
        target, best = Target(space, observations.gaussian), space.join(spectral.split(basins[0]))
        observations, gain = yield from coefficients.at_best(observations, target, best)
        if gain < 3 + np.sqrt(observations.n) / 50:
            break
    return Search(observations, space, settings, spectral.split(basins), tuple(smaller))


def _for_checking(positions: np.ndarray, key: Key) -> np.ndarray:
    """Random draws, and before them some from far out along the posterior's coordinates."""
    flat = positions.reshape(-1, positions.shape[-1])
    few = flat[key.generator().choice(len(flat), 1000)]
    far = np.abs(few - few.mean(axis=0)).argmax(axis=0)[:6]
    return np.concatenate([few[far], few])[:_CHECKED_DRAWS]


def _check_method(found: Search, plan: Plan, positions: np.ndarray, key: Key) -> Steps[Check]:
    method = METHODS[plan.method]
    if not hasattr(module := method.load(), "check"):
        return Check({})
    check = yield from module.check(found, plan, positions, key)
    if check.failure is None or method.fallback is None or found.settings.method != "auto":
        return check
    name, reason = method.fallback
    fallback = yield from METHODS[name].load().build(found, name, key.child("fallback"))
    return Check(check.details, dataclasses.replace(fallback, reason=reason))


def _check(found: Search, plan: Plan, few: np.ndarray, key: Key) -> Steps[Check]:
    check = yield from _check_method(found, plan.inner or plan, few, key)
    return (yield from integration.check(found, plan, check, few, key.child("coefficients")))


def _lengths(settings: Settings, plan: Plan, named: Naming) -> Lengths:
    wanted = settings.ess
    if wanted is None:
        return Lengths(settings.chains, settings.warmup, settings.draws)

    def needed(positions: np.ndarray) -> float:
        done = positions.shape[1]
        return done * diagnostics.shortfall(named(plan, positions), wanted)

    return Lengths(settings.chains, settings.warmup, settings.draws, needed)


def _with(drawn: Sample, details: dict[str, float], doubt: Finding | None) -> Sample:
    findings = drawn.plan.findings + ((doubt,) if doubt else ())
    plan = dataclasses.replace(drawn.plan, details=drawn.plan.details | details, findings=findings)
    return drawn._replace(plan=plan)


def sample(
    found: Search,
    plan: Plan,
    named: Naming,
    key: Key,
    progress: Progress,
    checker: Callable[[Search, Plan, np.ndarray, Key], Steps[Check]] = _check,
) -> Steps[Sample]:
    """Sample, check the approximations, and rerun if they fall short.

    On Ctrl-C a sampler returns the draws that it has. If it has none yet, or the check is under
    way, the interrupt arrives here, and the last finished run is returned.
    """
    latest, doubt, seconds = None, "unchecked_likelihood", 0.0
    try:
        while True:
            progress("Compiling", 0, 0)
            settings = found.settings.sampled_by(plan.sampler)
            key, lengths = key.child("run"), _lengths(settings, plan, named)
            began = time.perf_counter() - compile_seconds()
            sampler = SAMPLERS[settings.sampler].run
            draws = yield from sampler(plan.target, plan.modes, lengths, key, progress)
            draws, done = yield from recovery.recovered(
                plan,
                draws,
                settings,
                lengths,
                functools.partial(named, plan),
                key.child("recovery"),
                progress,
            )
            plan = dataclasses.replace(plan, details=plan.details | done)
            seconds += time.perf_counter() - compile_seconds() - began
            latest, doubt = Sample(plan, draws, seconds), "unchecked_likelihood"
            progress("Checking", 0, 0)
            few = _for_checking(draws.positions, key.child("check", "draws"))
            check = yield from checker(found, plan, few, key.child("check"))
            if check.better is None:
                return _with(latest, check.details, check.failure)
            latest, doubt, plan = _with(latest, check.details, None), "failed_check", check.better
            if not draws.complete:
                return _with(latest, {}, finding(doubt))
    except KeyboardInterrupt:
        if latest is None:
            raise
        stopped = latest._replace(draws=latest.draws._replace(complete=False))
        return _with(stopped, {}, finding(doubt))


def timings(began: float, drawn: Sample) -> dict[str, float]:
    """Since ``began``, and on the compile clock that is running."""
    rest = time.perf_counter() - began - compile_seconds() - drawn.seconds
    return {"setup": rest, "compile": compile_seconds(), "sampling": drawn.seconds}
