"""The delimiter, header and first row of data, from the first lines of a text table."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from jaxcarma.data import limits, names
from jaxcarma.data.cells import is_clock, is_date, is_datum, is_missing
from jaxcarma.data.remarks import quoted
from jaxcarma.errors import InputError

SPACE = " "
# A table of one column is given a delimiter that no text contains.
NONE = "\x1f"
COMMENT = r"[ \t]*\"?(?:#(?!N/?A|NV\b|DIV/0|VALUE!|NUM!|NULL!|REF!)|%|//)"

Row = list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    header: Row | None
    header_line: int | None  # counted from 0, like `first_line`
    first_line: int
    rows: list[Row]  # the first rows of data


def split(line: str, delimiter: str) -> Row:
    if delimiter == SPACE:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def find_layout(lines: dict[int, str], comments: dict[int, str], decimal: str | None) -> Layout:
    """`lines` and `comments` map line numbers to text; blank lines are in neither."""
    texts = list(lines.values())
    # Titles come first, so the later lines with digits show what the table is like.
    late = [text for text in texts if re.search(r"\d", text)] or texts
    late = late[len(late) // 2 :][-60:]
    delimiter, width = _find_delimiter(late, texts, decimal)
    limits.check_columns(width)
    rows = {number: split(text, delimiter) for number, text in lines.items()}
    typed = _typed_columns([split(text, delimiter) for text in late], width)

    first = next((n for n, row in rows.items() if _starts_data(row, typed, width)), None)
    if first is None:
        first = list(rows)[min(1, len(rows) - 1)]
    above = {n: row for n, row in rows.items() if n < first}
    header_line = _find_header(above, width)
    if header_line is not None:
        # A faulty first row is data all the same, and must give its error later.
        first = next(
            (n for n, row in rows.items() if n > header_line and _holds_data(row, typed)), first
        )
    data = [row for n, row in rows.items() if n >= first]
    header = None if header_line is None else rows[header_line]
    if header is None and above:
        last = max(above)
        header = _mended_header(lines[last], above[last], data, delimiter, width)
        header_line = last if header else None
    if header is None:
        header = _commented_header([t for n, t in comments.items() if n < first], delimiter, width)
    return Layout(delimiter, max(width, len(header or ())), header, header_line, first, data)


def _find_delimiter(late: list[str], lines: list[str], decimal: str | None) -> tuple[str, int]:
    def shape(delimiter: str) -> tuple[int, float]:
        """The usual number of cells, and the share of cells that look like data."""
        rows = [split(line, delimiter) for line in late]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths.total() <= len(rows) / 2 and not (widths and delimiter in lines[0].strip(SPACE)):
            return 1, 0.0
        cells = [cell for row in rows for cell in row[:50]]
        share = sum(is_datum(cell) or is_missing(cell) for cell in cells) / len(cells)
        return widths.most_common(1)[0][0], share

    def is_named(delimiter: str, width: int) -> bool:
        """Whether one of the first lines has a name for each of so many cells."""
        rows = (split(line, delimiter) for line in lines[:10])
        return any(len(row) == width and not any(map(is_datum, row)) for row in rows)

    (commas, by_comma), (spaces, by_space) = shape(","), shape(SPACE)
    found = {mark: shape(mark) for mark in ";|\t" if any(mark in line for line in late)}
    for delimiter, (width, share) in found.items():
        # Tabs may only pad the cells of another delimiter, or be mixed with spaces.
        mixed = by_space > share and (is_named(SPACE, spaces) or not is_named(delimiter, width))
        padding = delimiter == "\t" and (
            any(",\t" in line for line in late) or mixed or _aligned_by_tabs(late, lines)
        )
        # The mark may be part of a label, as in BZN|DE-LU.
        rivals = [(",", commas), *((mark, cells) for mark, (cells, _) in found.items())]
        in_text = share <= 0.5 and any(n > width and is_named(mark, n) for mark, n in rivals)
        if width > 1 and not (padding or in_text) and share >= by_comma / 2:
            return delimiter, width
    if commas > 2 and is_named(",", commas) and not is_named(SPACE, spaces) and by_comma >= 0.5:
        return ",", commas
    spaced = spaces > 1 and sum(len(split(line, SPACE)) > 1 for line in late) > len(late) / 2
    if commas > 1 and not (spaced and by_space > by_comma and not any(", " in t for t in late)):
        return (NONE, 1) if _is_one_column(late, lines, decimal) else (",", commas)
    grouped = all(re.fullmatch(r"-?\d{1,3}( \d{3})*([.,]\d+)?", line.strip()) for line in late)
    if not spaced or (grouped and len(split(lines[0], SPACE)) == 1):
        return NONE, 1
    return SPACE, spaces


def _aligned_by_tabs(late: list[str], lines: list[str]) -> bool:
    """Whether runs of tabs line the columns up, and do not stand for empty cells."""
    if not any("\t\t" in line for line in late):
        return False
    filled = {len([cell for cell in line.split("\t") if cell.strip()]) for line in lines[:1] + late}
    return len(filled) == 1 and len({line.count("\t") for line in lines[:1] + late}) > 1


def _is_one_column(late: list[str], lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 hold one number and not two."""
    number = r"[-+]?(\d[\d.]*(,\d+)?([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)"
    numbers = [line.strip() for line in late if not is_missing(line)]
    if not all(re.fullmatch(number, line) and is_datum(line) for line in numbers):
        return False
    titles = [line for line in lines if not is_datum(line) and not is_missing(line)]
    if titles and len(split(titles[-1], ",")) > 1:
        return False
    if decimal == ",":
        return True
    firsts = [float(re.sub(r"\.(?=.*\.)|[eE].*", "", line.split(",")[0])) for line in numbers]
    steps = [later - earlier for earlier, later in zip(firsts, firsts[1:], strict=False)]
    ordered = bool(steps) and (min(steps) > 0 or max(steps) < 0)
    # Under a single name, numbers in order may be times below a title, or values with a trend.
    if ordered and not titles:
        return False
    if (titles and not ordered) or any("," not in line for line in numbers):
        return True
    if decimal is None:
        raise InputError(
            f"A line such as {quoted(numbers[0])} is one number with a decimal comma, or two "
            "columns. Give --decimal , for one number, or --decimal . for two columns."
        )
    return False


