"""Numbers from a column, including those that pandas leaves as text: 1.234,5 or $1,200."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcarma.data.cells import CURRENCY, GROUPING, MISSING, is_date, is_number
from jaxcarma.data.remarks import Remarks, counted, quoted
from jaxcarma.errors import InputError

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_EXPONENT = r"(?:e[-+]?\d+)?"
_GROUPS = r"[1-9]\d{0,2}(?:X\d{2,3})*X\d{3}"
_WITH_MARK = {
    mark: rf"[-+]?(?:{_GROUPS.replace('X', f'[{other}]')}|\d*)(?:[{mark}]\d*)?{_EXPONENT}"
    for mark, other in (".,", ",.")
}


def shown_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves, if it proves one."""
    if not is_number(cell) or is_date(cell):
        return None
    cell = re.sub(r"[^\d.,]", "", cell)
    marks = [mark for mark, form in _WITH_MARK.items() if re.fullmatch(form, cell)]
    return marks[0] if len(marks) == 1 else None


def as_text(column: pd.Series) -> pd.Series:
    """Cells as trimmed text in lower case, with "" for every spelling of a missing value."""
    text = column.astype("string").fillna("").str.strip().str.lstrip("'").str.lower()
    return text.mask(text.isin(MISSING), "")


def parse_numbers(
    column: pd.Series, name: str, mark: str | None, delimiter: str, remarks: Remarks
) -> np.ndarray:
    """A column as float64, or as int64 where it is that already. What cannot be read is NaN."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(dtype=np.int64 if column.max() < 2**63 else np.float64)
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind in "Mmc":
        return np.full(len(column), np.nan)
    remarks.used.add("decimal")
    text = as_text(column)
    if text.str.contains(r"[^-+.,0-9e]|-$").any():
        text = _undressed(text)
    if pd.api.types.infer_dtype(column) == "decimal":
        mark = "."
    mark = _column_mark(text, name, mark, delimiter, remarks)
    valid = text.str.fullmatch(_WITH_MARK[mark] + "|[-+]?inf(?:inity)?")
    valid &= text.str.contains(r"^[-+]?[.,]?\d|inf")
    text = text.str.replace("," if mark == "." else ".", "", regex=False)
    text = text.str.replace(",", ".", regex=False).where(valid, "nan")
    return text.to_numpy(dtype=object).astype(np.float64)


def _undressed(text: pd.Series) -> pd.Series:
    """Numbers without currency signs, percent signs and grouping spaces, and with a plain minus."""
    space = "[ \u00a0\u202f]*"
    # Unicode normalisation would do this too, but would also turn 10² into 102.
    if text.str.contains("[\uff01-\uff5e]").any():
        text = text.str.translate(_FULL_WIDTH)
    for pattern, replacement in (
        ("[\u2212\u2013]", "-"),
        (f"{space}(?:{CURRENCY}|%){space}", ""),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
        (rf"(\d){GROUPING}(\d\d\d)", r"\1\2"),
        (rf"(\d){GROUPING}(\d\d\d)", r"\1\2"),  # Neighbouring groups share a digit.
        (r"(\d)d([-+]?\d+)$", r"\1e\2"),  # Fortran's exponent
    ):
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def _column_mark(
    text: pd.Series, name: str, mark: str | None, delimiter: str, remarks: Remarks
) -> str:
    """The column's own evidence comes first, then the file's."""
    point, comma = (text.str.fullmatch(_WITH_MARK[m]).to_numpy(dtype=bool) for m in ".,")
    points, commas = np.count_nonzero(point & ~comma), np.count_nonzero(comma & ~point)
    if points or commas:
        return "." if points >= commas else ","
    doubtful = text[text.str.fullmatch(_EITHER)]
    if doubtful.empty:
        return "."
    example = doubtful.iloc[0]
    if mark:
        return mark
    if "." in example and delimiter != ";":
        return "."
    # Programs that write decimal commas delimit with semicolons, and the others with commas.
    every = len(doubtful) == np.count_nonzero(text != "")
    if "," in example and (delimiter == "," or (delimiter == ";" and every)):
        mark, other = ".," if delimiter == "," else ",."
        meant = example.replace(",", "" if mark == "." else ".")
        remarks.notes.append(f"Read {example} as {meant}. If that is wrong, give --decimal {other}")
        return mark
    raise InputError(
        f"In column {quoted(name)}, {example} may have a decimal mark or a thousands separator. "
        "Give the decimal mark: --decimal . or --decimal ,"
    )


def unreadable_rows(column: pd.Series, failed: np.ndarray, also: Sequence[str] = ()) -> np.ndarray:
    """Which of the rows that gave no value hold something other than a missing value."""
    rows = np.flatnonzero(failed & column.notna().to_numpy())
    wrong = np.zeros(len(column), dtype=bool)
    if len(rows):
        wrong[rows] = ~as_text(column.iloc[rows]).isin(["", *also]).to_numpy(dtype=bool)
    return wrong


def unreadable(column: pd.Series, name: str, rows: np.ndarray, meaning: str) -> InputError:
    """The error for the unreadable cells `rows`."""
    more = f" ({counted(len(rows), 'such row')} in all)" if len(rows) > 1 else ""
    return InputError(
        f"{quoted(name)} has {quoted(column.iloc[rows[0]])} in data row {rows[0] + 1}{more}, "
        f"which is not {meaning}"
    )
