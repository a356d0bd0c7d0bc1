"""Findings about a fit of several bands: its lags, its coupling and each band's residuals."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.data import lags
from jaxcarma.data.bands import of_each_band
from jaxcarma.data.remarks import listed, quoted
from jaxcarma.errors import Finding
from jaxcarma.fitting import advice
from jaxcarma.fitting.bands.maximising import MOST_SCAN_STEPS
from jaxcarma.fitting.bands.preparation import Prepared
from jaxcarma.fitting.plan import Sample
from jaxcarma.parameters.bands import BandSpace
from jaxcarma.process import polynomials
from jaxcarma.process.bands import Bands, SharedCARMA
from jaxcarma.process.model import CARMA, rescale, unchecked
from jaxcarma.report import residuals
from jaxcarma.report.diagnostics import thinned
from jaxcarma.report.findings import finding
from jaxcarma.report.laws import chi_square_tail
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.newton import nearest_mode
from jaxcarma.sampling.target import Target, log_likelihoods

_EXAMINED = 2000
_BINS, _VALLEY, _LEAST_PEAK = 100, 0.2, 0.01
_LITTLE, _FEWEST_NEAR, _MUCH_OF_THE_DRAWS = 0.2, 3, 0.1
_NEIGHBOURS, _SIGNIFICANT = 5, 1e-3
_FAR_LIKELIER = 4.0
_COMPARED, _NEAR_ONE, _FAR_FROM_ONE = 48, 0.98, 0.96
_LARGEST_ROUNDING = 1e-3


def _split_at_valleys(draws: np.ndarray) -> list[np.ndarray]:
    """The draws under each peak that a deep valley sets apart, the heaviest first."""
    counts, edges = np.histogram(draws, _BINS)
    smoothed = np.convolve(counts, [1, 2, 3, 2, 1], "same")
    tops: list[int] = []
    for k in np.argsort(-smoothed).tolist():
        valley = max((smoothed[min(k, j) : max(k, j) + 1].min() for j in tops), default=0)
        if valley < _VALLEY * smoothed[k]:
            tops.append(k)
    tops.sort()
    cuts = [edges[a + smoothed[a:b].argmin()] for a, b in zip(tops, tops[1:], strict=False)]
    which = np.searchsorted(cuts, draws)
    parts = [draws[which == k] for k in range(len(tops))]
    return sorted((x for x in parts if len(x) >= _LEAST_PEAK * len(draws)), key=len, reverse=True)


def _on_one_lag(
    prepared: Prepared, b: int, draws: np.ndarray, wider: tuple[float, float]
) -> list[Finding]:
    series, extent = prepared.series, prepared.extent
    own, reference, label = series.each[b], series.each[extent.reference], series.labels[b]
    low, high = np.multiply(extent.lags or (0, 0), extent.units.delta)
    findings, names = [], {"band": label, "reference": series.labels[extent.reference]}
    most = lags.overlap(reference, own, np.linspace(low, high, 201 if extent.lags else 1)).max()
    near = lags.overlap(reference, own, np.quantile(draws, np.linspace(0.0025, 0.9975, 200)))
    if (
        share := np.mean(near < (enough := max(_LITTLE * most, _FEWEST_NEAR)))
    ) > _MUCH_OF_THE_DRAWS:
        findings.append(finding("little_overlap", share=share, lags=bool(extent.lags), **names))
    if not extent.lags:
        return findings
    lag, gain = wider
    if gain > _FAR_LIKELIER and lags.overlap(reference, own, np.array([lag]))[0] >= enough:
        return [
            finding("lag_beyond_range", band=label, lag=lag, duration=own.duration(lag), gain=gain)
        ]
    if len(peaks := _split_at_valleys(draws)) > 1:
        middles = [float(np.median(x)) for x in peaks]
        weights, words = [len(x) / len(draws) for x in peaks], list(map(own.duration, middles))
        findings.append(
            finding("lag_peaks", lags=middles, weights=weights, durations=words, **names)
        )
    # A flat posterior has 5% of its draws in each end's twentieth, and is reported too.
    ends = {end: np.mean(np.abs(draws - end) < (high - low) / 20) for end in (low, high)}
    end = max(ends, key=ends.__getitem__)
    if ends[end] > 0.025 and np.abs(draws - end).min() < 0.1 * draws.std():
        findings.append(finding("lag_at_limit", limit=end, duration=own.duration(end), band=label))
    return findings


def on_the_lags(
    prepared: Prepared, models: Bands, wider: dict[int, tuple[float, float]]
) -> list[Finding]:
    """``models`` are the draws, in the user's units. ``wider`` is from a scan beyond the range."""
    others = [b for b in range(len(prepared.series)) if b != prepared.extent.reference]
    draws = thinned(models.lag, 10 * _EXAMINED)
    return [
        one for b in others for one in _on_one_lag(prepared, b, draws[:, b], wider.get(b, (0, 0)))
    ]


