"""Times as the user gave them, before they are sorted and measured."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def _zone_name(zone: datetime.tzinfo) -> str:
    """A name that pandas takes back, for the zones of zoneinfo, pytz, dateutil and datetime."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    _, known, name = str(getattr(zone, "_filename", "")).partition("zoneinfo/")
    return name if known else ""


@dataclass(frozen=True)
class Times:
    """One time for each row.

    Attributes:
        points: Numbers, timedelta64 or datetime64. Dates that have a zone are in UTC.
        wall: For dates that have a zone, what the local clock read.
        unit: For numbers, what one of them is, when known.
        counter: Whether numbers count samples, so that `delta` may give them a unit.
        zone: For dates, the name of their zone, when known.
    """

    points: np.ndarray
    wall: np.ndarray | None = None
    unit: str = ""
    counter: bool = False
    zone: str = ""

    @classmethod
    def from_index(cls, dates: pd.DatetimeIndex) -> Times:
        if dates.tz is None:
            return cls(dates.to_numpy())
        points, wall = dates.tz_convert(None).to_numpy(), dates.tz_localize(None).to_numpy()
        return cls(points, wall, zone=_zone_name(dates.tz))

    @property
    def dated(self) -> bool:
        return self.points.dtype.kind == "M"

    @property
    def local(self) -> np.ndarray:
        return self.points if self.wall is None else self.wall

    def missing(self) -> np.ndarray:
        return ~np.isfinite(self.points)

    def take(self, rows: np.ndarray | slice) -> Times:
        wall = None if self.wall is None else self.wall[rows]
        return replace(self, points=self.points[rows], wall=wall)

    def offsets(self) -> np.ndarray:
        """Distances from the first time as float64, in seconds unless the times are numbers."""
        # Subtracting first keeps the digits that large integers would lose as floats.
        points = self.points
        points = points.astype(np.float64, copy=False) if points.dtype.kind == "f" else points
        offsets = points - points[0]
        if offsets.dtype.kind == "m":
            return offsets / np.timedelta64(1, "s")
        return offsets.astype(np.float64, copy=False)

    def text(self, row: int) -> str:
        """One time as text; a date in ISO 8601."""
        point = self.points[row]
        if not self.dated:
            return f"{point:.15g}" if self.points.dtype.kind == "f" else str(point)
        local = self.local[row]
        text = str(local.astype("M8[s]") if local == local.astype("M8[s]") else local)
        if self.wall is None:
            return text
        minutes = round((local - point) / np.timedelta64(1, "m"))
        return f"{text}{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
