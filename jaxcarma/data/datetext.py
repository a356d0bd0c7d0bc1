"""Dates and times of day from text. What cannot be read becomes NaT or NaN."""

import re

import numpy as np
import pandas as pd

from jaxcarma.data.cells import CLOCK, MONTH, MONTH_NAMES, WEEKDAY, is_clock, is_date
from jaxcarma.data.remarks import Remarks, quoted
from jaxcarma.data.times import Times
from jaxcarma.errors import InputError

# Hours east of UTC. Where countries share an abbreviation (CST, BST), the commoner one is meant;
# a wrong choice would move every label alike, and change no gap.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3, "msk": 3, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9}
_ZONES |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10, "pst": -8, "pdt": -7}
_ZONES |= {"mst": -7, "mdt": -6, "cst": -6, "cdt": -5, "est": -5, "edt": -4}
_OFFSET = r"[-+]\d\d?(?::?\d\d)?"
_ZONE = rf"(?:(?:utc|gmt)?{_OFFSET}(?: [a-z]{{3,4}})?|{'|'.join(_ZONES)})"
_ISO = r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_UNTIL = " +(?:-|\u2013|to) +|/(?:\\d{4}-)"
_CLOCK_END = "( \\d\\d?:\\d\\d)[-\u2013](\\d\\d?:\\d\\d)$"
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_PHRASES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def parse_dates(text: pd.Series, order: str | None, remarks: Remarks, from_file: bool) -> Times:
    """Dates from the trimmed, lower-case text of `numeric.as_text`."""
    text, east = _split_zone(_interval_starts(text))
    if (text.str.fullmatch(_ISO) | (text == "")).all():
        local = pd.to_datetime(text.str.upper(), format="ISO8601", errors="coerce").to_numpy()
        # pandas refuses 24:00, and before version 3 also the years before 1677.
        if np.count_nonzero(np.isnat(local)) > np.count_nonzero(text == ""):
            local = _parse_spelled(text, order, remarks, from_file)
    else:
        local = _parse_spelled(text, order, remarks, from_file)
    if east is None:
        return Times(local)
    return Times(local - duration(east).astype("m8[s]"), local)


def _interval_starts(text: pd.Series) -> pd.Series:
    """The starts of intervals written "start - end", or in ISO 8601 "start/end"."""
    first = next((cell for cell in text.iloc[:100] if cell), "")
    # In 11:00-12:00 the end looks like a zone's offset, but those do not change from row to row.
    ends = text.iloc[:100].str.extract(_CLOCK_END)[1] if re.search(_CLOCK_END, first) else None
    if ends is not None and ends.nunique() > 3:
        return text.str.replace(_CLOCK_END, r"\1", regex=True)
    parts = re.split(_UNTIL, first, maxsplit=1)
    if len(parts) == 1 or not is_date(parts[0]):
        return text
    # In "2024-01-31 - 12:00" the dash joins a date to its time of day.
    if not (
        first[len(parts[0])] == "/" or is_date(parts[1]) or (":" in parts[0] and is_clock(parts[1]))
    ):
        return text
    # Some exports name the zone only in the rows of a clock change.
    return text.str.replace(rf"(?: ?\([a-z]+\))?(?:{_UNTIL}).*", "", regex=True)


def duration(seconds: np.ndarray) -> np.ndarray:
    """Seconds as timedelta64, with NaT for NaN and for what would overflow."""
    valid = np.abs(seconds) < 9e12
    ticks = np.rint(np.where(valid, seconds, 0.0) * 1e6).astype(np.int64).astype("m8[us]")
    return np.where(valid, ticks, np.timedelta64("NaT", "us"))


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from their parts, with NaT where there is no such date."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year == np.floor(year)) & (month == np.floor(month)) & (day == np.floor(day))
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64).astype("m8[D]")
    valid &= days.astype("M8[M]") == months
    return np.where(valid, days.astype("M8[us]"), np.datetime64("NaT", "us"))


def clock_seconds(text: pd.Series) -> np.ndarray:
    """Seconds since midnight for "13:05", "1:05:30.5 pm" and "24:00"."""
    codes, distinct = _factorize(text)
    parts = distinct.str.extract(
        r"^(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?$"
    )
    hour, minute = _floats(parts[0]), _floats(parts[1])
    second = _floats(parts[2].fillna("0").str.replace(",", ".", regex=False))
    half = parts[3].fillna("").to_numpy(dtype=object)
    hour = np.where(half == "", hour, np.where(hour <= 12, hour % 12, np.nan) + 12 * (half == "p"))
    return (3600 * hour + 60 * minute + second)[codes]


