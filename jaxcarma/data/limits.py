"""The sizes between which a series is accepted."""

from jaxcarma.errors import InputError

MIN_VALUES = 8
MAX_ROWS = 50_000_000
MAX_COLUMNS = 2_000
MAX_BYTES = 2**31

# Past this many grid points for each row, filtering over the rows' own times is the cheaper way.
MAX_GRID_PER_ROW = 4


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


def check_columns(columns: int) -> None:
    """Refuse a table that is too wide, which usually means that its series run along rows."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"There are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "A series must run down a column, with one row for each time."
        )
