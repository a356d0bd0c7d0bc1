"""One CARMA fit, stage by stage: from a series to a posterior in the user's units and words."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcarma.data import Series
from jaxcarma.errors import InputError
from jaxcarma.fitting import (
    advice,
    ahead,
    coefficients,
    detrending,
    estimates,
    run,
    season_search,
    selection,
)
from jaxcarma.fitting.methods import METHODS, integration
from jaxcarma.fitting.plan import Plan, Sample
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace, Extent, carma_space
from jaxcarma.parameters.coefficient_priors import without
from jaxcarma.parameters.driven import with_law
from jaxcarma.process.full_model import Model, Units
from jaxcarma.report import diagnostics, remedies, residuals, text
from jaxcarma.report.posterior import Posterior
from jaxcarma.report.result import labelled
from jaxcarma.runtime import pool
from jaxcarma.runtime.isolation import isolated
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import compile_clock
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps


def check_prior(settings: Settings, bands: bool = False) -> None:
    """Each fit parses the prior for its own order. This finds a fault before any work is done,
    unless the shapes depend on the number of bands."""
    if isinstance(settings.prior, Mapping) and bands:
        return
    order = (1, 0) if settings.order == "auto" else settings.order
    with isolated():
        any_series = Extent(100, 100.0, 1.0, Units(1.0, 1.0, 0.0))
        prior = without(settings.prior, ["coefficients"])
        space = carma_space(any_series, order, settings.parameters)
        with_law(space, settings.law, prior, signed=settings.driver != "brownian")


def in_user_units(space: CarmaSpace, models: Any) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        stated = space.in_user_units(models)
    draws = {name: np.asarray(x, dtype=np.float64) for name, x in stated.items() if name in space}
    if not all(np.isfinite(x).all() for x in draws.values()) or not draws["sigma2"].all():
        raise InputError(
            "In these units the parameters are too large or small for a float. Change the units "
            "of time or of the values, so that delta and the values are nearer to 1."
        )
    return draws


def _regression(
    observations: Observations, drawn: Sample, key: Key
) -> Steps[tuple[Observations, dict, dict]]:
    """The series less the regression at the mode; that regression; and its draws."""
    if observations.regression is None:
        return observations, {}, {}
    plan, rng = drawn.plan, key.child("regression").generator()
    draws = yield from coefficients.draw(observations, plan, drawn.draws.positions, rng)
    target = coefficients.target_of(observations, plan)
    at_mode: Any = (yield from coefficients.at_best(observations, target, plan.modes[0].position))[
        0
    ]
    best, every = (
        {"mean": x[..., 0], "coefficients": x[..., 1:]} for x in (at_mode.regression.removed, draws)
    )
    return at_mode, best, every


def _calibrates_unasked(settings: Settings, found: estimates.Estimates, errors: np.ndarray) -> bool:
    """Whether the choice was left open, and the data reject a Brownian driver."""
    if settings.calibrate is not None or settings.method != "auto" or not found.sandwich.estimated:
        return False
    return residuals.not_gaussian(errors) or residuals.changing_variance(errors)


def fit_series(series: Series, settings: Settings, progress: Progress) -> Steps[Posterior]:
    began, key = time.perf_counter(), Key(settings.seed)
    with compile_clock(), run.memory_errors_named(settings):
        terms = yield from season_search.terms_for(series, settings, key.child("seasons"), progress)
        observations = detrending.observations_with(series, terms, settings.prior)
        run.require_suitable(observations, settings.method)
        order, smaller, findings = settings.order, [], []
        if order == "auto":
            chosen = yield from selection.select(
                observations, settings, key.child("order"), progress
            )
            best = chosen.ranking[0].maximum
            order, smaller, findings = best.order, best.models[:1], chosen.findings
        space, method = (
            run.space_for(observations, order, settings),
            METHODS[settings.method].load(),
        )
        ahead.search(space)
        if hasattr(method, "ahead") and not terms.names:
            method.ahead(observations, space, settings, settings.method)

        progress("Finding the mode", 0, 0)
        search = yield from run.search(observations, space, settings, key.child("search"), smaller)
        plan = yield from method.build(search, settings.method, key.child("plan"))
        plan = yield from integration.with_coefficients(search, plan, key.child("coefficients"))

        def named(plan: Plan, positions: np.ndarray) -> dict[str, np.ndarray]:
            models = estimates.models_at(plan.space, positions, observations.n, key.child("mean"))
            return in_user_units(space, models)

        drawn = yield from run.sample(search, plan, named, key, progress)
        found = yield from estimates.from_sample(search.observations, drawn, key.child("mean"))
        observations, linear_mode, linear = yield from _regression(search.observations, drawn, key)
        errors = yield from innovations.residuals(observations, found.mode)

        if unasked := _calibrates_unasked(settings, found, errors):
            found = estimates.widened(found, drawn, observations.n, key.child("mean"))
        calibrated = bool(settings.calibrate or unasked)
        plain = in_user_units(space, found.models) | linear
        draws = in_user_units(space, found.adjusted) | linear if calibrated else plain
        stated = in_user_units(space, found.mode) | linear_mode
        mode = Model.from_named({name: x[()] for name, x in stated.items()})
        table, verdict = pool.both(
            lambda: diagnostics.summarise(labelled(draws, terms), labelled(stated, terms)),
            lambda: residuals.judge(series, errors, sum(order), settings.noise, terms),
        )
        findings += advice.on_the_chains(drawn, table, settings)
        findings += advice.on_the_model(series, terms, search, drawn)
        findings += advice.against_the_prior(space, diagnostics.thinned(found.models, 2000).named())
        findings += advice.on_the_widths(series, found, settings.calibrate, calibrated)
        findings += verdict.findings
        fitted = remedies.Fitted(order[0], settings.noise, settings.order == "auto")
        ratios = {f"calibration_{name}": x for name, x in found.width_ratios.items()}
        ratios |= {"widened": 1.0} if unasked else {}
        post = Posterior(
            draws=draws,
            uncalibrated_draws=plain,
            mode=mode.process,
            _rest_of_mode=mode.others,
            _terms=terms,
            method=drawn.plan.method,
            reason=drawn.plan.fallback or drawn.plan.reason,
            findings=remedies.as_advice(findings, list(series.findings), fitted),
            verdict=verdict.text + f" {text.widening(found.width_ratios)}" * unasked,
            seconds=run.timings(began, drawn),
            complete=drawn.draws.complete,
            series=series,
            settings=settings.record() | {"calibrate": calibrated},
            stats=drawn.draws.stats,
            details={name: float(x) for name, x in (drawn.plan.details | ratios).items()},
        )
    # The table is slow to make, and a posterior would make it again.
    vars(post)["_table"] = table
    return post