def month_numbers(text: pd.Series) -> np.ndarray:
    """1 to 12 for English names of months."""
    numbers = text.str[:3].map({name: number + 1.0 for number, name in enumerate(MONTH_NAMES)})
    return np.where(
        text.str.fullmatch(MONTH + r"\.?").to_numpy(dtype=bool), _floats(numbers), np.nan
    )


def _floats(text: pd.Series) -> np.ndarray:
    return text.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan)


def _factorize(text: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """A long series has few distinct days, times of day and zones, and only those are parsed."""
    codes, distinct = pd.factorize(text)
    return codes, pd.Series(distinct, dtype="string")


def _split_zone(text: pd.Series) -> tuple[pd.Series, np.ndarray | None]:
    """The text without its zone, and the zone's seconds east of UTC."""
    pattern = rf"((?::\d\d|t\d{{4}}|t\d{{6}})(?:[.,]\d+)?(?:\s*[ap]m)?)\s*({_ZONE})( \d{{4}})?$"
    zoned = text.str.count(pattern).to_numpy(dtype=bool)
    if not zoned.any():
        return text, None
    if text.str.len().nunique() == 1 and text.str.endswith("z").all():
        return text.str[:-1].str.rstrip(), np.zeros(len(text))
    codes, zones = _factorize(
        text.str.replace("^.*?" + pattern, r"\2", regex=True).where(zoned, "")
    )
    parts = zones.str.extract(r"([-+])(\d\d?):?(\d\d)?\b")
    hours = _floats(parts[1]) + _floats(parts[2].fillna("0")) / 60
    hours = np.where(parts[0].fillna("+") == "-", -hours, hours)
    hours = np.where(np.isnan(hours), _floats(zones.map(_ZONES)), hours)
    return text.str.replace(pattern, r"\1\3", regex=True), 3600 * hours[codes]


def _parse_spelled(
    text: pd.Series, order: str | None, remarks: Remarks, from_file: bool
) -> np.ndarray:
    if text.str.contains(r"^\d{8}[t ]\d{4}").any():
        text = text.str.replace(r"^(\d{8})[t ](\d\d)(\d\d)$", r"\1 \2:\3", regex=True)
        text = text.str.replace(r"^(\d{8})[t ](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4", regex=True)
    if text.str.contains(r"\d,? \d\d? ?[ap]m$").any():
        text = text.str.replace(r" (\d\d?) ?([ap]m)$", r" \1:00 \2", regex=True)
    # SAS and web servers join the time of day to the year with a colon.
    text = text.str.replace(r"([a-z]/?\d{4}):", r"\1 ", regex=True)
    clock = rf"(?:^|[t\s,_]+|\sat\s)({CLOCK})"
    timed = text.str.count(clock).to_numpy(dtype=bool)
    clocks = text.str.replace(f"^.*?{clock}.*$", r"\1", regex=True).where(timed, "0:00")
    seconds = clock_seconds(clocks)
    codes, days = _factorize(text.str.replace(clock, " ", regex=True).str.strip())
    dates = _parse_days(days, order, remarks, from_file)
    return dates[codes] + duration(np.where(seconds <= 86400, seconds, np.nan))


def _parse_days(
    text: pd.Series, order: str | None, remarks: Remarks, from_file: bool
) -> np.ndarray:
    """Each spelling is rewritten as three numbers. Only their order can then be in doubt."""
    written = text
    text = text.str.replace(WEEKDAY, "", regex=True)
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    text = text.str.replace("[-/.,\\s\u5e74\u6708\u65e5]+", " ", regex=True).str.strip()
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", regex=True)
    if text.str.fullmatch(r"\d{4} ?w\d\d?").any():
        weeks = text.str.replace(" ", "", regex=False).str.upper() + "1"
        return pd.to_datetime(weeks, format="%GW%V%u", errors="coerce").to_numpy().astype("M8[us]")
    named = text.str.contains(MONTH).to_numpy(dtype=bool)
    for pattern, replacement in _REWRITES if text.str.contains(r"[a-z]|^\d+ \d+$").any() else ():
        text = text.str.replace(pattern, replacement, regex=True)
    fields = text.str.extract(r"^(=?)(\d{1,4}) (\d\d?) (\d{1,4})$")
    numbers = np.stack([_floats(fields[i]) for i in (1, 2, 3)])
    # Rewritten dates, and those that begin with a full year, are year first whatever the order.
    settled = (fields[0].fillna("") == "=").to_numpy(dtype=bool) | (numbers[0] > 99)
    if order == "ymd":
        flipped = named & (numbers[0] < 100) & written.str.match(r"\d").to_numpy(dtype=bool)
        numbers = np.where(flipped, numbers[::-1], numbers)

    def read(order: str) -> np.ndarray:
        year, month, day = np.where(settled, numbers, numbers[list(_ORDERS[order])])
        return calendar_days(with_century(year), month, day)

    doubtful = np.flatnonzero(~settled & ~np.isnan(numbers[0]))
    if len(doubtful):
        remarks.used.add("date_order")
    if order is None and len(doubtful):
        readings = {order: read(order) for order in _ORDERS}
        order = _choose_order(readings, str(written.iloc[doubtful[0]]), remarks, from_file)
    dates = read(order or "ymd")
    short = np.where(settled, numbers[0], numbers[_ORDERS[order or "ymd"][0]]) < 100
    if short.any() and len(years := dates[~np.isnat(dates)].astype("M8[Y]")):
        remarks.notes.append(f"Two-digit years are read as {years.min()} to {years.max()}.")
    return dates


# Each gives "=year month day", after the names of months have become "m1" to "m12".
_REWRITES = [
    (r"^(\d{4}) ?m?(\d\d?)$", r"=\1 \2 1"),
    (r"^(\d\d?) (\d{4})$", r"=\2 \1 1"),
    (r"^q([1-4]) ?(\d{4})$", r"\2q\1"),
    *[(rf"^(\d{{4}}) ?q{q + 1}$", rf"=\1 {3 * q + 1} 1") for q in range(4)],
    (rf" ?({MONTH}) ?", r" \1 "),
    *[(rf" {name}[a-z]* ", f" m{number + 1} ") for number, name in enumerate(MONTH_NAMES)],
    (r"^(\d{4}) m(\d+) $", r"=\1 \2 1"),
    (r"^(\d{4}) m(\d+) (\d+)$", r"=\1 \2 \3"),
    (r"^(\d\d?) m(\d+) (\d+)$", r"=\3 \2 \1"),
    (r"^ m(\d+) (\d\d?) (\d+)$", r"=\3 \1 \2"),
    (r"^ m(\d+) (\d{4}|\d\d)$", r"=\2 \1 1"),
]


def with_century(year: np.ndarray) -> np.ndarray:
    """Two-digit years in the shortest span that holds them; a fixed pivot would cut the series."""
    short = np.unique(year[year < 100])
    if len(short) == 0:
        return year
    last = short[np.diff(short, append=short[0] + 100).argmax()]
    full = last + (2000 if last < 50 else 1900) - (last - year) % 100
    return np.where(year < 100, full, year)


def _is_mixed(readings: dict[str, np.ndarray], order: str) -> bool:
    """Whether swapping day and month, wherever that is possible, puts the dates in order."""

    def is_ordered(dates: np.ndarray) -> bool:
        steps = np.diff(dates[~np.isnat(dates)]).astype(np.int64)
        return bool((steps >= 0).all() or (steps <= 0).all())

    dates, other = readings[order], readings["mdy" if order == "dmy" else "dmy"]
    return not is_ordered(dates) and is_ordered(np.where(np.isnat(other), dates, other))


def _choose_order(
    readings: dict[str, np.ndarray], example: str, remarks: Remarks, from_file: bool
) -> str:
    counts = {order: np.count_nonzero(~np.isnat(dates)) for order, dates in readings.items()}
    if max(counts.values()) == 0:
        return "dmy"
    orders = [order for order in readings if counts[order] == max(counts.values())]
    span = {order: np.ptp(readings[order][~np.isnat(readings[order])]) for order in orders}
    # Almost any 15/01/24 can be read year first, but that scatters the days over thirty years.
    if "ymd" in orders and any(span[o] < span["ymd"] for o in orders):
        orders.remove("ymd")
    if "." in example and orders == ["dmy", "mdy"]:
        orders = ["dmy"]  # No country writes the month first with dots.
    if any(not np.array_equal(readings[o], readings[orders[0]], equal_nan=True) for o in orders):
        remedy = "Give --date-order " + " or ".join(orders)
        raise InputError(
            f"Dates such as {quoted(example)} can be read "
            f"{' or '.join(_PHRASES[order] for order in orders)}. "
            f"{remedy if from_file else 'Convert them with pandas.to_datetime and a format'}."
        )
    if orders[0] != "ymd" and _is_mixed(readings, orders[0]):
        remedy = f", or give --date-order {orders[0]} if none is swapped" if from_file else ""
        raise InputError(
            f"Dates such as {quoted(example)} are in order only if some are day first and others "
            f"month first, as when a spreadsheet has swapped them. Correct them{remedy}."
        )
    remarks.notes.append(f"Dates such as {quoted(example)} are read {_PHRASES[orders[0]]}.")
    return orders[0]
