"""Text tables: everything that is not a row of data is taken out, and pandas parses the rest."""

import io
import re

import pandas as pd

from jaxcarma.data import limits, names
from jaxcarma.data.cells import MISSING, is_datum, is_missing
from jaxcarma.data.files.layout import COMMENT, NONE, SPACE, Layout, find_layout, split
from jaxcarma.data.files.table import Table
from jaxcarma.data.numeric import shown_mark
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, counted, quoted
from jaxcarma.errors import InputError

_SAMPLE_LINES = 400
_FOOTER_LINES = 30
_ONES = str.maketrans("23456789", "1" * 8)
_BLANK = r"[ \t,;|]*"
_TOTALS = re.compile(r"\W*((grand )?totals?|sum(me)?|mean|average|count|source|notes?)\b", re.I)
_SPELLINGS = sorted({form for s in MISSING for form in (s, s.upper(), s.title())} | {"NaN", "NaT"})


def read_text(data: bytes, options: ReadOptions, id_column: str | None, remarks: Remarks) -> Table:
    """A table from UTF-8 text. The column `id_column` is left as it is written."""
    if re.match(rb"\s*(\{|\[\s*[\[{\d-]|<[?!]|<html)", data[:200]):
        raise InputError("The file looks like JSON, HTML or XML, not a table. Save it as CSV.")
    limits.check_rows(data.count(b"\n") - 1)
    remarks.used.add("decimal")
    data = _join_header(data)
    comment = _comment_pattern(data, id_column)
    lines, comments, starts = _sample(data, comment)
    if not lines:
        raise InputError("The file is empty, or holds only comments.")
    layout = find_layout(lines, comments, options.decimal)
    if len(lines) == 1 and not any(map(is_datum, layout.rows[0])):
        limits.check_enough(0)
    header = (layout.header or []) + [""] * layout.width
    labels = (
        header[: layout.width] if layout.header else list(map(names.numbered, range(layout.width)))
    )
    titles = [n for n in lines if n < layout.first_line and n != layout.header_line]
    if titles:
        title = quoted(lines[titles[0]])
        remarks.notes.append(f"Skipped {counted(len(titles), 'line')} above the data: {title}.")
    if layout.header is None:
        _remark_on_no_header(layout, remarks)

    body = _without_footer(data[starts[layout.first_line] :], layout, comment, remarks)
    repeat = None if layout.header_line is None else lines[layout.header_line]
    body, blanks = _only_rows(body, repeat, comment, "blank" in options.missing_words, remarks)
    # Only a cell's shape shows its mark, and a thousand cells have a few shapes.
    cells = "\n".join(cell for row in layout.rows[:200] for cell in row[:50])
    marks = set(map(shown_mark, set(cells.translate(_ONES).split("\n")))) - {None}
    mark = options.decimal or (marks.pop() if len(marks) == 1 else None)
    verbatim = None if id_column is None else names.find_name(labels, id_column, "the id")
    frame = _parse(body, layout, mark, verbatim)
    if layout.delimiter != SPACE and layout.width > 2:
        _warn_of_short_row(body, layout, frame[layout.width - 1], remarks)
    return Table(
        labels, [frame[i] for i in frame], bool(layout.header), layout.delimiter, mark, blanks
    )


def _join_header(data: bytes) -> bytes:
    """Spreadsheets allow a line break inside a quoted name."""
    header = re.match(rb'(?:[^"\n]*"[^"]{0,200}")+', data[:5000])
    if header and b"\n" in header[0] and not re.search(rb"\n[-\d]", header[0]):
        return header[0].replace(b"\n", b" ") + data[header.end() :]
    return data


def _comment_pattern(data: bytes, id_column: str | None) -> str:
    """Where ids come first, "#4,0.5,7" is a row and not a comment."""
    if id_column is not None:
        lines = list(_sample(data[:20_000].rpartition(b"\n")[0], COMMENT)[0].values())
        firsts = (re.split(r"[,;|\t]", line)[0] for line in lines)
        spellings = [names.words(first) for first in firsts]
        wanted = names.words(str(id_column))
        if wanted == ["1"] or any(found[: len(wanted)] == wanted for found in spellings):
            return COMMENT + r"(?![^\s,;|]+[,;|\t ]+\"?[-+.\d])"
    return COMMENT


def _sample(data: bytes, comment: str) -> tuple[dict[int, str], dict[int, str], list[int]]:
    """The first lines and comments by line number, and the offset at which each line starts."""
    lines: dict[int, str] = {}
    comments: dict[int, str] = {}
    starts = [0]
    stream = io.BytesIO(data)
    for number, raw in enumerate(iter(lambda: stream.readline(limits.MAX_LINE + 1), b"")):
        limits.check_text(len(raw), number - len(lines))
        line = raw.decode().rstrip("\n")
        if re.match(comment, line):
            comments[number] = line
        elif not re.fullmatch(_BLANK, line):
            lines[number] = line
        starts.append(starts[-1] + len(raw))
        if len(lines) == _SAMPLE_LINES:
            break
    return lines, comments, starts


def _remark_on_no_header(layout: Layout, remarks: Remarks) -> None:
    remarks.notes.append("The file has no header, so its columns go by number.")
    counting = [str(column) for column in range(layout.width)]
    if layout.rows[0] == counting and all("." in row[-1] for row in layout.rows[1:5]):
        remarks.warn(
            "numeric_header",
            f"The first row, {quoted(','.join(counting))}, is read as data. If it is the header "
            "that pandas gives to unnamed columns, remove it or name the columns.",
            row=",".join(counting),
        )


