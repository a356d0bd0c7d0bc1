"""Column names: finding the one that the user means, and what a name suggests."""

import functools
import re
import unicodedata

from jaxcarma.data.remarks import listed, quoted
from jaxcarma.errors import InputError

# In the order in which they make up a date.
PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr"),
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
# Too short to mean a unit inside a name, but plain where a unit is expected.
_SYMBOLS = {
    "1 year": ("a", "y", "yrs"),
    "1 day": ("d", "dy"),
    "1 hour": ("h", "hr", "hrs"),
    "1 minute": ("min", "mins", "mn"),
    "1 second": ("s", "sec", "secs"),
    "1 millisecond": ("ms", "msec", "milliseconds"),
    "1 microsecond": ("us", "\u03bcs", "microseconds"),
    "1 nanosecond": ("ns", "nanoseconds"),
}
_MEASURE = re.compile(
    r"[(\[].*[)\]]|.*[/%\u00b0].*|-+|deg.*|[kmch]?(?:m|g|pa|w|v|jy|hz)|mo|mb(?:ar)?|mag|ft|nmi|[kcf]"
)
_JULIAN = re.compile(r"(obs|mid)?[bhr]?m?jd(obs|mid|tdb|utc)?|juliandate")
_STEMS = r"(?:err(?:or)?s?|unc|sig(?!n|ht)(?:ma)?|std|sdev|rms)"
_ERROR_STEM = re.compile(rf"(?<![a-z]){_STEMS}|{_STEMS}(?![a-z])|\u03c3|\u00b1|\+/?-")
_STAMPS = {"timestamp", "datetime", "date", "unix", "unixtime", "epoch", "ts", "utc", "gmt"}
_TIMES = _STAMPS | {"time", "times", "dates", "datum", "zeit", "fecha", "temps", "tiempo"}
_TIMES |= {word for words in _UNITS.values() for word in words}
_COUNTERS = {"", "index", "idx", "i", "k", "n", "row", "rownames", "sample", "step", "obs", "no"}
_COUNTERS |= {"cadence", "cadenceno", "frame", "period"}
_ERRORS = {"err", "error", "errors", "errs", "sigma", "sig", "sd", "std", "stdev", "se", "stderr"}
_ERRORS |= {"unc", "uncertainty", "e", "yerr", "dy", "magerr", "fluxerr", "dmag", "dflux"}
_GROUPS = {"band", "filter", "passband", "id", "object", "symbol", "ticker", "station"}
_FLAGS = {"flag", "flags", "quality", "qc", "id"}


@functools.lru_cache(maxsize=4096)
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
    number = re.fullmatch(r"(?:column )?(\d{1,9})", wanted.strip())
    if number and 1 <= int(number[1]) <= len(names):
        return int(number[1]) - 1
    raise InputError(
        f"There is no {noun} {quoted(wanted)} for {flag}. The {noun}s are {listed(names)}; "
        f"give a name, or a number from 1 to {len(names)}."
    )


def numbered(position: int) -> str:
    """The name of a column that has none."""
    return f"column {position + 1}"


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(name))


@functools.lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    """A name without its unit in brackets, and without separators."""
    return "".join(words(re.sub(r"(?<=.)[(\[].*", "", name)))


def is_time(name: str) -> bool:
    """Whether a name can only mean time. A capital T is as often a temperature."""
    bare = _bare(name)
    return bare in _TIMES or (bare == "t" and "t" in name) or bool(_JULIAN.fullmatch(bare))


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
    if _bare(other) and _bare(name) in (f"{_bare(other)}err", f"{_bare(other)}error"):
        return True
    return is_error(name) and set(words(name)) - _ERRORS <= set(words(other))


def hints_at_error(name: str, other: str) -> bool:
    """Whether `name` has a stem such as "err", or is `other` with a letter or two added."""
    name, other = fold(name), _bare(other)
    added = _bare(name).replace(other, "", 1) if other and other in _bare(name) else None
    return added in ("e", "d", "s", "u", "sd", "se", "del", "delta") or bool(
        _ERROR_STEM.search(name)
    )


def is_group(name: str) -> bool:
    return _bare(name) in _GROUPS


def is_flag(name: str) -> bool:
    return not _FLAGS.isdisjoint(words(name))


def date_part(name: str) -> str | None:
    return next((part for part, names in PARTS.items() if _bare(name) in names), None)


def date_parts(names: dict[int, str]) -> dict[str, int]:
    """The position of each part of a date. Those that could be measurements must be in place."""
    parts: dict[str, int] = {}
    for i, name in names.items():
        part = date_part(name)
        if _bare(name) == "mm":
            # In YY MM DD hh mm, only the place tells the month from the minute.
            before, after = _bare(names.get(i - 1, "")), _bare(names.get(i + 1, ""))
            minute = before == "hh" and ("month" in parts or name.islower())
            part = "minute" if minute else "month" if "dd" in (before, after) else None
            others = set(map(date_part, names.values()))
            lone = {"year", "day"} <= others and "month" not in others and "month" not in parts
            part = part or ("month" if before in ("yy", "yyyy") or lone else None)
        # "min" may be a minimum and "sec" a period, unless they follow the larger part.
        larger = {"minute": "hour", "second": "minute"}.get(part or "")
        if larger and _bare(name) != part and parts.get(larger) != i - 1:
            continue
        if part:
            parts.setdefault(part, i)
    return parts


def time_unit(text: str) -> str:
    """The unit of time that a stated unit means: "d", "BJD - 2457000", "days since 1900"."""
    first = (words(text) or [""])[0]
    if len(words(text)) > 1 and not re.match(
        r"\s*\w+\s*(since\b|[-+,]\s*(\d{4}|[a-z]))", fold(text)
    ):
        return ""
    return next((u for table in (_UNITS, _SYMBOLS) for u in table if first in table[u]), "")


def are_units(cells: list[str]) -> bool:
    """Whether a row is mostly units of measure, such as "yr mo m/s degC"."""
    cells = [fold(cell) for cell in cells if cell.strip()]
    symbols = {symbol for spellings in _SYMBOLS.values() for symbol in spellings} | {"yr"}
    units = [cell for cell in cells if cell in symbols or _MEASURE.fullmatch(cell)]
    return len(units) > len(cells) / 2


def unit_of(name: str) -> str:
    """The unit that a numeric time column's name states, if it states just one."""
    found = [unit for unit, names in _UNITS.items() if not set(names).isdisjoint(words(name))]
    if not found and _JULIAN.fullmatch(_bare(name)):
        return "1 day"
    if not found and (stated := re.search(r"[(\[](.*)[)\]]|[_/ ](\w\w+|[sdh])$", name.strip())):
        return time_unit(stated[1] or stated[2] or "")
    return found[0] if len(found) == 1 else ""
