"""Findings about a fit's chains, shape and widths. Models are in standard units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxcarma.data import Series
from jaxcarma.data.seasons import follow_the_clock
from jaxcarma.data.terms import Terms
from jaxcarma.errors import Finding
from jaxcarma.fitting import aliases
from jaxcarma.fitting.estimates import Estimates
from jaxcarma.fitting.plan import Sample, Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.parameters.space import Named
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA
from jaxcarma.report import cycles, diagnostics, season_advice
from jaxcarma.report.diagnostics import Table, thinned
from jaxcarma.report.findings import finding
from jaxcarma.sampling.newton import Mode, nearest_mode, rivals
from jaxcarma.sampling.samplers import SAMPLERS

_EXAMINED = 2000
_LEAST_RIVAL = 0.001


def on_the_roots(
    series: Series, terms: Terms, span: float, reach: float, models: CARMA, looseness: float
) -> list[Finding]:
    """``looseness`` is the largest standard deviation among the roots' coordinates, and ``reach``
    the highest frequency of the prior."""
    poles, zeros = polynomials.roots(models.alpha), 1 / polynomials.roots(models.beta)
    findings = []
    unseen_zero = np.median(np.abs(zeros).min(axis=1, initial=np.inf)) * span < 30
    if np.median(np.abs(poles).min(axis=1)) * span < 10 and unseen_zero:
        return [finding("slow_ridge")]
    if np.median(-poles.real.max(axis=1)) * span < 3:
        slowest = poles[np.arange(len(poles)), poles.real.argmax(axis=1)]
        line = cycles.Line(float(np.median(np.abs(slowest.imag))), 2 * math.pi / span)
        is_cycle = line.omega > 2 * line.width
        duration = series.duration(cycles.period_of(line, series)) if is_cycle else None
        seasons = season_advice.advised(series, terms, [line] * is_cycle)
        findings.append(finding("near_unit_root", duration=duration, seasons=seasons))
    fastest = np.median(np.abs(np.concatenate([poles, zeros], axis=1)).max(axis=1))
    apart = np.abs(poles[:, :, None] - zeros[:, None]) / -(poles[:, :, None] + zeros[:, None]).real
    if fastest > 1.6 * reach and looseness > 0.2:
        findings.append(finding("fast_root"))
    elif np.median(apart.min(axis=(1, 2), initial=np.inf)) < 0.15 and looseness > 0.5:
        findings.append(finding("cancelling_roots"))
    elif looseness > 1 and not findings:
        findings.append(finding("loose_root", factor=math.exp(min(2 * looseness, 20))))
    return findings


def several_modes(modes: list[Mode], positions: np.ndarray, sampler: str) -> list[Finding]:
    """``positions`` has the axes (chain, draw, coordinate)."""
    if SAMPLERS[sampler].sweep == 1 and len(rivals(modes)) > 1:
        return [finding("unmixed_modes", sampler=sampler)]
    share = np.mean(nearest_mode(modes, thinned(positions, _EXAMINED)) == 0)
    return [] if share > 0.95 else [finding("several_modes", share=share)]


def rival_periods(
    series: Series, space: Any, modes: list[Mode], positions: np.ndarray
) -> list[Finding]:
    """A finding, if the modes put the resonance at different periods."""
    peaks = aliases.resonance(space, np.array([mode.position for mode in modes]))
    if (peaks.imag > -peaks.real).sum() < 2:
        return []
    few = thinned(positions, 10 * _EXAMINED)
    # Modes whose resonances overlap, such as a year's aliases, count as one.
    apart = np.abs(peaks.imag - peaks.imag[:, None]) > 0.01 * peaks.imag - peaks.real
    family = np.argmin(apart, axis=1)[nearest_mode(modes, few)]
    frequencies, shares = aliases.resonance(space, few).imag, np.bincount(family) / len(few)
    ranked = [k for k in np.argsort(-shares) if shares[k] and peaks[k].imag > -peaks[k].real]
    if len(ranked) < 2 or shares[ranked[1]] < _LEAST_RIVAL:
        return []
    ranked = [k for k in ranked if shares[k] >= _LEAST_RIVAL]
    periods = [
        float(2 * math.pi * series.delta / np.median(frequencies[family == k])) for k in ranked
    ]
    words = [series.duration(period, 4) for period in periods]
    return [finding("aliases", periods=periods, weights=shares[ranked].tolist(), durations=words)]


def against_the_prior(space: Any, values: Named) -> list[Finding]:
    """``values`` are some of the draws."""
    stated, findings = space.stated(values), []
    for name, given in space.given.items():
        middle = np.median(stated[name], axis=0)
        if (np.minimum(middle - given.low, given.high - middle) < stated[name].std(axis=0)).any():
            findings.append(finding("prior_boundary", parameter=name))
    if "noise" in space and np.log(values["noise"]).std(axis=0).min() > 1.5:
        findings.append(finding("no_noise"))
    return findings


def on_the_widths(
    series: Series, estimates: Estimates, asked: bool | None, calibrated: bool
) -> list[Finding]:
    """``asked`` is the setting ``calibrate``."""
    sandwich, ratios = estimates.sandwich, estimates.width_ratios
    if calibrated:
        if not sandwich.estimated:
            return [finding("calibration_failed")]
        matters = asked or max(ratios.values(), default=1) > 1 + estimates.noticeable
        return [finding("rough_calibration")] * bool(matters and sandwich.memories_per_block < 1)
    if series.transform:
        # The price transform has light tails, which alone would call for narrower intervals.
        ratios = {name: ratio for name, ratio in ratios.items() if ratio > 1}
    name = max(ratios, key=lambda key: abs(math.log(ratios[key] or 1)), default=None)
    if name is None or abs(ratios[name] - 1) < estimates.noticeable:
        return []
    return [finding("needs_calibration", parameter=name, ratio=ratios[name])]


def on_the_chains(drawn: Sample, table: Table, settings: Settings) -> list[Finding]:
    """For any model."""
    plan, draws = drawn.plan, drawn.draws
    findings = [*plan.findings, *diagnostics.convergence(table)]
    worst = min(table, key=lambda name: table[name]["ess"])
    if not draws.complete:
        findings.append(finding("incomplete", done=draws.positions.shape[1], draws=settings.draws))
    elif (ess := table[worst]["ess"]) < (wanted := settings.ess or 0):
        values = {"ess": ess, "parameter": worst, "wanted": wanted, "draws": settings.draws}
        findings.append(finding("ess_not_reached", **values))
    if diverged := int(np.sum(draws.stats.get("diverging", 0))):
        findings.append(finding("divergences", count=diverged))
    if unused := settings.unused_by(plan.method):
        findings.append(finding("unused_option", method=plan.method, options=unused))
    return findings + several_modes(plan.modes, draws.positions, settings.sampler)


def on_the_model(series: Series, terms: Terms, search: Search, drawn: Sample) -> list[Finding]:
    positions = thinned(drawn.draws.positions, _EXAMINED)
    models = drawn.plan.space.model(positions)
    # Between aliases the roots differ widely, and each may still be well known.
    rivals = rival_periods(series, drawn.plan.space, drawn.plan.modes, drawn.draws.positions)
    own = nearest_mode(drawn.plan.modes, positions) == 0 if rivals else slice(None)
    looseness = (
        positions[own][:, drawn.plan.space.roots].std(axis=0).max(initial=0)
        if positions[own].size
        else 0.0
    )
    reach = math.exp(drawn.plan.space["alpha"].fastest)
    return [
        *[finding("unknown_clock")] * (series.unknown_clock and follow_the_clock(terms.seasons)),
        *rivals,
        *[finding("calibrated_aliases")] * bool(rivals and search.settings.calibrate),
        *on_the_roots(series, terms, search.observations.span, reach, models.process, looseness),
    ]