def on_the_scan(target: Target, mode: Bands) -> list[Finding]:
    """A peak in a lag is about as wide as the longest time scale, so longer steps can miss it."""
    space: Any = target.space
    if "lag" not in space or not target.lines:
        return []
    step = (space["lag"].high - space["lag"].low) * space.units.delta / target.lines[0].steps
    scale = -1 / polynomials.roots(mode.alpha).real.max()
    coarse = target.lines[0].steps == MOST_SCAN_STEPS and step > scale
    return [finding("coarse_lag_scan", step=step, time_scale=scale)] if coarse else []


def on_the_correlations(drawn: Sample) -> Steps[list[Finding]]:
    """Few correlation matrices have every entry near 1 or -1, and the fewer the more bands there
    are. So a prior that is uniform over them can rule those out where the data do not."""
    space, positions = drawn.plan.space, thinned(drawn.draws.positions, _COMPARED)
    if space.shared or "correlation" in space.given or space.processes < 3:
        return []
    models = space.model(thinned(drawn.draws.positions, _EXAMINED))
    if (reach := np.quantile(np.abs(models.correlation), 0.975, axis=0).min()) > _FAR_FROM_ONE:
        return []
    signs = np.where(np.linalg.eigh(models.correlation.mean(axis=0))[1][:, -1] < 0, -1, 1)
    high = np.where(np.eye(len(signs)), 1, _NEAR_ONE * np.outer(signs, signs))
    near_one = {"correlation": space["correlation"].unconstrain({"correlation": high})}
    both = np.concatenate([positions, space.join(space.split(positions) | near_one)])
    usual, moved = (yield from log_likelihoods(drawn.plan.smooth, both)).reshape(2, -1)
    as_good = np.quantile(moved, 0.9, method="lower") > np.median(usual)
    return [finding("prior_on_correlations", near=_NEAR_ONE, reach=reach)] if as_good else []


class _OneProcess(NamedTuple):
    """A band's process, in its own standard time."""

    space: BandSpace
    slot: int
    time: float

    def process(self, positions: np.ndarray) -> CARMA:
        every = self.space.process(positions)
        alpha, beta = every.alpha[..., self.slot, :], every.beta[..., self.slot, :]
        return rescale(unchecked(alpha, beta, every.sigma2[..., self.slot], 0.0, 0.0), self.time)


