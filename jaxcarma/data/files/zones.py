"""Local times as instants."""

import zoneinfo

import numpy as np
import pandas as pd

from jaxcarma.data.remarks import quoted
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError


def find_zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone {quoted(name)} is not known. Give a name such as Europe/Berlin or UTC."
        ) from None


def in_zone(times: Times, zone: zoneinfo.ZoneInfo) -> Times:
    """Local times as instants. Those that are instants already only get the zone's clock."""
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
    if (skipped := placed.isna() & dates.notna()).any():
        raise InputError(
            f"The time {dates[skipped][0]} does not exist in {zone.key}, where the clocks went "
            "forward. If the times ignore summer time, leave out --timezone."
        )
    return Times.from_index(placed[::direction])