def _typed_columns(rows: list[Row], width: int) -> list[int]:
    """The columns that mostly hold numbers or dates."""
    typed = []
    for column in range(min(width, 50)):
        cells = [row[column] for row in rows if column < len(row) and not is_missing(row[column])]
        if sum(map(is_datum, cells)) > len(cells) / 2:
            typed.append(column)
    return typed or [0]


def _starts_data(row: Row, typed: list[int], width: int) -> bool:
    if width == 1:
        return is_datum(row[0]) or (is_missing(row[0]) and "--" not in row[0])
    if len(row) <= max(typed[0], 1) or (len(row) > width and not _holds_data(row[1:], typed)):
        return False
    if not is_datum(row[typed[0]]):
        return False
    # "2024 results" may be a title; a date above a column of dates is not.
    others = [row[column] for column in typed[1:] if column < len(row)]
    return not others or any(is_datum(cell) or is_missing(cell) for cell in others)


def _holds_data(row: Row, typed: list[int]) -> bool:
    if len(row) == 1 and is_missing(row[0]) and "--" not in row[0]:
        return True
    return any(is_datum(row[column]) for column in typed if column < len(row))


def _find_header(above: dict[int, Row], width: int) -> int | None:
    """The line of names among titles, a line of units and other lines of the table's width."""

    def merit(number: int) -> tuple[bool, bool, int, bool, bool, int]:
        cells = [cell for cell in above[number] if re.search(r"\w", cell)]
        named = len({cell for cell in cells if not is_datum(cell)})
        units = all(cell[0] in "([" for cell in cells)
        # A row of units names as many columns as the header above it, and sometimes more.
        under_names = names.are_units(cells) and number - 1 in fitting
        fits = len(above[number]) == width
        return (
            not under_names,
            named >= width,
            named,
            any(map(names.hints_at_time, cells)),
            not units and fits,
            number,
        )

    # Rows may leave off their last empty cells, so a header that names a time can be wider.
    fitting = [
        number
        for number, row in above.items()
        if any(re.search(r"\w", cell) for cell in row)
        and (len(row) == width or (len(row) > width and not any(row[width:])))
    ]
    return max(fitting, key=merit, default=None)


def _mended_header(line: str, row: Row, data: list[Row], delimiter: str, width: int) -> Row | None:
    """Names for a line that has more or fewer cells than the rows below it; None for a title."""
    full = [cells for cells in data if len(cells) == width]
    if delimiter == SPACE and len(wide := re.split(r"\s{2,}|\t", line.strip())) in (
        width,
        width - 1,
    ):
        row = wide if len(row) != width - 1 else row
    if len(row) == width:
        return row
    if len(row) == width - 1 and full:
        for column in range(1, width) if delimiter == SPACE else ():
            if is_date(full[0][column - 1]) and is_clock(full[0][column]):
                return [*row[:column], f"{row[column - 1]} (time of day)", *row[column:]]
        # R's write.table leaves its row numbers without a name.
        if line.startswith('"') and [cells[0] for cells in full[:3]] == ["1", "2", "3"]:
            return ["", *row]
    if delimiter == SPACE or len(row) < 2:
        return None
    if len(row) > width or not any(cell for cells in data for cell in cells[len(row) :]):
        return row
    if not any(map(names.is_time, row)) and len(row) < width - 1:
        return None
    raise InputError(
        f"The header {quoted(line)} has {len(row)} names, but the rows have {width} cells, as in "
        f"{quoted(delimiter.join(full[0] if full else data[0]))}. Name every column, and put "
        "quotes around numbers that contain the delimiter."
    )


def _commented_header(comments: list[str], delimiter: str, width: int) -> Row | None:
    """A header behind a comment mark, as numpy.savetxt writes it, perhaps above a row of units."""
    rows = [
        split(re.sub(r"^\s*[#%/]+\s*", "", comment) or SPACE, delimiter)
        for comment in comments[-3:]
        if re.search(r"\w", comment)
    ]
    rows = [row for row in rows if len(row) == width and not any(map(is_datum, row))]
    if len(rows) > 1 and width > 1 and names.are_units(rows[-1]):
        return rows[-2]
    for row in reversed(rows):
        # Any remark of the right number of words would pass for names.
        prose = delimiter == SPACE or any(SPACE in cell for cell in row)
        dated = {"year", "month"} <= names.date_parts(dict(enumerate(row))).keys()
        if not prose or (dated or any(map(names.hints_at_time, row))) and width > 1:
            return row
    return None
