"""The choices that settle how a file is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcarma.data.remarks import quoted
from jaxcarma.errors import InputError

CHOICES = {
    "absent": ("fill", "missing"),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": ("s", "ms", "us", "ns", "number"),
    "weekends": ("skip", "missing"),
    "duplicates": ("first", "last", "mean"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of the same name.

    Attributes:
        column: The column of values, by name or by number from 1.
        time: The column of times; several joined by commas ("date,time"); or "none".
        yerr: The column of the measurement errors' standard deviations.
        delta: The sampling interval.
        transform: The name of a transform of the values.
        absent: Whether the price transform fills all absent prices or leaves all missing. By
            default it takes closures off the clock, and fills the rest.
        missing: Further spellings of a missing value, joined by commas; "blank" for blank rows;
            or "none" to keep numbers such as -999.
        duplicates: Which value to keep where one time has several.
        decimal: The decimal mark.
        date_order: The order of day, month and year in dates such as 01/02/2024.
        time_unit: The unit of Unix times, or "number" for times that are not dates.
        timezone: The zone of local times, such as "Europe/Berlin".
        weekends: Whether a series of weekdays skips its weekends or has them missing.
        encoding: The text encoding, such as "cp1251".
        sheet: The sheet of a workbook or the table of a FITS file or VOTable, by name or by
            number from 1.
        where: Conditions such as "band=g" or "airmass<2", which a row must all meet.
        regressor: The columns of regressors, by name or by number from 1.
        band: The column of a long table that names each row's band.

    A list as ``column`` names bands that stand side by side. ``time`` and ``yerr`` are then one for
    all, or lists too.
    """

    column: Any = None
    time: Any = None
    yerr: Any = None
    delta: float | None = None
    transform: str | None = None
    absent: str | None = None
    missing: str | None = None
    duplicates: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    weekends: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    where: str | Sequence[str] | None = None
    regressor: str | Sequence[str] | None = None
    band: str | None = None

    def __post_init__(self) -> None:
        checked_delta(self.delta, "--delta")
        for name in ("column", "time", "yerr"):
            if isinstance(given := getattr(self, name), list | tuple):
                object.__setattr__(
                    self, name, tuple(given) if given[1:] else next(iter(given), None)
                )
        for name, example in (("where", "band=g"), ("regressor", "temperature")):
            if (given := getattr(self, name)) is None:
                continue
            texts = [given] if isinstance(given, str) else given
            if not (isinstance(texts, list | tuple) and all(isinstance(x, str) for x in texts)):
                raise InputError(
                    f"{name} must be text such as {example!r}, or a list of them, not "
                    f"{quoted(given)}."
                )
            object.__setattr__(self, name, tuple(texts) or None)
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(getattr(self, name), choices, "--" + name.replace("_", "-"))

    @property
    def repeated(self) -> dict[str, tuple]:
        """The options that are given once for each band."""
        every = {"column": self.column, "time": self.time, "yerr": self.yerr}
        return {name: given for name, given in every.items() if isinstance(given, tuple)}

    @property
    def has_bands(self) -> bool:
        return self.band is not None or bool(self.repeated)

    @property
    def missing_words(self) -> list[str]:
        """The spellings that `missing` lists, in lower case."""
        if self.missing is None:
            return []
        return [word.strip().lower() for word in str(self.missing).split(",")]


def check_choice(value: object, choices: tuple[str, ...], spelling: str) -> None:
    """Refuse a value that is not one of an option's choices."""
    if value not in choices:
        allowed = " or ".join(map(repr, choices))
        raise InputError(f"{spelling} must be {allowed}, not {quoted(value)}.")


def checked_delta(delta: Any, spelling: str) -> float | None:
    """The sampling interval as a positive finite float, if one was given."""
    if delta is None:
        return None
    try:
        given = np.asarray(delta)
        number = float(given) if given.dtype.kind in "iufO" and given.ndim == 0 else math.nan
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not 0 < number < math.inf:
        if isinstance(delta, list) or getattr(delta, "ndim", 0) > 0:
            raise InputError(
                f"{spelling} must be a positive, finite number, not an array. Give each value's "
                "time as times=."
            )
        raise InputError(f"{spelling} must be a positive, finite number, not {delta!r}.")
    return number