def _without_footer(body: bytes, layout: Layout, comment: str, remarks: Remarks) -> bytes:
    """Cut off totals and remarks after the last row."""
    end = len(body)
    skipped: list[str] = []
    dated = is_datum(layout.rows[0][0])
    passed = 0
    while end > 0 and len(skipped) <= _FOOTER_LINES:
        start = body.rfind(b"\n", 0, end - 1) + 1
        limits.check_text(end - start, passed := passed + 1)
        line = body[start:end].decode().rstrip("\n")
        if not re.fullmatch(_BLANK, line) and not re.match(comment, line):
            row = split(line, layout.delimiter)
            prose = layout.delimiter == SPACE and dated and not is_datum(row[0])
            data = all(map(is_missing, row)) or (any(map(is_datum, row)) and not prose)
            if (data or is_missing(row[0])) and not (dated and _TOTALS.match(line)):
                break
            skipped.append(line)
        end = start
    if len(skipped) > _FOOTER_LINES or end == 0:
        return body
    if skipped:
        remarks.notes.append(
            f"Skipped {counted(len(skipped), 'line')} below the data: {quoted(skipped[-1])}."
        )
    return body[:end]


def _only_rows(
    body: bytes, header: str | None, comment: str, keep_blanks: bool, remarks: Remarks
) -> tuple[bytes, int]:
    """The body without comments, repeated headers and blank rows, and how many were blank."""
    body = b"\n" + body + (b"" if body.endswith(b"\n") else b"\n")
    if any(mark in body for mark in (b"#", b"%", b"/")):
        body, count = re.subn(rb"\n" + comment.encode() + rb".*", b"", body)
        if count:
            remarks.notes.append(f"Skipped {counted(count, 'comment line')} among the rows.")
    if b"#" in body:
        body = re.sub(rb"(?<=\d)[ \t]+# [^,;\t\n\"]*(?=\n)", b"", body)
    if header and (repeat := b"\n" + header.encode() + b"\n") in body:
        body = body.replace(repeat, b"\n")
        remarks.notes.append("Skipped repeats of the header among the rows.")
    body, blanks = re.subn(rb"\n" + _BLANK.encode() + rb"(?=\n)", b"\nNA" * keep_blanks, body)
    return body, 0 if keep_blanks else blanks


def _parse(body: bytes, layout: Layout, mark: str | None, verbatim: int | None) -> pd.DataFrame:
    columns = range(layout.width)
    # pandas would take 1.234 for a decimal without asking. Beside semicolons it may be 1234.
    as_text = [i for i in columns if layout.delimiter == ";" and not mark and _dotted(layout, i)]
    as_text += [] if verbatim is None else [verbatim]
    if layout.delimiter not in (SPACE, NONE) and any(len(r) > layout.width for r in layout.rows):
        body = re.sub(re.escape(layout.delimiter.encode()) + rb"+(?=\n)", b"", body)
    if any(layout.rows[0][layout.width :]):
        raise _ragged(body, layout)
    try:
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if layout.delimiter == SPACE else layout.delimiter,
            header=None,
            names=list(columns),
            dtype=dict.fromkeys(as_text, str),
            decimal="," if mark == "," and layout.delimiter != "," else ".",
            na_values={i: [""] if i == verbatim else _SPELLINGS for i in columns},
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        if "inside string" in str(error):
            raise InputError("A quotation mark in the file is never closed.") from None
        raise _ragged(body, layout) from None
    # Between spaces an empty cell cannot be seen, and the cells after it would move to the left.
    if layout.delimiter == SPACE and layout.width > 2 and frame[columns[-1]].isna().any():
        full = rb"[ \t]*(?:(?:\"[^\"\n]*\"|[^\s\"]\S*)(?:[ \t]+|(?=\n))){%d}" % layout.width
        if short := re.search(rb"\n(?!" + full + rb")[ \t]*(\S+[ \t]+\S.*)", body):
            raise InputError(
                f"The row {quoted(short[1].decode())} has fewer than {layout.width} cells, and "
                "spaces do not show which is absent. Write NaN for a missing value."
            )
    return frame


def _warn_of_short_row(body: bytes, layout: Layout, last: pd.Series, remarks: Remarks) -> None:
    """Some programs leave off empty cells at the end, but a cell lost elsewhere shifts the rest."""
    if last.notna().all() or last.isna().all():
        return
    delimiter = re.escape(layout.delimiter.encode())
    cell = rb"[^\n%s]*" % delimiter
    pattern = rb"\n(%s(?:%s%s){1,%d})(?=\n)" % (cell, delimiter, cell, layout.width - 2)
    if short := re.search(pattern, body):
        remarks.warn(
            "short_row",
            f"The row {quoted(short[1].decode())} has fewer than {layout.width} cells, and its "
            "last columns are taken as empty. If another cell is absent, correct the row.",
            row=short[1].decode()[:200],
            cells=layout.width,
        )


def _dotted(layout: Layout, column: int) -> bool:
    cells = (row[column] for row in layout.rows if column < len(row))
    return any(re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", cell) for cell in cells)


def _ragged(body: bytes, layout: Layout) -> InputError:
    for raw in io.BytesIO(body):
        line = raw.decode().rstrip("\n")
        if line and len(row := split(line, layout.delimiter)) > layout.width:
            return InputError(
                f"The row {quoted(line)} has {len(row)} cells, but the table has "
                f"{counted(layout.width, 'column')}. Correct the row, or put quotes around a cell "
                "that contains the delimiter."
            )
    return InputError("The file has no rows that can be read as a table.")
