"""Column names: finding the one that the user means, and what a name suggests."""

import re
import unicodedata

from jaxcarma.data.remarks import listed, quoted
from jaxcarma.errors import InputError

# In the order in which they make up a date.
PARTS = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn"),
    "second": ("second", "sec", "ss"),
}
_UNITS = {
    "1 year": ("year", "years", "yr", "yyyy"),
    "1 month": ("month", "months"),
    "1 day": ("day", "days", "jd", "mjd", "bjd", "hjd", "bkjd", "btjd"),
    "1 hour": ("hour", "hours"),
    "1 minute": ("minute", "minutes"),
    "1 second": ("second", "seconds"),
}
_STAMPS = {"timestamp", "datetime", "date", "unix", "unixtime", "epoch", "ts", "utc", "gmt"}
_TIMES = _STAMPS | {"time", "times", "dates", "datum", "zeit", "fecha", "temps", "tiempo"}
_TIMES |= {word for words in _UNITS.values() for word in words}
_COUNTERS = {"", "index", "idx", "i", "k", "n", "row", "rownames", "sample", "step", "obs", "no"}
_COUNTERS |= {"cadence", "cadenceno", "frame", "period"}
_ERRORS = {"err", "error", "errors", "errs", "sigma", "sig", "sd", "std", "stdev", "se", "stderr"}
_ERRORS |= {"unc", "uncertainty", "e", "yerr", "dy", "magerr", "fluxerr", "dmag", "dflux"}
_GROUPS = {"band", "filter", "passband", "id", "object", "symbol", "ticker", "station"}
_FLAGS = {"flag", "flags", "quality", "qc", "id"}


def fold(name: str) -> str:
    """A name without its letter case, padding and invisible characters."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return " ".join("".join(c for c in name if unicodedata.category(c) != "Cf").split())


def find_name(names: list[str], wanted: str, flag: str, noun: str = "column") -> int:
    """The position of a name: as written, in any letter case, or as a number from 1."""
    wanted = str(wanted)
    for key in (str, fold, lambda name: words(name) or name):
        found = [i for i, name in enumerate(names) if key(name) == key(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(i + 1) for i in found)
            raise InputError(f"Several {noun}s are named {quoted(wanted)}: give {flag} {numbers}.")
    if re.fullmatch(r"\d{1,9}", wanted.strip()) and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise InputError(
        f"There is no {noun} {quoted(wanted)} for {flag}. The {noun}s are {listed(names)}; "
        f"give a name, or a number from 1 to {len(names)}."
    )


def numbered(position: int) -> str:
    """The name of a column that has none."""
    return f"column {position + 1}"


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(name))


def _bare(name: str) -> str:
    """A name without its unit in brackets, and without separators."""
    return "".join(words(re.sub(r"(?<=.)[(\[].*", "", name)))


def is_time(name: str) -> bool:
    """Whether a name can only mean time. A capital T is as often a temperature."""
    return _bare(name) in _TIMES or (_bare(name) == "t" and "t" in name)


def hints_at_time(name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return is_time(name) or not (_TIMES | {"t"}).isdisjoint(words(spaced))


def is_stamp(name: str) -> bool:
    return not _STAMPS.isdisjoint(words(name))


def is_plain_date(name: str) -> bool:
    """Whether a name says "date", and not of the astronomers' kind."""
    found = set(words(name))
    return bool(found & {"date", "datetime", "datum"}) and not ("julian" in found or unit_of(name))


def is_day_of_year(name: str) -> bool:
    """Whether a column beside the year, with no month between them, counts the year's days."""
    return _bare(name) in ("doy", "dayofyear", "yday", "jday", "day")


def is_counter(name: str) -> bool:
    return _bare(name) in _COUNTERS or words(name)[:1] == ["unnamed"]


def is_error(name: str) -> bool:
    return not _ERRORS.isdisjoint(words(name))


def is_error_of(name: str, other: str) -> bool:
    """Whether `name` is plain "error", or the errors of `other` and of nothing else."""
    return is_error(name) and set(words(name)) - _ERRORS <= set(words(other))


def is_group(name: str) -> bool:
    return _bare(name) in _GROUPS


def is_flag(name: str) -> bool:
    return not _FLAGS.isdisjoint(words(name))


def date_part(name: str) -> str | None:
    return next((part for part, names in PARTS.items() if _bare(name) in names), None)


def unit_of(name: str) -> str:
    """The unit that a numeric time column's name states, if it states just one."""
    found = [unit for unit, names in _UNITS.items() if not set(names).isdisjoint(words(name))]
    return found[0] if len(found) == 1 else ""
