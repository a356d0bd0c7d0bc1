"""Local times as instants."""

import zoneinfo

import numpy as np
import pandas as pd

from jaxcarma.data import names
from jaxcarma.data.axis import near_clock_change
from jaxcarma.data.remarks import Remarks, quoted
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

# Zones that a header may name. Each stands for all the places with the same clock.
_NAMED = {
    "Europe/Berlin": ("cet", "cest", "mez", "mesz"),
    "Europe/Athens": ("eet", "eest"),
    "Europe/Lisbon": ("wet", "west"),
    "Europe/London": ("bst",),
    "America/New_York": ("et", "ept", "est", "edt"),
    "America/Chicago": ("ct", "cpt", "cst", "cdt"),
    "America/Los_Angeles": ("pt", "ppt", "pst", "pdt"),
    "Australia/Sydney": ("aest", "aedt"),
}
# One zone for each hour that clocks commonly skip.
_SKIPPING = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York")


def in_evident_zone(times: Times, name: str, empty: np.ndarray, remarks: Remarks) -> Times:
    """Local times as instants, if the header or an empty hour shows the zone and the rows agree."""
    if not times.dated or times.wall is not None:
        return times
    named = [zone for zone, words in _NAMED.items() if not set(words).isdisjoint(names.words(name))]
    blank = times.points[empty & ~times.missing()] if 0 < empty.mean() < 0.05 else times.points[:0]
    suspects = _SKIPPING if near_clock_change(blank).any() else ()
    for key in named or suspects:
        try:
            placed = in_zone(times, find_zone(key), empty)
        except InputError:
            continue
        skipped = placed.missing() & ~times.missing()
        # Where the rows ignore summer time, the zone makes them less regular, not more.
        if _irregular(placed, empty) >= _irregular(times, empty):
            continue
        if named:
            remarks.notes.append(
                f"The times are read as local times in {key}, as {quoted(name)} says."
            )
            return placed
        if skipped.any():
            time = times.text(int(skipped.argmax()))
            remarks.warn(
                "clock_change",
                f"The row at {time} is empty, as when clocks go forward, so the times are read as "
                f"local times in {key}. Give --timezone to confirm or change that, or --timezone "
                "UTC if the clocks never change.",
                time=time,
                timezone=key,
            )
            return placed
    return times


def _irregular(times: Times, empty: np.ndarray) -> int:
    """The number of gaps between values that are not of the usual length."""
    gaps = np.diff(times.points[~empty & ~times.missing()]).astype(np.int64)
    return int(np.count_nonzero(gaps != np.median(gaps))) if len(gaps) else 0


def find_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone {quoted(name)} is not known. Give a name such as Europe/Berlin or UTC."
        ) from None


def in_zone(times: Times, zone: zoneinfo.ZoneInfo, empty: np.ndarray) -> Times:
    """Local times as instants. Those that are instants already only get the zone's clock.

    A row that is `empty` may stand at a time that the zone skips, and is left without one.
    """
    if not times.dated:
        raise InputError("--timezone applies to dates, and the times are not dates.")
    dates = pd.DatetimeIndex(times.points)
    if times.wall is not None:
        return Times.from_index(dates.tz_localize("UTC").tz_convert(zone))
    # In the hour that comes twice, summer time lasts until the clock is seen to go back.
    known = dates.dropna()
    direction = -1 if len(known) and known[0] > known[-1] else 1
    dates = dates[::direction]
    summer = np.ones(len(dates), dtype=bool)
    twice = dates.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    rows = np.flatnonzero(twice & dates.notna())
    if len(rows):
        hour = pd.Series(dates[rows])
        back = (hour.diff() <= pd.Timedelta(0)).groupby(hour.dt.normalize()).cummax()
        summer[rows] = ~back.to_numpy(dtype=bool)
    placed = dates.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if (skipped := placed.isna() & dates.notna() & ~empty[::direction]).any():
        raise InputError(
            f"The time {dates[skipped][0]} does not exist in {zone.key}, where the clocks went "
            "forward. If the times ignore summer time, leave out --timezone."
        )
    return Times.from_index(placed[::direction])
