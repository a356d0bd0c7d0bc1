"""What one cell of a table looks like. These tests see samples, never every row."""

import re

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "+nan", "nat", "null", "none", "nil", "nd"]
    + ["missing", "<na>", "(null)", "\\n", "#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#value!"]
    + ["#div/0!", "#num!", "#ref!", "1.#qnan", "-1.#ind", "-", "--", "---", "\u2013", "\u2014"]
    + [".", "..", "...", "?", "*"]
)

MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:tember|t)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
WEEKDAY = r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?"
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?"
CURRENCY = "[$\u20ac\u00a3\u00a5\u20b9\u20bf]"
GROUPING = "[ '\u2019_\u00a0\u202f\u2009]"

_NUMBER = re.compile(
    rf"[-+\u2212\u2013(]?\s?{CURRENCY}?\s?[-+\u2212]?"
    rf"(?:(?:\d{{1,3}}(?:(?:[.,]|{GROUPING})\d{{2,3}})*(?:[.,]|{GROUPING})\d{{3}}|\d+)(?:[.,]\d*)?"
    rf"|[.,]\d+|inf(?:inity)?)(?:[ed][-+]?\d+)?\s?(?:%|{CURRENCY})?[-)]?",
    re.IGNORECASE,
)
_LIMIT = re.compile(r"\s*(?:[<>]=?|[\u2264\u2265])")
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?:{WEEKDAY}\s*)?(?:"
    r"\d{1,4}(?P<mark>[-/.])\s?\d{1,2}(?P=mark)\s?\d{1,4}(?:$|[t\s,_:.])"
    r"|\d{4}[-/]\d{1,2}$|\d{1,2}[-/]\d{4}$|\d{8}(?:t| )\d\d|\d{4}\u5e74"
    r"|\d{4}[- ]?[qmw]\d\d?$|q[1-4][- /]?\d{4}$"
    rf"|(?:{_DAY}|\d{{4}})[-/. ]*{MONTH}(?:$|[-/., ]*\d)"
    rf"|{MONTH}[-/., ]+\d)",
    re.IGNORECASE,
)
_CLOCK = re.compile(CLOCK + r"\s*(?:z|[a-z]{3,4}|[-+]\d\d:?\d\d)?", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell.strip()) is not None


def is_limit(cell: str) -> bool:
    """Whether a cell is a bound and not a measurement: >18.2, < 0.05."""
    found = _LIMIT.match(cell)
    return found is not None and is_number(cell[found.end() :])


def is_date(cell: str) -> bool:
    return _DATE.match(cell.strip()) is not None


def is_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell.strip()) is not None


def is_datum(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time of day, as no column name does."""
    cell = cell.strip().lstrip("'")
    return is_number(cell) or is_date(cell) or is_clock(cell) or is_limit(cell)
