"""The codes of the warnings that reading gives. docs/input.md lists them."""

import re

CODES = {
    "missing_code": "A value far from all others, or a repeated word, is read as missing.",
    "possible_missing_code": "A value may be a code for a missing value, and is kept.",
    "pooled_groups": "A column shows that the rows belong to several series.",
    "flagged_rows": "The rows with one label of an unused column often lie far from the rest.",
    "errors_unused": "A column looks like measurement errors, and is not used.",
    "limits_left_out": "Limits such as >18.2 are left out.",
    "limits_kept": "A column marks some rows as limits, and they are read as measurements.",
    "option_unused": "An option has nothing to act on in this file.",
    "blank_rows": "Blank rows were skipped, and no times show whether values are missing.",
    "short_row": "A row has fewer cells than the table.",
    "numeric_header": "The first row is read as data, and may be a header of numbers.",
    "index_ignored": "A falling integer index is not used as the times.",
    "times_look_like_dates": "Times such as 20240131 are taken as plain numbers.",
    "values_look_like_times": "A file's values only rise, and no times were read.",
    "errors_without_times": "The errors vary, and neither times nor `delta` were given.",
    "rounded_times": "A likelihood's times are float32, and too coarse for their gaps.",
    "stray_time": "A time lies far from all others.",
    "clock_change": "The times show a clock change, and have no zone.",
    "many_filled": "More than 1% of the prices were absent, and are filled.",
    "tick_size": "Most price changes are one tick or none.",
    "stale_prices": "The price stands still in most intervals, or through what look like closures.",
}

# Files of format 1 hold only the sentences.
_SENTENCES = {
    "missing_code": r"The value \S+ \(.*\) lies far from all others, and is read as missing",
    "possible_missing_code": r"The value \S+ lies far from all others\. If it marks",
    "pooled_groups": r".* different values, but their rows are read as one series",
    "blank_rows": r"Skipped \S+ blank rows?, and no time column",
    "short_row": r"The row .* has fewer than \d+ cells",
    "numeric_header": r"The first row, .*, is read as data",
    "index_ignored": r"The index does not look like times",
    "times_look_like_dates": r"Times such as \S+ look like dates",
    "stray_time": r"The time .* intervals from its neighbour",
    "clock_change": r"One hour is absent before ",
    "many_filled": r".* had no price and were filled",
}


def code_of(message: str) -> str | None:
    """The code of a warning in a file that was saved without codes, if reading gave it."""
    return next((code for code, start in _SENTENCES.items() if re.match(start, message)), None)
