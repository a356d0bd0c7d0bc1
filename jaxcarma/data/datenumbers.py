"""Times from numbers, which may stand for dates: 20240131, 1871.01, Unix time."""

import numpy as np

from jaxcarma.data import names
from jaxcarma.data.datetext import calendar_days, duration
from jaxcarma.data.remarks import Remarks, quoted
from jaxcarma.data.times import Times

_UNIX = {
    "s": (1, "seconds"),
    "ms": (10**3, "milliseconds"),
    "us": (10**6, "microseconds"),
    "ns": (10**9, "nanoseconds"),
}
# 1973 to 2103. The ranges of the four units do not overlap.
_UNIX_SECONDS = (1e8, 4.2e9)
# 1927 to 2036, which ends below the modified Julian dates of the years since 1996.
_SERIAL_DAYS = (10_000, 50_000)


def times_of_numbers(numbers: np.ndarray, name: str, unit: str | None, remarks: Remarks) -> Times:
    """`unit` is that of Unix time, "number" for plain numbers, or None to judge by the numbers."""
    finite = numbers[np.isfinite(numbers)]
    remarks.used.add("time_unit")
    if unit is None and len(finite):
        sample = finite[:: max(1, len(finite) // 1000)]
        for dates, meaning in (
            (_compact_dates(numbers, sample), "dates"),
            (_dotted_months(numbers, finite), "months"),
            (_serial_dates(numbers, sample, name), "a spreadsheet's dates"),
        ):
            if dates is not None:
                remarks.notes.append(
                    f"Numbers such as {sample[0]:.15g} in {quoted(name)} are read as {meaning}. "
                    "If they are not, give --time-unit number."
                )
                return Times(dates)
        if unit := _unix_unit(sample, name):
            remarks.notes.append(
                f"{quoted(name)} is read as Unix time in {_UNIX[unit][1]}. "
                "If it is not, give --time-unit number."
            )
    if unit not in _UNIX:
        julian = len(finite) and finite.min() > 2.4e6 and finite.max() < 2.5e6 and finite[0] % 1
        return Times(numbers, unit=names.unit_of(name) or ("1 day" if julian else ""))
    per_second = _UNIX[unit][0]
    if numbers.dtype.kind == "i" and np.abs(numbers).max() < 2e11 * per_second:
        dates = numbers.astype(f"M8[{unit}]")
    else:
        seconds = numbers.astype(np.float64) / per_second
        dates = np.datetime64(0, "us") + duration(np.where(np.abs(seconds) < 2e11, seconds, np.nan))
    return Times(dates, dates)


def look_like_dates(numbers: np.ndarray) -> bool:
    """Whether finite numbers are written like 20240131."""
    sample = numbers[:: max(1, len(numbers) // 1000)]
    return _compact_dates(sample, sample) is not None


def _unix_unit(sample: np.ndarray, name: str) -> str | None:
    low, middle = np.quantile(sample.astype(np.float64), [0.1, 0.5])
    # Times that count up from zero pass through these sizes too.
    if low < middle / 2 and not names.is_stamp(name):
        return None
    least, most = _UNIX_SECONDS
    return next((u for u, (size, _) in _UNIX.items() if least <= middle / size <= most), None)


def _compact_dates(numbers: np.ndarray, sample: np.ndarray) -> np.ndarray | None:
    """Dates written as 202401, 20240131, and so on down to the second."""
    digits = len(f"{np.median(sample):.0f}")
    if digits not in (6, 8, 10, 12, 14):
        return None

    def read(numbers: np.ndarray) -> np.ndarray:
        full = np.where(np.abs(numbers) < 1e15, numbers, 0).astype(np.float64) * 10 ** (14 - digits)
        full = np.where(numbers == np.floor(numbers), full, 0.0)
        month, day, hour, minute, second = (full // 10**p % 100 for p in (8, 6, 4, 2, 0))
        year = full // 10**10
        valid = (year >= 1600) & (year <= 2200) & (hour <= 24) & (minute < 60) & (second < 60)
        days = calendar_days(year, month, day + (digits == 6))
        return days + duration(np.where(valid, 3600 * hour + 60 * minute + second, np.nan))

    # A few faulty dates must give their error, not turn the rest into uneven numbers.
    return read(numbers) if np.isnat(read(sample)).mean() <= 0.1 else None


def _dotted_months(numbers: np.ndarray, finite: np.ndarray) -> np.ndarray | None:
    """Months written as 2024.01 or 01.2024. Within one year either is regular as a number."""

    def read(numbers: np.ndarray, year_first: bool) -> np.ndarray:
        numbers = np.where(np.abs(numbers) < 1e4, numbers, 0).astype(np.float64)
        whole = np.floor(numbers)
        scaled = (numbers - whole) * (100 if year_first else 10_000)
        part = np.where(np.abs(scaled - np.rint(scaled)) < 1e-6, np.rint(scaled), 0)
        year, month = (whole, part) if year_first else (part, whole)
        year = np.where((year >= 1600) & (year <= 2200), year, 0)
        return calendar_days(year, month, np.ones(len(year)))

    for year_first in (True, False):
        if np.isnat(read(finite[:20], year_first)).any():
            continue
        months = np.unique(read(finite, year_first)).astype("M8[M]")
        if np.isnat(months).any() or len(np.unique(months.astype("M8[Y]"))) < 2:
            continue
        if np.median(np.diff(months).astype(np.int64)) <= 6:
            return read(numbers, year_first)
    return None


def _serial_dates(numbers: np.ndarray, sample: np.ndarray, name: str) -> np.ndarray | None:
    """A spreadsheet's days since 1899-12-30, which appear when a date loses its format."""
    least, most = _SERIAL_DAYS
    if not (names.is_plain_date(name) and least <= sample.min() and sample.max() <= most):
        return None
    seconds = 86400 * numbers.astype(np.float64)
    # A day's fraction is printed with few digits, which moves a time off its whole second.
    gaps = np.diff(np.unique(seconds[np.isfinite(seconds)]))
    seconds = np.round(seconds, 0 if (gaps > 30).all() else 3)
    return np.datetime64("1899-12-30", "us") + duration(seconds)
