"""One fit of a process with its driver's law or a moving volatility, stage by stage."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Collection

import numpy as np

from jaxcarma.data import Series
from jaxcarma.errors import Finding
from jaxcarma.fitting import advice as gaussian_advice
from jaxcarma.fitting import assembly, detrending, estimates, run, sandwich, scores, season_search
from jaxcarma.fitting.driver import advice, planning, search, selection, starts
from jaxcarma.fitting.plan import Plan, Sample, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process.full_model import Model
from jaxcarma.report import diagnostics, remedies, residuals
from jaxcarma.report.findings import finding
from jaxcarma.report.posterior import Posterior
from jaxcarma.report.result import labelled
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import compile_clock
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import newton

_WARMUP = 256
_STRETCHES = 4096


def _named(observations: Observations, plan: Plan, positions: np.ndarray) -> dict[str, np.ndarray]:
    """In the user's units."""
    named = assembly.in_user_units(plan.space, plan.space.model(positions))
    if observations.regression is not None:
        linear = observations.regression.in_user_units(named.pop("coefficients"))
        named |= {"mean": linear[..., 0], "coefficients": linear[..., 1:]}
    return named


def _sandwich(found: search.Found, span: float) -> Steps[sandwich.Sandwich]:
    sweep, mode = found.sweep, found.modes[0]
    steps, d = scores.STEP * mode.axes.T, len(mode.axes)
    points, stretch = mode.position + np.vstack([steps, -steps]), math.ceil(sweep.n / _STRETCHES)
    terms = (yield from sweep.terms(points, stretch))[:, :-1]
    slopes = (terms[:d] - terms[d:]).T / (2 * scores.STEP)
    adjustment = sandwich.from_scores(slopes, mode.axes, span, sweep.space.process(mode.position))
    level = (yield from sweep.log_priors(mode.position[None]))[0]
    prior = yield from newton.derivatives_at(sweep.log_priors, mode.position, level, steps)
    if prior is None:
        return adjustment
    return sandwich.with_the_prior(adjustment, np.eye(d) - mode.axes.T @ prior[1] @ mode.axes)


def _calibrated(
    series: Series, found: search.Found, drawn: Sample, span: float
) -> Steps[tuple[np.ndarray, dict[str, float], list[Finding]]]:
    space, positions = drawn.plan.space, drawn.draws.positions
    adjustment = yield from _sandwich(found, span)
    moved = adjustment.within_mode(drawn.plan, positions)
    mode, plain, adjusted = map(space.model, (found.modes[0].position, positions, moved))
    ratios = estimates.width_ratios(plain, adjusted)
    both = estimates.Estimates(mode, plain, adjustment, adjusted, ratios)
    details = {f"calibration_{name}": x for name, x in ratios.items()}
    return moved, details, gaussian_advice.on_the_widths(series, both, True, True)


def _with_one_sign(drawn: Sample) -> Sample:
    """The advice on roots and modes is about the spectrum, which the signs do not change."""
    space, plan = drawn.plan.space, drawn.plan
    own = space.choice(plan.modes[0].position)
    modes = [
        mode._replace(position=space.with_choice(mode.position))
        for mode in plan.modes
        if space.choice(mode.position) == own
    ]
    draws = drawn.draws._replace(positions=space.with_choice(drawn.draws.positions))
    return drawn._replace(plan=dataclasses.replace(plan, modes=modes), draws=draws)


def _details(found: search.Found, drawn: Sample) -> dict[str, float]:
    details = drawn.plan.details | {"refinement": found.sweep.refinement}
    if found.bias is not None:
        details |= {f"bias_{name}": x for name, x in found.bias.shifts.items()}
        details["bias_error"] = max(found.bias.errors.values())
    return details


