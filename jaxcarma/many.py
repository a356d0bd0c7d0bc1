"""`fit_many`: one posterior for each of many series."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcarma import data
from jaxcarma.checks import positive_number
from jaxcarma.errors import InputError
from jaxcarma.fit import raise_warnings
from jaxcarma.inference.settings import Settings
from jaxcarma.report import survey
from jaxcarma.report.assembly import Request
from jaxcarma.report.posterior import Posterior
from jaxcarma.report.progress import progress_bar
from jaxcarma.runtime import sharding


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


def _summary(outcomes: list[survey.Outcome]) -> list[str]:
    failed = [k for k, one in enumerate(outcomes) if isinstance(one, Exception)]
    doubtful = [k for k, one in enumerate(outcomes) if isinstance(one, Posterior) and one.warnings]
    messages = []
    if failed:
        messages.append(
            f"{len(failed)} of {len(outcomes)} series could not be fitted, and have an exception "
            f"as their result. The first is at index {failed[0]}: {outcomes[failed[0]]}"
        )
    if doubtful:
        messages.append(
            f"{len(doubtful)} of {len(outcomes)} fits have warnings: read each result's "
            f"`warnings`. The first is at index {doubtful[0]}."
        )
    return messages


def fit_many(
    series: Iterable[Any],
    delta: Any = None,
    order: tuple[int, int] | str = (2, 1),
    *,
    times: Any = None,
    yerr: Any = None,
    draws: int = survey.DRAWS,
    warmup: int = survey.WARMUP,
    max_p: int = 3,
    progress: bool = True,
    batch_size: int | None = None,
    devices: Any = None,
    **settings: Any,
) -> list[Posterior | Exception]:
    """Fit each series on its own, in vmapped batches. A bad series' result is its exception.

    Args:
        series: Each is anything that `fit` takes as ``y``. Their lengths may differ.
        delta: One interval for all, or one for each.
        order: As in `fit`; "auto" chooses for each series.
        times: One entry for each series, which may be None.
        yerr: One number for all, or one entry for each series.
        batch_size: Series that each device works on at once. It sets the working memory.
        devices: JAX devices to shard the series over; by default all of this process's. If they
            span processes, each must make the same call, and each gets every result.
        **settings: Any other keyword of `fit`, such as ``method``, ``noise`` or ``seed``.
    """
    known = {field.name for field in dataclasses.fields(Settings)}
    if unknown := sorted(settings.keys() - known):
        raise TypeError(f"fit_many() got an unexpected keyword argument {unknown[0]!r}")
    request = Request(order, max_p, Settings(draws=draws, warmup=warmup, **settings))
    if (
        isinstance(series, str | bytes | Mapping)
        or hasattr(series, "columns")
        or not np.iterable(series)
    ):
        raise InputError("series must be a list with one entry for each series.")
    listed = list(series)
    if listed and all(np.isscalar(entry) for entry in listed):
        raise InputError("This is one series, not a list of them. Use fit.")
    if np.isscalar(delta):
        positive_number("delta", delta)
    count = len(listed)
    deltas, clocks, errors = (
        _one_each(*pair, count) for pair in (("delta", delta), ("times", times), ("yerr", yerr))
    )

    def series_of(k: int) -> data.Series:
        return data.as_series(listed[k], deltas[k], times=clocks[k], yerr=errors[k])

    shared = _spans_processes(devices)
    mine = range(jax.process_index(), count, jax.process_count()) if shared else range(count)
    outcomes: dict[int, survey.Outcome] = {}
    with progress_bar(progress) as bar:
        bar("Fitting", 0, len(mine))
        for k, outcome in survey.fit_each(mine, series_of, request, batch_size, devices):
            outcomes[k] = outcome
            bar("Fitting", len(outcomes), len(mine))
    if shared:
        survey.exchange(outcomes, count)
    ordered = [outcomes[k] for k in range(count)]
    raise_warnings(_summary(ordered))
    return ordered