def on_the_roots(prepared: Prepared, drawn: Sample) -> list[Finding]:
    space, modes, extent = drawn.plan.space, drawn.plan.modes, prepared.extent
    positions, each = thinned(drawn.draws.positions, _EXAMINED), []
    bands = extent.ranking[:1] if space.shared else range(space.processes)
    reaches = np.broadcast_to(np.exp(np.ravel(space["alpha"].fastest)), space.processes)
    for slot, b in enumerate(bands):
        series = prepared.series.each[b]
        one = _OneProcess(space, slot, extent.units.delta / series.delta)
        found = advice.rival_periods(series, one, modes, drawn.draws.positions)
        own = nearest_mode(modes, positions) == 0 if found else np.ones(len(positions), bool)
        coordinates = space.split(positions[own] if own.any() else positions)
        sds = [
            coordinates[k].std(axis=0).reshape(space.processes, -1)[slot]
            for k in ("alpha", "beta")
            if space[k].size
        ]
        span, reach = extent.span * one.time, reaches[slot] / one.time
        models, looseness = one.process(positions), np.concatenate(sds).max()
        each.append(
            found + advice.on_the_roots(series, prepared.terms, span, reach, models, looseness)
        )
    return of_each_band([prepared.series.labels[b] for b in bands], each)


def _related_across_bands(prepared: Prepared, mode: Bands, errors: list[np.ndarray]) -> bool:
    """A test of whether each band's residuals are correlated with the next few of other bands."""
    pooled, x = prepared.series.pooled(), np.concatenate([e[~np.isnan(e)] for e in errors])
    order = np.argsort(pooled.times - mode.lag[pooled.band], kind="stable")
    x, band, count = x[order], pooled.band[order], len(errors)
    statistic = freedom = 0.0
    for k in range(1, _NEIGHBOURS + 1):
        apart, products = band[k:] != band[:-k], x[k:] * x[:-k]
        pair, products = (band[k:] * count + band[:-k])[apart], products[apart]
        enough = np.bincount(pair) >= 10
        sums, squares = (np.bincount(pair, products**power)[enough] for power in (1, 2))
        statistic, freedom = statistic + (sums**2 / squares).sum(), freedom + enough.sum()
    return bool(freedom) and chi_square_tail(freedom, statistic) < _SIGNIFICANT


def on_the_residuals(
    prepared: Prepared, mode: Bands, filtered: list[Any], noise: bool
) -> residuals.Verdict:
    """``filtered`` has each band's residuals and their variances, beside its values."""
    series, errors = prepared.series, [one.residual for one in filtered]
    each = [
        residuals.judge(one, own, sum(mode.order), noise, prepared.terms, alone=False)
        for one, own in zip(series.each, errors, strict=True)
    ]
    findings = of_each_band(series.labels, [one.findings for one in each])
    rejected = [label for label, one in zip(series, each, strict=True) if one.findings]
    codes, shared = {one.code for one in findings}, isinstance(mode, SharedCARMA)
    related = _related_across_bands(prepared, mode, errors)
    if related or (shared and len(series) > 1 and codes & {"residual_sd", "correlated_residuals"}):
        lagged = bool(prepared.extent.lags)
        findings.append(finding("coupling_misfit", shared=shared, lags=lagged, noise=noise))
    pairs = zip(mode.marginals.variance, filtered, strict=True)
    roughness = np.concatenate([v / one.variance[~np.isnan(one.residual)] for v, one in pairs])
    error = float(np.finfo(float).eps * np.linalg.norm(roughness))
    if not shared and not error < _LARGEST_ROUNDING:
        findings.append(finding("rounding_error", error=error if math.isfinite(error) else 1.0))
    kept = [label for label in series if label not in rejected]
    sentences = [f"The residuals of {listed(kept)} do not reject the model."] * bool(kept)
    for label, one in zip(series, each, strict=True):
        text = one.text if label in rejected else one.text.partition("). ")[2]
        sentences += [f"Band {quoted(label)}: {text.replace('They', 'The residuals', 1)}"] * bool(
            text
        )
    sentences += ["The residuals of different bands are correlated."] * related
    return residuals.Verdict(" ".join(sentences), findings)


def about_the_peaks(findings: list[Finding], space: BandSpace) -> list[Finding]:
    """Modes that differ in their lags are reported as the peaks in those lags."""
    explained = "lag" in space and (
        space.order[0] == 1 or "lag_peaks" in {x.code for x in findings}
    )
    return [one for one in findings if not (explained and one.code == "several_modes")]
