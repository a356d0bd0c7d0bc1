"""The sizes between which a series is accepted."""

from jaxcarma.errors import InputError

MIN_VALUES = 8
MAX_ROWS = 50_000_000
MAX_COLUMNS = 2_000
MAX_BYTES = 2**31
MAX_LINE = 2**20  # bytes
MAX_COMMENTS = 100_000  # comments and blank lines at either end of a table
# Measurements pack to a half or a twentieth. Only files that unpack to UNCHECKED_BYTES are judged.
MAX_PACKING = 200
UNCHECKED_BYTES = 2**23

# Past this many grid points for each row, filtering over the rows' own times is the cheaper way.
MAX_GRID_PER_ROW = 4
# Prices are filled up to this many, on request. A market open for two hours a day needs 17.
MAX_FILLED_PER_ROW = 20


def check_rows(rows: int) -> None:
    """Refuse a series or table that is too long, before anything is allocated for it."""
    if rows > MAX_ROWS:
        raise InputError(
            f"There are {rows:,} rows, and the limit is {MAX_ROWS:,}. "
            "Use a part of the series, or average it over longer intervals."
        )


def check_enough(count: int) -> None:
    """Refuse a series with too few observed values."""
    if count < MIN_VALUES:
        raise InputError(
            f"The series is too short: at least {MIN_VALUES} observed values are needed, "
            f"and it has {count}."
        )


def check_text(line: int, comments: int) -> None:
    """Refuse a line of too many bytes, or too many lines without data."""
    if line > MAX_LINE:
        raise InputError(
            f"A line is longer than the limit of {MAX_LINE:,} bytes. "
            "A series must run down a column, with one row for each time."
        )
    if comments > MAX_COMMENTS:
        raise InputError(
            f"The file begins or ends with more than the limit of {MAX_COMMENTS:,} comments and "
            "blank lines. Remove them."
        )


def check_columns(columns: int) -> None:
    """Refuse a table that is too wide, which usually means that its series run along rows."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"There are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "A series must run down a column, with one row for each time."
        )