def _sampled(
    gaussian: starts.Gaussian,
    settings: Settings,
    asked: Collection[str],
    key: Key,
    progress: Progress,
) -> Steps[tuple[search.Found, Search, Sample, list[Finding]]]:
    """If the chains find a better region than the search did, both start again from there."""
    named = functools.partial(_named, gaussian.search.observations)
    known: list[np.ndarray] = []
    while True:
        found = yield from search.find(gaussian, settings, key.child("driver"), progress, known)
        plan = yield from planning.build(found, settings, key.child("plan"))
        chains = gaussian.search._replace(
            space=plan.space, settings=settings.stopping_early(asked, _WARMUP)
        )
        check = functools.partial(planning.check, found)
        drawn = yield from run.sample(chains, plan, named, key, progress, check)
        higher = yield from search.above_the_mode(found, drawn.draws)
        if higher is None:
            return found, chains, drawn, []
        if known or not drawn.draws.complete:
            return found, chains, drawn, [finding("missed_mode", gain=higher[1])]
        known.append(higher[0])


def fit_with_law(
    series: Series, settings: Settings, progress: Progress, asked: Collection[str]
) -> Steps[Posterior]:
    began, key, wanted = time.perf_counter(), Key(settings.seed), settings
    with compile_clock(), run.memory_errors_named(settings):
        terms = yield from season_search.terms_for(series, settings, key.child("seasons"), progress)
        observations = detrending.observations_with(series, terms, settings.prior)
        starts.require_few_coefficients(observations)
        findings: list[Finding] = []
        if "auto" in (settings.order, settings.driver):
            ranking, findings = yield from selection.rank(
                observations, settings, key.child("order"), progress
            )
            settings = dataclasses.replace(
                settings, order=ranking[0].order, driver=ranking[0].driver
            )
        if not settings.fits_a_law:
            plain = yield from assembly.fit_series(series, settings, progress)
            return dataclasses.replace(plain, findings=plain.findings + findings)

        progress("Finding the mode", 0, 0)
        gaussian = yield from starts.gaussian_fit(observations, settings.order, settings, key)
        observations = gaussian.search.observations
        named = functools.partial(_named, observations)
        found, chains, drawn, doubts = yield from _sampled(gaussian, settings, asked, key, progress)
        plan, findings = drawn.plan, findings + doubts

        draws = uncalibrated = named(drawn.plan, drawn.draws.positions)
        details, best = _details(found, drawn), named(drawn.plan, found.modes[0].position)
        if settings.calibrate:
            moved, ratios, doubts = yield from _calibrated(series, found, drawn, observations.span)
            draws, details, findings = named(drawn.plan, moved), details | ratios, findings + doubts
        logs = yield from advice.log_likelihoods(gaussian, found)
        details["loglik"] = logs[0] - observations.n * math.log(observations.units.scale)
        details["bic"] = selection.bic_of(
            details["loglik"], settings.order, settings, observations.n
        )
        mode = Model.from_named({name: x[()] for name, x in best.items()})
        post = Posterior(
            draws=draws,
            uncalibrated_draws=uncalibrated,
            mode=mode.process,
            _rest_of_mode=mode.others,
            _terms=terms,
            method=drawn.plan.method,
            reason=drawn.plan.fallback or drawn.plan.reason,
            findings=[],
            verdict="",
            seconds={},
            complete=drawn.draws.complete,
            series=series,
            settings=wanted.record() | {"driver": settings.driver},
            stats=drawn.draws.stats,
            details={name: float(x) for name, x in details.items()},
        )

        table = diagnostics.summarise(labelled(draws, terms), labelled(best, terms))
        verdict = residuals.judge(
            series, post.residuals(), sum(settings.order), settings.noise, terms, settings.law
        )
        folded = _with_one_sign(drawn)
        findings += gaussian_advice.on_the_chains(folded, table, settings) + verdict.findings
        findings += gaussian_advice.on_the_model(series, terms, chains, folded)
        few = diagnostics.thinned(drawn.draws.positions, 2000)
        findings += gaussian_advice.against_the_prior(plan.space, plan.space.named(few))
        findings += advice.on_the_filter(found) + advice.on_the_signs(found, drawn.draws.positions)
        findings += advice.on_the_ties(series)
        findings += advice.on_the_gain(float(logs[0] - logs[1]), observations.n, settings)
        fitted = remedies.Fitted(settings.order[0], settings.noise, wanted.order == "auto")
        post = dataclasses.replace(
            post,
            findings=remedies.as_advice(findings, list(series.findings), fitted),
            verdict=verdict.text,
            seconds=run.timings(began, drawn),
        )
    vars(post)["_table"] = table
    return post
