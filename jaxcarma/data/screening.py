"""Rows that hold a number but no measurement: codes, and values masked by a huge error."""

import numpy as np

from jaxcarma.data.limits import MIN_VALUES
from jaxcarma.data.remarks import Remarks, counted
from jaxcarma.data.sentinels import find_codes

# An error this many times the series' standard deviation gives its row a weight below 1e-4.
HUGE_ERROR = 100
_LONG_RISE = 50


def without_masked(values: np.ndarray, yerr: np.ndarray | None, remarks: Remarks) -> np.ndarray:
    """The values, with NaN where the error is so large that the row says nothing."""
    if yerr is None:
        return values
    usable = np.isfinite(values) & np.isfinite(yerr) & (yerr >= 0)
    errors = yerr[usable]
    if len(errors) <= MIN_VALUES or errors.max() <= HUGE_ERROR * errors.min():
        return values
    rank = max(MIN_VALUES - 1, len(errors) // 10)
    small = float(np.partition(errors, rank)[rank])
    precise = values[usable & (yerr <= 10 * small)]
    with np.errstate(over="ignore", invalid="ignore"):
        scale = max(float(precise.std()), small)
        masked = usable & (yerr > HUGE_ERROR * scale) & (np.abs(values - precise.mean()) < 5 * yerr)
    masked &= values != yerr  # One number in both cells is a code, and is reported as such.
    if not (scale > 0 and masked.any()):
        return values
    remarks.notes.append(
        f"Read {counted(int(masked.sum()), 'row')} with an error of {yerr[masked].min():g} or "
        "more as missing: so large an error leaves no information."
    )
    return np.where(masked, np.nan, values)


def without_codes(values: np.ndarray, remarks: Remarks) -> np.ndarray:
    """A file's values, with NaN for each evident code. Doubtful ones are kept."""
    for value, rows, certain in find_codes(values):
        if certain:
            values = np.where(values == value, np.nan, values)
            fate = (
                f"lies far from all others, and is read as missing. Give --missing={value!r} to "
                "confirm that, or --missing none to keep it."
            )
        else:
            fate = (
                "stands apart from the others, and is kept. If it marks a missing value, give "
                f"--missing={value!r}. If it is a real floor or cap, give --missing none."
            )
        code = "missing_code" if certain else "possible_missing_code"
        message = f"The value {value:.10g} ({counted(rows, 'row')}) {fate}"
        remarks.warn(code, message, value=value, rows=rows)
    return values


def warn_of_codes(values: np.ndarray, remarks: Remarks) -> None:
    """An array can hold NaN, so its numbers are taken as meant, and codes only reported."""
    for value, rows, certain in find_codes(values):
        place = "lies far from all others" if certain else "stands apart from the others"
        remarks.warn(
            "possible_missing_code",
            f"The value {value:.10g} {place}. If it marks a missing value, replace it with NaN.",
            value=value,
            rows=rows,
        )


def warn_of_rising_values(values: np.ndarray, remarks: Remarks) -> None:
    if len(values) >= _LONG_RISE and (values[1:] >= values[:-1]).all():
        remarks.warn(
            "values_look_like_times",
            "The values only rise, as times do, and no times were read. Check --column and "
            "--time: columns count from 1.",
        )
