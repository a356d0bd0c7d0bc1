"""The columns that have no role, and the options that had nothing to act on."""

import shlex

import numpy as np
import pandas as pd

from jaxcarma.data import names
from jaxcarma.data.files.columns import Roles
from jaxcarma.data.files.table import Table
from jaxcarma.data.groups import Z_SCORE
from jaxcarma.data.labels import Labels
from jaxcarma.data.numeric import parse_numbers
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, printable, quoted

MAX_LEVELS = 20
MAX_FLAG_LEVELS = 200  # where most rows are 0 or empty, as with sums of quality bits
_SAMPLE = 2_000

_NEEDS = {
    "absent": "there is no --transform, so nothing is filled",
    "duplicates": "there is no column of times",
    "timezone": "there is no column of times",
    "time_unit": "the times are not a column of numbers",
    "date_order": "no date leaves the order of day and month open",
    "weekends": "the times are not daily dates from Monday to Friday",
    "decimal": "the file stores numbers, not text",
    "encoding": "the file is not text, or states its own encoding",
}


def warn_of_unused_options(options: ReadOptions, remarks: Remarks) -> None:
    for name, reason in _NEEDS.items():
        value, flag = getattr(options, name), "--" + name.replace("_", "-")
        # Dates that begin with the year agree with "ymd" without consulting it.
        if value is None or name in remarks.used or (value == "ymd" and "dates" in remarks.used):
            continue
        message = f"{flag} {printable(value)} has no effect: {reason}. Leave it out."
        remarks.warn("option_unused", message, option=flag, value=str(value))


def reference(table: Table, which: int) -> str:
    """How an option names a column: by its name, or by its number if that says more."""
    name = table.names[which]
    return name if name and table.names.count(name) == 1 else names.numbered(which)


def find_labels(table: Table, roles: Roles) -> dict[str, Labels]:
    """The unused columns with few levels. Parts of a date would only show a cycle."""
    parts = names.date_parts(dict(enumerate(table.names))).values()
    found = {}
    for i, kind in roles.unused.items():
        if kind in ("date", "clock") or i in parts or names.is_time(table.names[i]):
            continue
        if labels := _as_labels(table.columns[i]):
            found[reference(table, i)] = labels
    return found


def _as_labels(column: pd.Series) -> Labels | None:
    sample = column.array[:: 1 + len(column) // _SAMPLE]
    seen, distinct = pd.factorize(sample, use_na_sentinel=False)
    counts = np.bincount(seen)
    flags = counts.max() > len(seen) / 2 and _label(distinct[counts.argmax()]) in ("0", "")
    flags = flags and (column.dtype.kind != "f" or not (column.iloc[:_SAMPLE] % 1 > 0).any())
    most = min(MAX_FLAG_LEVELS if flags else MAX_LEVELS, len(column) // 4)
    if len(distinct) > most or (len(distinct) == 1 and _is_constant(column)):
        return None
    codes, distinct = (
        (seen, distinct)
        if len(seen) == len(column)
        else pd.factorize(column, use_na_sentinel=False)
    )
    if not 1 < len(distinct) <= most:
        return None
    texts = [_label(level) for level in distinct]
    levels = list(dict.fromkeys(texts))
    return Labels(np.array([levels.index(text) for text in texts], np.int16)[codes], levels)


def _is_constant(column: pd.Series) -> bool:
    first = column.iloc[0]
    return not pd.isna(first) and bool((column == first).fillna(False).all())


def _label(level: object) -> str:
    if pd.isna(level):
        return ""
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return printable(str(level).removesuffix(".0") if whole else str(level).strip())


def warn_of_unused_errors(table: Table, roles: Roles, values: np.ndarray, remarks: Remarks) -> None:
    """Name the column that holds the errors, going by its name, its place and its size.

    `values` belong to the rows of `table`.
    """
    own = table.names[roles.value]
    numeric = [i for i, kind in roles.unused.items() if kind == "number"]
    # flux_err belongs to flux, whichever column stands before it.
    others = [table.names[i] for i in numeric if not names.is_error(table.names[i])]
    for i in sorted(numeric, key=lambda i: (not names.is_error_of(table.names[i], own), i)):
        name, beside = table.names[i], i == roles.value + 1
        named = names.is_error_of(name, own)
        hinted = names.hints_at_error(name, own)
        taken = any(names.is_error_of(name, other) for other in others if other != name)
        if not (named or ((hinted or beside) and not taken)):
            continue
        # A plain "error" far from the values may be that of another column.
        named = named and (beside or not others or names.fold(own)[:3] in names.fold(name))
        column = table.columns[i].iloc[:_SAMPLE]
        errors = parse_numbers(column, name, table.mark or ".", "", Remarks()).astype(np.float64)
        if (
            named
            and (errors > 0).any()
            or _fit_as_errors(errors, values[:_SAMPLE], hinted, table.named)
        ):
            option = f"--yerr {shlex.quote(printable(reference(table, i)))}"
            remarks.warn(
                "errors_unused",
                f"{quoted(name)} looks like measurement errors, and is not used. Scatter from them "
                f"then counts as signal, which shortens the time scales. Give {option}.",
                column=printable(name),
                option=option,
            )
            return


def _fit_as_errors(errors: np.ndarray, values: np.ndarray, hinted: bool, named: bool) -> bool:
    """Errors are positive, and no larger than the scatter between neighbouring values."""
    seen = np.isfinite(errors) & np.isfinite(values)
    errors, values = errors[seen], values[seen]
    if len(values) < 8 or np.mean(errors > 0) < (0.5 if hinted else 0.98):
        return False
    steps = np.abs(np.diff(values))
    low, usual, high = np.quantile(errors[errors > 0], [0.1, 0.5, 0.9])
    scatter = float(np.median(steps)) / 0.954  # the errors' size, if the steps had no other cause
    if hinted:
        return bool(0.01 * scatter < usual < 5 * scatter)
    if (errors % 1 == 0).all() and not (values % 1 == 0).all():
        return False
    if not named:
        return bool(0.05 * scatter < usual < 1.5 * scatter and high < 8 * low)
    # Under a name that says nothing, the column must predict the steps or account for them.
    if not 0.3 * scatter < usual < 1.3 * scatter:
        return False
    if high < 1.01 * low:
        return bool(usual < 0.6 * values.std())
    ranks = [pd.Series(x).rank().to_numpy() for x in (steps, np.hypot(errors[1:], errors[:-1]))]
    return bool(ranks[0].std() and np.corrcoef(*ranks)[0, 1] * np.sqrt(len(steps)) > Z_SCORE)
