"""One fit of several bands, stage by stage."""

from __future__ import annotations

import time
from collections.abc import Collection

import numpy as np

from jaxcarma.data.bands import BandSeries
from jaxcarma.errors import Finding
from jaxcarma.fitting import advice as single_advice
from jaxcarma.fitting import assembly, coefficients, run
from jaxcarma.fitting.bands import advice, planning, preparation, search, selection
from jaxcarma.fitting.plan import Plan, Sample, Search
from jaxcarma.fitting.settings import SURVEY_WARMUP, Settings
from jaxcarma.report import band_prediction, diagnostics, remedies
from jaxcarma.report.band_posterior import MultibandPosterior
from jaxcarma.report.band_result import by_label
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import compile_clock
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps


def _linear(found: Search, drawn: Sample, resolved: np.ndarray, key: Key) -> Steps[list[dict]]:
    """The means and any coefficients: at the mode, and one for each draw. Those that a band
    does not resolve are zero."""
    observations, plan = found.observations, drawn.plan
    every = yield from coefficients.draw(observations, plan, drawn.draws.positions, key.generator())
    target = coefficients.target_of(observations, plan)
    best = (yield from coefficients.at_best(observations, target, plan.modes[0].position))[0]
    both = [np.zeros((*lead, *resolved.shape)) for lead in ((), every.shape[:2])]
    both[0][resolved], both[1][:, :, resolved] = best.regression.removed, every  # type: ignore[union-attr]
    return [
        {"mean": x[..., 0]} | ({"coefficients": x[..., 1:]} if x.shape[-1] > 1 else {})
        for x in both
    ]


def fit_bands(
    series: BandSeries, settings: Settings, progress: Progress, asked: Collection[str]
) -> Steps[MultibandPosterior]:
    began, key = time.perf_counter(), Key(settings.seed)
    with compile_clock(), run.memory_errors_named(settings):
        prepared = yield from preparation.prepare(series, settings, key, progress)
        (order, coupling), *others = selection.candidates(prepared, settings)
        reference = prepared.extent.reference
        findings: list[Finding] = []
        if others:
            ranking, findings = yield from selection.rank(
                prepared, settings, key.child("order"), progress
            )
            order, coupling = ranking[0][:2]
        space = preparation.space_for(prepared, order, coupling, settings)

        progress("Finding the mode", 0, 0)
        peaks = yield from search.find_modes(prepared, space, settings, key.child("search"))
        wider = yield from search.beyond_the_range(prepared, peaks, key.child("beyond"))
        lengths = settings.stopping_early(asked, SURVEY_WARMUP)
        found, plan = yield from planning.build(prepared, peaks, lengths, key.child("plan"))

        def stated(positions: np.ndarray) -> dict[str, np.ndarray]:
            return assembly.in_user_units(space, space.model(positions))

        def labelled(named: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return by_label(named, series.labels, reference, prepared.terms)

        def named(plan: Plan, positions: np.ndarray) -> dict[str, np.ndarray]:
            return labelled(stated(positions))

        drawn = yield from run.sample(found, plan, named, key, progress)
        linear_mode, linear = yield from _linear(
            found, drawn, prepared.resolved, key.child("means")
        )
        draws = stated(drawn.draws.positions) | linear
        best = stated(drawn.plan.modes[0].position) | linear_mode
        mode, table = space.model_of(best), diagnostics.summarise(labelled(draws), labelled(best))

        given = band_prediction.Given(series, prepared.terms, best, type(mode))
        filtered = yield from band_prediction.filtered(given)
        verdict = advice.on_the_residuals(prepared, mode, filtered, settings.noise)
        findings += single_advice.on_the_chains(drawn, table, settings) + verdict.findings
        findings += advice.on_the_lags(prepared, space.model_of(draws), wider)
        findings += advice.on_the_roots(prepared, drawn) + advice.on_the_scan(peaks.target, mode)
        findings += yield from advice.on_the_correlations(drawn)
        findings += single_advice.against_the_prior(
            space, space.named(diagnostics.thinned(drawn.draws.positions, 2000))
        )
        fitted = remedies.Fitted(order[0], settings.noise, settings.order == "auto")
        findings = advice.about_the_peaks(findings, space)
        post = MultibandPosterior(
            draws=draws,
            uncalibrated_draws=draws,
            mode=mode,
            _rest_of_mode={name: x for name, x in linear_mode.items() if name != "mean"},
            _terms=prepared.terms,
            _reference=reference,
            method=drawn.plan.method,
            reason=drawn.plan.fallback or drawn.plan.reason,
            findings=remedies.as_advice(findings, list(series.findings), fitted),
            verdict=verdict.text,
            seconds=run.timings(began, drawn),
            complete=drawn.draws.complete,
            series=series,  # type: ignore[arg-type]
            settings=settings.record(),
            stats=drawn.draws.stats,
            details={name: float(x) for name, x in drawn.plan.details.items()},
        )
    vars(post)["_table"] = table
    return post
