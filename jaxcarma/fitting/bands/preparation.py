"""From bands and settings to observations in standard units, and the space of a model for them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcarma.data import Series, lags, seasons
from jaxcarma.data.bands import BandSeries, naming
from jaxcarma.data.regressors import MAX_COEFFICIENTS
from jaxcarma.data.remarks import listed, quoted
from jaxcarma.data.seasons import Period
from jaxcarma.data.terms import Terms, terms_of
from jaxcarma.errors import InputError
from jaxcarma.fitting import detrending, run, season_search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.band_observations import BandObservations
from jaxcarma.likelihood.observations import Observations, informative
from jaxcarma.likelihood.regression import Basis, Regression
from jaxcarma.parameters import coefficient_priors
from jaxcarma.parameters.bands import BandExtent, BandSpace, band_space
from jaxcarma.parameters.blocks import MEAN_SD
from jaxcarma.process.full_model import Units
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps

METHODS = ("auto", "kalman", "kalman-subsample")
MOST_STATES = 36
_LEAST_SIGNAL = 0.1


class Prepared(NamedTuple):
    series: BandSeries
    terms: Terms
    resolved: Bool[np.ndarray, "band column"]
    """Which of the mean and the terms' columns each band has."""
    each: list[Observations]
    """Each band alone, in its own standard units."""
    observations: BandObservations
    extent: BandExtent
    signal: Float[np.ndarray, " band"]
    """A rough share of each band's variance that its errors do not explain."""


def _check_settings(settings: Settings) -> None:
    if settings.method not in METHODS:
        raise InputError(
            f"Bands need the Kalman filter, so method must be one of {', '.join(METHODS)}; it is "
            f"{settings.method!r}."
        )
    if settings.calibrate:
        raise InputError("calibrate is for one series: leave it out, or fit each band alone.")
    if settings.lags and settings.sampler in ("nuts", "random-walk"):
        raise InputError(
            f"The sampler {settings.sampler!r} cannot move between the peaks in a lag. Leave "
            "sampler out."
        )


def _resolved_by(series: Series, periods: dict[Period, int]) -> dict[Period, int]:
    most = {
        period: seasons.most_harmonics(series, seasons.length_of(period, series))
        for period in periods
    }
    return {
        period: int(min(count, most[period])) for period, count in periods.items() if most[period]
    }


def _terms(
    series: BandSeries, reference: int, settings: Settings, key: Key, progress: Progress
) -> Steps[tuple[Terms, list[Terms]]]:
    """All the terms, and those that each band's sampling resolves. Any seasons that are left to
    be found are sought in the reference."""
    periods, own = dict(settings.seasons or ()), series.each[reference]
    if seasons.AUTO in periods:
        alone = dataclasses.replace(settings, method="auto", prior="default")
        found = yield from season_search.terms_for(own, alone, key, progress)
        periods = {one.given: one.harmonics for one in found.seasons}
    label, finest = max(series.items(), key=lambda x: (x[1].times is not None, -x[1].delta))
    with naming(label):
        every, each = terms_of(finest, settings.trend, periods)._replace(start=own.start), []
    for other, one in series.items():
        with naming(other):
            each.append(
                terms_of(one, settings.trend, _resolved_by(one, periods))._replace(start=own.start)
            )
        if each[-1].regressors != every.regressors or set(each[-1].names) - set(every.names):
            raise InputError(
                f"Each band needs the same regressors, in one order, but {quoted(other)} has "
                f"{listed(each[-1].names, 6) or 'none'} and {quoted(label)} has "
                f"{listed(every.names, 6) or 'none'}."
            )
    if (count := sum(len(one.names) for one in each)) > MAX_COEFFICIENTS:
        raise InputError(
            f"The bands have {count:,} coefficients in all, above the limit of {MAX_COEFFICIENTS}."
        )
    return every, each


def _regression_of(band: Observations) -> Regression:
    if band.regression is not None:
        return band.regression
    basis = Basis(np.ones((1, len(band.values))), np.array([[band.units.scale]]))
    return Regression(basis, np.array([band.units.centre]), np.eye(1) / MEAN_SD, np.zeros(1))


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """As scipy.linalg.block_diag, whose import would slow a short fit."""
    ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    matrix = np.zeros(ends[-1])
    for block, first, last in zip(blocks, ends, ends[1:], strict=False):
        matrix[first[0] : last[0], first[1] : last[1]] = block
    return matrix


