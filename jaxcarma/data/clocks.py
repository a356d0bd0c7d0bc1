"""Putting bands, each of which was read on a clock of its own, on one clock."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data import units
from jaxcarma.data.bands import BandSeries, Label, naming
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError


def _rescaled(series: Series, factor: float) -> Series:
    times = None if series.times is None else series.times * factor
    return replace(series, delta=series.delta * factor, start=series.start * factor, times=times)


def _in_seconds(series: Series, times: np.ndarray) -> np.ndarray:
    dates: Any = series.dates(times)
    return dates.as_unit("us").asi8 / 1e6


def _calendar_times(clock: Series, series: Series) -> np.ndarray | None:
    """The series' times on this clock; None if the clock stands still or goes back at any."""
    own = series.model_times()
    times, instants = clock.locate(series.dates(own)), _in_seconds(series, own)
    allowed = max(1e-3 * np.ptp(instants) / len(own), 1e-5)
    moved = np.abs(_in_seconds(clock, times) - instants) > allowed
    return None if moved.any() or (np.diff(times) < 0).any() else times


def _on_calendar_of(clock: Series, series: Series, times: np.ndarray) -> Series:
    step = (times[-1] - times[0]) / (len(times) - 1)
    if series.times is None and np.abs(np.diff(times) - step).max() < 1e-6 * step:
        moved = replace(series, start=float(times[0]), delta=float(step))
    else:
        rows = np.flatnonzero(~np.isnan(series.values))
        offsets = times[rows] - times[0]
        gap = float(np.median(np.diff(np.unique(offsets))))
        moved = replace(series.take(rows), times=offsets, start=float(times[0]), delta=gap)
    shared = {name: getattr(clock, name) for name in ("unit", "origin", "timezone", "closures")}
    return replace(moved, **shared)


def _has_zone(series: Series) -> bool:
    return series.dates(0.0).tz is not None  # type: ignore[union-attr]


def _on_one_calendar(every: list[Series]) -> list[Series]:
    """That of the first band whose clock runs at all the others' times."""
    if len(set(map(_has_zone, every))) > 1:
        raise InputError(
            "Some bands' dates have a time zone and others' have none, so they cannot be lined up. "
            "Give --timezone, or use tz_localize."
        )
    for clock in every:
        each = {id(one): _calendar_times(clock, one) for one in every if one is not clock}
        if all(times is not None for times in each.values()):
            return [x if x is clock else _on_calendar_of(clock, x, each[id(x)]) for x in every]  # type: ignore[arg-type]
    raise InputError(
        "No band's clock runs at all the other bands' times: each leaves out weekends or closures "
        "in which another has values. Give --weekends missing, or --absent missing."
    )


def _on_clock_of(clock: Series, series: Series, own_intervals: bool) -> Series:
    if clock.closures != series.closures:
        raise InputError(
            "Its closures differ from the first band's, so the two clocks would drift apart. Give "
            "dates as the times, or --absent missing."
        )
    if clock.count_step and series.count_step and not own_intervals:
        series = _rescaled(series, clock.count_step / series.count_step)
    elif clock.unit and series.unit:
        series = _rescaled(series, units.ratio(series.unit, clock.unit))
    if clock.first_duration is not None and series.first_duration is not None:
        later = (series.first_duration - clock.first_duration) / units.parse_unit(clock.unit)[0]
        series = replace(series, start=series.start + later, first_duration=clock.first_duration)
    return replace(series, unit=clock.unit, count_step=clock.count_step)


def _kind_of_times(series: Series) -> str:
    return "dates" if series.origin else "numbers" if series.first_duration is None else "durations"


def on_one_clock(bands: Mapping[Label, Series], own_intervals: bool = False) -> BandSeries:
    """``own_intervals`` says that each band was given a delta of its own."""
    every = list(bands.values())
    if len(kinds := sorted(set(map(_kind_of_times, every)))) > 1:
        raise InputError(
            f"Some bands have {kinds[0]} and others {kinds[1]} as times. Give all one kind."
        )
    if every[0].origin:
        moved = _on_one_calendar(every)
    else:
        moved = every[:1]
        for label, series in list(bands.items())[1:]:
            with naming(label):
                moved.append(_on_clock_of(every[0], series, own_intervals))
    # Only the clock's own note of the time unit still holds.
    kept = [
        new
        if new is old
        else replace(new, notes=tuple(x for x in new.notes if "One time unit" not in x))
        for old, new in zip(every, moved, strict=True)
    ]
    return BandSeries(tuple(bands), tuple(kept))
