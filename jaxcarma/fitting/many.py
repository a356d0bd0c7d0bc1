"""`fit_many`: one posterior for each of many series."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any

import jax
import numpy as np

from jaxcarma import data
from jaxcarma.checks import positive_number
from jaxcarma.data.band_arrays import holds_bands
from jaxcarma.errors import Finding, InputError, warn_of
from jaxcarma.fitting import survey
from jaxcarma.fitting.assembly import check_prior
from jaxcarma.fitting.settings import SURVEY_DRAWS, SURVEY_WARMUP, from_keywords
from jaxcarma.fitting.single import refuse_tracers
from jaxcarma.report.findings import finding
from jaxcarma.report.posterior import Posterior
from jaxcarma.report.progress import progress_bar
from jaxcarma.runtime import sharding
from jaxcarma.runtime.isolation import isolated


def _one_each(name: str, values: Any, count: int) -> list[Any]:
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        return [values] * count
    if len(values) != count:
        raise InputError(
            f"{name} needs one entry for each of the {count} series, not {len(values)}."
        )
    return list(values)


def _spans_processes(devices: Any) -> bool:
    owners = (
        set() if devices is None else {d.process_index for d in sharding.checked_devices(devices)}
    )
    if 1 < len(owners) < jax.process_count():
        raise InputError("devices must belong to this process alone, or include every process.")
    return len(owners) > 1


def _summary(outcomes: list[survey.Outcome]) -> list[Finding]:
    failed = [k for k, one in enumerate(outcomes) if isinstance(one, Exception)]
    doubtful = [k for k, one in enumerate(outcomes) if isinstance(one, Posterior) and one.warnings]
    relative: list[Any] = [x for x in outcomes if {"gain", "lag"} & set(getattr(x, "draws", ()))]
    findings, total = survey.on_the_references(x.reference for x in relative), len(outcomes)
    if failed:
        first, error = failed[0], str(outcomes[failed[0]])
        findings.append(
            finding("failed_series", count=len(failed), total=total, first=first, error=error)
        )
    if doubtful:
        findings.append(
            finding("doubtful_series", count=len(doubtful), total=total, first=doubtful[0])
        )
    return findings


def fit_many(
    series: Iterable[Any],
    delta: Any = None,
    order: tuple[int, int] | str = (2, 1),
    *,
    times: Any = None,
    yerr: Any = None,
    bands: Any = None,
    regressors: Any = None,
    draws: int = SURVEY_DRAWS,
    warmup: int = SURVEY_WARMUP,
    max_p: int = 3,
    progress: bool = True,
    batch_size: int | None = None,
    devices: Any = None,
    **settings: Any,
) -> list[Posterior | Exception]:
    """Fit each series on its own, with their chains stacked. A bad series' result is its exception.

    Args:
        series: Each is anything that `fit` takes as ``y``. Their lengths may differ.
        delta: One interval for all, or one for each.
        order: As in `fit`; "auto" chooses for each series.
        times: One entry for each series, which may be None.
        yerr: One number for all, or one entry for each series.
        bands: One array of labels for each series, which may be None.
        regressors: One entry for each series, which may be None; or one table for all.
        batch_size: Series that each device works on at once. It sets the working memory.
        devices: JAX devices to shard the series over; by default all of this process's. If they
            span processes, each must make the same call, and each gets every result.
        **settings: Any other keyword of `fit`, such as ``method``, ``noise`` or ``seed``.
    """
    refuse_tracers("fit_many", series, delta, times, yerr, settings)
    chosen = from_keywords(
        "fit_many", order=order, max_p=max_p, draws=draws, warmup=warmup, **settings
    )
    if (
        isinstance(series, str | bytes | Mapping)
        or hasattr(series, "columns")
        or not np.iterable(series)
    ):
        raise InputError("series must be a list with one entry for each series.")
    with isolated():
        listed = list(series)
    if listed and all(np.isscalar(entry) for entry in listed):
        raise InputError("This is one series, not a list of them. Use fit.")
    check_prior(chosen, bands is not None or any(map(holds_bands, listed)))
    if np.isscalar(delta):
        positive_number("delta", delta)
    count = len(listed)
    given = {"delta": delta, "times": times, "yerr": yerr, "bands": bands}
    deltas, clocks, errors, labels = (_one_each(*pair, count) for pair in given.items())

    if isinstance(regressors, Mapping) or hasattr(regressors, "columns"):
        regressors = [regressors] * count
    columns = _one_each("regressors", regressors, count)

    def series_of(k: int) -> data.Series | data.BandSeries:
        return data.as_series_or_bands(
            listed[k],
            deltas[k],
            times=clocks[k],
            yerr=errors[k],
            bands=labels[k],
            noise=chosen.noise,
            regressors=columns[k],
        )

    shared = _spans_processes(devices)
    mine = range(jax.process_index(), count, jax.process_count()) if shared else range(count)
    outcomes: dict[int, survey.Outcome] = {}
    # A stack costs as much as its longest series, so those of like length go together.
    by_length = sorted(
        mine, key=lambda k: operator.length_hint(getattr(listed[k], "values", listed[k]))
    )
    fits = survey.fit_each(by_length, series_of, chosen, batch_size, devices)
    with progress_bar(progress) as bar, closing(fits):
        bar("Fitting", 0, len(mine))
        for k, outcome in fits:
            outcomes[k] = outcome
            bar("Fitting", len(outcomes), len(mine))
    if shared:
        with isolated():
            survey.exchange(outcomes, count)
    ordered = [outcomes[k] for k in range(count)]
    warn_of(_summary(ordered))
    return ordered