def _regression(each: list[Observations], prior: Any) -> Regression:
    own = list(map(_regression_of, each))
    columns = [x.basis.columns[:, ~np.isnan(y.values)] for x, y in zip(own, each, strict=True)]
    fitted = Regression(
        Basis(
            _block_diagonal(columns), _block_diagonal([x.basis.to_user for x in own]), padded=False
        ),
        np.concatenate([x.removed for x in own]),
        _block_diagonal([x.prior_rows for x in own]),
        np.concatenate([x.prior_values for x in own]),
    )
    places = np.split(np.arange(len(fitted.removed)), np.cumsum([len(x.removed) for x in own])[:-1])
    if isinstance(prior, Mapping) and "coefficients" in prior:
        if len(fitted.removed) == len(each):
            raise InputError(detrending.NO_COEFFICIENTS)
        if len(set(map(len, places))) > 1:
            raise InputError("A prior for the coefficients needs seasons that every band resolves.")
    groups = [
        ("mean", np.array([x[0] for x in places])),
        *(("coefficients", x[1:]) for x in places),
    ]
    return detrending.with_given(fitted, prior, groups)


def _signal_and_information(band: Observations) -> tuple[float, float]:
    used = informative(band.values, band.yerr)
    errors = np.zeros(used.sum()) if band.yerr is None else band.yerr[used] ** 2
    signal = max(1 - errors.mean(), _LEAST_SIGNAL)
    return signal, np.log1p(signal / (errors + 0.01)).sum()


def prepare(
    series: BandSeries, settings: Settings, key: Key, progress: Progress
) -> Steps[Prepared]:
    _check_settings(settings)
    reference = 0 if settings.reference is None else series.index(settings.reference, "reference")
    limits = settings.lags and lags.in_time_units(settings.lags, series.each[0])
    lags.require_overlap(series, reference, limits)
    terms, own_terms = yield from _terms(
        series, reference, settings, key.child("seasons"), progress
    )
    each = []
    for (label, one), own in zip(series.items(), own_terms, strict=True):
        with naming(label):
            each.append(detrending.observations_with(one, own))

    pooled, delta = series.pooled(), series.delta
    scales = np.array([band.units.scale for band in each])
    observations = BandObservations(
        (pooled.times - pooled.times.min()) / delta,
        np.concatenate([band.values[~np.isnan(band.values)] for band in each]),
        pooled.yerr / scales[pooled.band],
        pooled.band,
        _regression(each, settings.prior),
        lagged=bool(limits) and len(series) > 1,
    ).in_order(np.zeros(len(series)))
    span = float(observations.times[-1] + 1)
    if limits and max(map(abs, limits)) > span * delta:
        raise InputError(
            f"lags reaches {max(map(abs, limits)):g}, but the bands span only {span * delta:g}. "
            "Check its unit, or narrow it."
        )
    signal, information = np.transpose(list(map(_signal_and_information, each)))
    extent = BandExtent(
        span,
        np.array([min(band.resolution, 1.0) * band.units.delta / delta for band in each]),
        Units(delta, scales, 0.0),
        reference,
        np.argsort(-information, kind="stable").tolist(),
        (limits[0] / delta, limits[1] / delta) if limits else None,
        np.array(
            [
                np.quantile(observations.yerr[observations.band == b], 0.1) ** 2
                for b in range(len(each))
            ]
        ),
    )
    resolved = np.array([[True, *(name in own.names for name in terms.names)] for own in own_terms])
    return Prepared(series, terms, resolved, each, observations, extent, signal)


def why_not(prepared: Prepared, order: tuple[int, int], coupling: str, settings: Settings) -> str:
    """The reason that this model cannot be fitted; empty if it can."""
    series, observations = prepared.series, prepared.observations
    needed = run.fewest_values(order, settings)
    if coupling == "correlated":
        if (states := len(series) * order[0]) > MOST_STATES:
            return (
                f"Correlated bands have p states each, here {states} in all, and the limit is "
                f'{MOST_STATES}. Lower the order, or use coupling="shared".'
            )
        label, fewest = min(series.items(), key=lambda entry: entry[1].n)
        if fewest.n < needed:
            return (
                f"Band {quoted(label)} is too short for a CARMA{order} of its own: it has "
                f'{fewest.n} values, and needs {needed}. Leave it out, or use coupling="shared".'
            )
        return ""
    if observations.n < needed:
        return f"The bands are too short for CARMA{order}, which needs {needed} values."
    times, band = (x[observations.yerr == 0] for x in (observations.times, observations.band))
    tied = (np.diff(times) < 1e-7) & (np.diff(band) != 0)
    if settings.noise or not tied.any():
        return ""
    labels = [series.labels[k] for k in band[tied.argmax() :][:2]]
    return (
        f"The bands {listed(labels)} have values at the same times, without errors. One shared "
        "process would make them exactly proportional. Give yerr, fit each band's noise with "
        'noise=True (--noise), or use coupling="correlated".'
    )


def space_for(
    prepared: Prepared, order: tuple[int, int], coupling: str, settings: Settings
) -> BandSpace:
    if reason := why_not(prepared, order, coupling, settings):
        raise InputError(reason)
    prior = coefficient_priors.without(settings.prior, coefficient_priors.INTEGRATED)
    space = band_space(prepared.extent, order, coupling, settings.noise, prior)
    return run.reaching_min_period(space, prepared.extent.span, settings)
