"""A time unit as text, and the calendar arithmetic that the text stands for."""

import math
import re

import numpy as np

from jaxcarma.errors import InputError

SECONDS = {
    "day": 86400.0,
    "hour": 3600.0,
    "minute": 60.0,
    "second": 1.0,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
MONTHS = {"year": 12.0, "month": 1.0}
BUSINESS_DAYS = {"business day": 1.0}
_MEASURES = {"second": SECONDS, "month": MONTHS, "business day": BUSINESS_DAYS}

YEAR = 365.25 * 86400
# A duration is given in a unit from this many of it: 90 seconds, 148 minutes, 421 days.
_FROM = {"minute": 2, "hour": 3, "year": 3}

_DAY = np.timedelta64(1, "D")


def format_unit(amount: float, measure: str) -> str:
    """The shortest text for `amount` seconds, months or business days: '30 minutes'."""
    sizes = _MEASURES[measure]
    words = [word for word, size in sizes.items() if amount >= size * (1 - 1e-14)]
    spellings = [(f"{amount / sizes[word]:.14g}", word) for word in words or list(sizes)[-1:]]
    number, word = min(spellings, key=lambda spelling: len(spelling[0]))
    return f"{number} {word}{'' if number == '1' else 's'}"


def parse_unit(unit: str) -> tuple[float, str]:
    """The inverse of `format_unit`."""
    number, word = unit.removesuffix("s").split(" ", 1)
    measure = next(name for name, sizes in _MEASURES.items() if word in sizes)
    return float(number) * _MEASURES[measure][word], measure


def ratio(unit: str, other: str) -> float:
    """How many of `other` make one `unit`."""
    (amount, measure), (size, wanted) = parse_unit(unit), parse_unit(other)
    if measure != wanted:
        raise InputError(f"The unit of the times is {other}, which {unit} cannot be converted to.")
    return amount / size


def natural_unit(length: float, unit: str, keep_days: bool = False) -> tuple[float, str]:
    """The factor from `unit` to the unit in which `length` of them reads best, and its name.

    With `keep_days`, days and years stay as they are, as those who count in them expect.
    """
    if not unit:
        return 1.0, "time unit"
    amount, measure = parse_unit(unit)
    if keep_days and unit in ("1 day", "1 year"):
        return 1.0, unit[2:]
    sizes = _MEASURES[measure] | ({"year": YEAR} if measure == "second" else {})
    ascending = sorted(sizes, key=sizes.__getitem__)
    reached = [w for w in ascending if abs(length) * amount >= 0.998 * _FROM.get(w, 1) * sizes[w]]
    word = (reached or ascending[:1])[-1]
    return amount / sizes[word], word


def spell(number: float, word: str, digits: int = 3) -> str:
    """'1 day', '2.0 days', '21.7 hours', '2,953 days'. Only an exact number loses its point."""
    if not 1e-4 <= abs(number) < 1e9:
        text = f"{number:.{digits}g}"
    elif abs(number - round(number)) < 1e-9 * abs(number):
        text = f"{number:,.0f}"
    else:
        decimals = max(0, digits - 1 - math.floor(math.log10(abs(number))))
        text = re.sub(r"(\.\d+?)0+$", r"\1", f"{number:,.{decimals}f}")
    return f"{text} {word}{'' if text == '1' else 's'}"


def describe_interval(unit: str, length: float = 1.0, keep_days: bool = False) -> str:
    """A sampling interval: exactly where that is short, and otherwise rounded."""
    amount, measure = parse_unit(unit)
    exact = format_unit(float(f"{amount * length:.7g}"), measure)
    if len(exact.split()[0]) <= 3:
        return exact
    factor, word = natural_unit(length, unit, keep_days)
    return spell(length * factor, word, 4)


def advance(origin: np.datetime64, steps: np.ndarray, interval: float, measure: str) -> np.ndarray:
    """The dates that lie `steps` intervals after `origin`."""
    if measure == "second":
        # Microseconds reach the centuries that nanoseconds overflow.
        fine = interval < 1e-3 or origin != origin.astype("M8[us]")
        tick, size = ("ns", interval * 1e9) if fine else ("us", interval * 1e6)
        whole, part = _split(steps)
        exact = round(size)
        excess = 0.0 if abs(size - exact) < 1e-12 * size else size - exact
        ticks = whole * exact + np.rint(whole * excess + part * size).astype(np.int64)
        return origin.astype(f"M8[{tick}]") + ticks.astype(f"m8[{tick}]")
    whole, part = _split(steps * interval)
    before, after = _mark(origin, whole, measure), _mark(origin, whole + 1, measure)
    length = after - before if measure == "month" else _DAY.astype("m8[us]")
    return before + length * part


def elapsed(origin: np.datetime64, dates: np.ndarray, measure: str) -> np.ndarray:
    """The seconds, months or business days from `origin` to `dates`."""
    if measure == "second":
        return (dates - origin) / np.timedelta64(1, "s")
    dates = dates.astype("M8[us]")
    if measure == "month":
        whole = (dates.astype("M8[M]") - origin.astype("M8[M]")).astype(np.int64)
        whole -= dates < _mark(origin, whole, measure)
        before = _mark(origin, whole, measure)
        return whole + (dates - before) / (_mark(origin, whole + 1, measure) - before)
    days = np.busday_offset(dates.astype("M8[D]"), 0, roll="backward")
    whole = np.busday_count(origin.astype("M8[D]"), days)
    return whole + np.minimum((dates - _mark(origin, whole, measure)) / _DAY, 1.0)


def _split(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole and fractional parts, where rounding error alone makes no fraction."""
    nearest = np.rint(steps)
    steps = np.where(np.isclose(steps, nearest, rtol=1e-12, atol=1e-9), nearest, steps)
    whole = np.floor(steps)
    return whole.astype(np.int64), steps - whole


def _mark(origin: np.datetime64, count: np.ndarray, measure: str) -> np.ndarray:
    """`origin` moved by whole months or business days. A month's end stays a month's end."""
    day = origin.astype("M8[D]")
    clock = origin.astype("M8[us]") - day
    if measure == "business day":
        return np.busday_offset(day, count, roll="forward") + clock
    month, one = day.astype("M8[M]"), np.timedelta64(1, "M")
    months = month + count * one
    last = (months + one).astype("M8[D]") - _DAY
    if (day + _DAY).astype("M8[M]") != month:
        return last + clock
    return np.minimum(months.astype("M8[D]") + (day - month.astype("M8[D]")), last) + clock
