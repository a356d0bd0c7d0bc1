"""The range in which the bands' lags are sought, and how far the bands overlap at a lag."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np

from jaxcarma.data import seasons
from jaxcarma.data.bands import BandSeries
from jaxcarma.data.quantities import is_a
from jaxcarma.data.remarks import listed, quoted
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError

End = float | str
"""In the fit's time unit, or a duration such as "-10D"."""
_NEAR = 2.0
"""In the usual gaps between visits."""
_WITHIN_A_VISIT = 0.1
"""As a share of the mean gap."""


def _seconds(end: str) -> float:
    size = end.lstrip("+-").strip()
    seconds = 0.0 if not size.lstrip("0.")[:1].isdigit() and size[0] in "0." else None
    return (seasons.seconds_of(size) if seconds is None else seconds) * (-1) ** (end[0] == "-")


def _end(given: Any) -> End:
    if is_a(given, "astropy.units", "Quantity") or is_a(given, "astropy.time", "TimeDelta"):
        return f"{given.to_value('s'):.15g}s"
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return f"{np.timedelta64(given) / np.timedelta64(1, 's'):.15g}s"
    try:
        return float(given)
    except ValueError:
        _seconds(given := given.strip())
        return given


def parse(lags: Any) -> tuple[End, End]:
    try:
        low, high = map(_end, lags.strip("()[] ").split(",") if isinstance(lags, str) else lags)
        ends = [x if isinstance(x, float) else _seconds(x) for x in (low, high)]
        if not math.isfinite(sum(ends)) or (type(low) is type(high) and ends[0] >= ends[1]):
            raise ValueError
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "lags must be a range from a lower to a higher lag, such as (-100, 100) or "
            f"--lags -100,100, or with durations such as -10D,10D. It is {quoted(lags)}."
        ) from None
    return low, high


def in_time_units(lags: tuple[End, End], clock: Series) -> tuple[float, float]:
    if any(isinstance(end, str) for end in lags) and not clock.unit:
        raise InputError(
            "lags has a duration, but the times have no known unit. Give numbers, in their unit."
        )
    low, high = (
        _seconds(end) / seasons.unit_in_seconds(clock) if isinstance(end, str) else end
        for end in lags
    )
    if low >= high:
        raise InputError(f"lags must run from a lower to a higher lag, but it is {lags}.")
    return low, high


def require_overlap(bands: BandSeries, reference: int, lags: tuple[float, float] | None) -> None:
    """Every band must reach the reference, if only through other bands."""
    low, high = lags or (0.0, 0.0)
    moves = np.arange(len(bands)) != reference
    starts = np.array([one.start for one in bands.each]) - high * moves
    ends = np.array([one.end for one in bands.each]) - low * moves
    meets, joined = (starts[:, None] < ends) & (starts < ends[:, None]), ~moves
    for _ in bands:
        joined = meets[joined].any(axis=0)
    if joined.all():
        return
    apart, own = np.flatnonzero(~joined), bands.each[reference]
    first = bands.each[apart[0]]
    raise InputError(
        f"The bands {listed(bands.labels[k] for k in apart)} and {quoted(bands.labels[reference])} "
        f"never overlap{' at any of the lags' * bool(lags)}, so nothing shows how they are "
        f"related. One runs from {first.when(first.start)} to {first.when(first.end)}, and the "
        f"other from {own.when(own.start)} to {own.when(own.end)}. Check that their times count "
        "from one epoch, or fit them apart."
    )


def between_visits(times: np.ndarray) -> float:
    """The median gap, without those between the exposures of one visit."""
    gaps = np.sort(np.diff(times))
    mean = gaps[: math.ceil(0.97 * len(gaps))].mean()
    return float(np.median(gaps[gaps > _WITHIN_A_VISIT * mean]))


def overlap(first: Series, second: Series, lags: np.ndarray) -> np.ndarray:
    """At each lag of the second band, how many of the sparser band's values have one of the other
    band's nearby."""
    if first.n < second.n:
        return overlap(second, first, -lags)
    dense, sparse = (one.start + one.observed()[0] for one in (first, second))
    stride = 1 + len(sparse) // 2000
    asked = sparse[::stride] - lags[:, None]
    near = _NEAR * between_visits(dense)
    before, after = (np.searchsorted(dense, asked + x) for x in (-near, near))
    return stride * (after > before).sum(axis=1)
