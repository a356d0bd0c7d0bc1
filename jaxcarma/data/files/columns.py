"""Which columns hold the times, the values and their errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcarma.data import names
from jaxcarma.data.cells import is_clock, is_date, is_limit, is_number
from jaxcarma.data.datenumbers import look_like_dates
from jaxcarma.data.files.table import Table
from jaxcarma.data.files.timeparts import times_of_table
from jaxcarma.data.grid import find_grid
from jaxcarma.data.numeric import parse_numbers
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, listed, quoted
from jaxcarma.data.timecolumn import first_cells
from jaxcarma.errors import InputError

# Enough rows to tell a date from a timestamp, at a cost that does not grow with the file.
_TRIAL_ROWS = 3000


class Roles(NamedTuple):
    """Positions of columns. `counter` says that the time column only numbers the rows."""

    value: int
    yerr: int | None
    time: list[int]
    counter: bool
    unused: dict[int, str]  # with the kind of each


def assign_roles(
    table: Table, options: ReadOptions, skip: int | None, fixed: set[int], remarks: Remarks
) -> Roles:
    """Follow the options, and fill in what is evident.

    The column `skip` has no role, and those that --where has `fixed` get none unless named.
    """
    value = yerr = None
    if options.column is not None:
        value = names.find_name(table.names, options.column, "--column")
    if options.yerr is not None:
        yerr = names.find_name(table.names, options.yerr, "--yerr")
    kinds = {
        i: kind_of(column) for i, column in enumerate(table.columns) if i not in (skip, *fixed)
    }
    free = {i: kind for i, kind in kinds.items() if i not in (value, yerr) and kind != "empty"}

    if options.time is not None:
        time = _named_time(table, options.time, free)
    else:
        time = _evident_time(table, free, value is not None, options)
        if time:
            remarks.notes.append(f"The times are from {listed(table.names[i] for i in time)}.")
    if value is None:
        value = _evident_value(table, {i: kind for i, kind in free.items() if i not in time})
        if len(table.columns) > 1:
            remarks.notes.append(f"The values are from {quoted(table.names[value])}.")
    used = [i for i in (value, yerr, skip, *time) if i is not None]
    if twice := [i for i in used if used.count(i) > 1]:
        raise InputError(
            f"The column {quoted(table.names[twice[0]])} is given two roles. "
            "The values, times, errors and ids must be different columns."
        )

    unused = {i: kind for i, kind in free.items() if i not in used}
    if not time:
        hint = (
            " If a column holds times, give --time."
            if "number" in unused.values() and not options.time
            else ""
        )
        interval = "" if options.delta else ", one time unit apart (see --delta)"
        remarks.notes.append(f"The rows are taken in their order, evenly spaced{interval}.{hint}")
    return Roles(value, yerr, time, len(time) == 1 and _counts_rows(table, time[0]), unused)


def kind_of(column: pd.Series) -> str:
    """ "number", "date", "clock", "text" or "empty"."""
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return "date"
    if column.dtype.kind in "iuf":
        return "number" if column.notna().any() else "empty"
    cells = first_cells(column)
    for kind, test in (("date", is_date), ("clock", is_clock), ("number", _is_numeric)):
        if sum(map(test, cells)) > len(cells) / 2:
            return kind
    # A word for a missing value, such as MM, may fill most of the rows.
    if len({cell for cell in cells if not _is_numeric(cell)}) == 1 and len(set(cells)) > 3:
        return "number"
    return "text" if cells else "empty"


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or is_limit(cell)


def _numbers(table: Table, which: int) -> np.ndarray:
    """A column's finite numbers, for judging their order. Doubt about the mark can wait."""
    numbers = parse_numbers(table.columns[which], "", table.mark or ".", "", Remarks())
    return numbers[np.isfinite(numbers)].astype(np.float64)


def _is_ordered(table: Table, which: int) -> bool:
    """Whether a column rises or falls, allowing for a few repeated and misplaced rows."""
    steps = np.diff(_numbers(table, which))
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(len(steps) and max(rising, falling) >= 0.85 * len(steps))


def _holds_compact_dates(table: Table, which: int) -> bool:
    """Numbers such as 20240131 show that they are dates, in any order and under any name."""
    numbers = _numbers(table, which)[:_TRIAL_ROWS]
    varied = len(np.unique(numbers)) > len(numbers) / 2
    return bool(varied and numbers.min() > 1e7 and look_like_dates(numbers))


def _counts_rows(table: Table, which: int) -> bool:
    column = table.columns[which]
    return names.is_counter(table.names[which]) and column.dtype.kind in "iu"


def _named_time(table: Table, wanted: str, free: dict[int, str]) -> list[int]:
    wanted = str(wanted)
    whole = names.fold(wanted) in map(names.fold, table.names)
    if not whole and names.fold(wanted) == "none":
        return []
    parts = [wanted] if whole else wanted.split(",")
    time = [names.find_name(table.names, part, "--time") for part in parts]
    clocks = [i for i, kind in free.items() if kind == "clock"]
    dates = [i for i, kind in free.items() if kind == "date"]
    # A date and its time of day belong together, whichever of them is named.
    if len(clocks) == 1 and len(dates) == 1 and time in (dates, clocks):
        days = first_cells(table.columns[dates[0]])
        if all(":" not in day or day.endswith("00:00:00") for day in days):
            return dates + clocks
    return time


def _evident_time(
    table: Table, free: dict[int, str], have_value: bool, options: ReadOptions
) -> list[int]:
    if len(free) < 2 - have_value:
        return []
    candidates = _time_candidates(table, free)
    if len(candidates) > 1:
        return _finest(table, candidates, options)
    if candidates:
        return candidates[0]
    numeric = [i for i, kind in free.items() if kind == "number"]
    if len(numeric) < 2 - have_value:
        return []
    dated = [i for i in numeric if _holds_compact_dates(table, i)]
    if len(dated) == 1:
        return dated
    for i in numeric:
        if _counts_rows(table, i) and (np.diff(_numbers(table, i)) > 0).all():
            return [i]
    first, name = numeric[0], table.names[numeric[0]]
    if first != min(free) or names.is_counter(name) or names.is_flag(name):
        return []
    if not _is_ordered(table, first):
        return []
    # Under a name of its own, a rising column may as well be a second series with a trend.
    distinct = np.unique(_numbers(table, first))
    if (not table.named and first <= 1) or find_grid(distinct - distinct[0]):
        return [first]
    raise InputError(
        f"{quoted(name)} is in order but unevenly spaced, so it may or may not hold the times. "
        f"Give --time {first + 1} if it does, or --time none to take the rows as evenly spaced."
    )


def _time_candidates(table: Table, free: dict[int, str]) -> list[list[int]]:
    """The columns, and groups of columns, that could be the times."""
    parts = names.date_parts({i: table.names[i] for i in free})
    chain: list[int] = []
    for part in names.PARTS:
        if part not in parts:
            break
        chain.append(parts[part])
    clocks = [i for i, kind in free.items() if kind == "clock"]
    time_of_day = clocks[:1]
    if "hour" in parts and not clocks:
        time_of_day = [parts[p] for p in ("hour", "minute", "second") if p in parts]
    candidates = [chain + (clocks[:1] if len(chain) == 3 else [])] if len(chain) > 1 else []
    if len(chain) == 1:
        within = [i for i in free if names.words(table.names[i]) == ["quarter"]]
        within += [i for i in free if names.is_day_of_year(table.names[i])]
        candidates += [chain + within[:1] + time_of_day] if within else []
    grouped = [i for group in candidates for i in group]

    for i, kind in free.items():
        name = table.names[i]
        hinted = kind == "number" and names.hints_at_time(name) and not names.is_error(name)
        if i in grouped or not (
            kind in ("date", "clock") or names.is_time(name) or (hinted and _is_ordered(table, i))
        ):
            continue
        candidates.append([i])
        if kind == "date" or names.words(name) == ["date"]:
            hhmm = [j for j in free if names.words(table.names[j]) == ["time"]]
            rest = time_of_day or [j for j in hhmm if table.columns[j].dtype.kind == "i"]
            candidates += [[i, *rest]] if rest and i not in rest else []
    return candidates


def _finest(table: Table, candidates: list[list[int]], options: ReadOptions) -> list[int]:
    """The candidate that tells the most rows apart. Among equals, dates beat plain numbers."""
    trial = table.take(np.arange(min(len(table.columns[0]), _TRIAL_ROWS)))
    # Any order of day and month tells the same rows apart; the real reading will ask for it.
    orders = [options.date_order] if options.date_order else [None, "dmy"]
    merits, offsets = [], []
    for which in candidates:
        merit, offset = (0, False, 0), np.empty(0)
        for order in orders:
            try:
                settled = ReadOptions(date_order=order, time_unit=options.time_unit)
                times = times_of_table(trial, which, settled, Remarks())
                date = times_of_table(trial, which[:1], settled, Remarks()) if which[1:] else times
            except InputError:
                continue
            times, date = times.take(~times.missing()), date.take(~date.missing())
            # A time of day completes a date, but must not be added to a full timestamp.
            stamped = date.dated and (date.local != date.local.astype("M8[D]")).any()
            if which[1:] and stamped:
                break
            if len(times.points):
                # A timestamp says more than a date and an hour, and those more than a date.
                detail = 2 if stamped else int(len(which) > 1)
                merit = (len(np.unique(times.points)), times.dated, detail)
                offset = times.offsets()
            break
        merits.append(merit)
        offsets.append(offset)

    # A faulty or repeated row must not hand the choice to a column that merely counts.
    enough = 0.9 * max(merits)[0]
    rank = [(merit[0] >= enough, merit[1], merit[0], merit[2]) for merit in merits]
    best = [k for k in range(len(candidates)) if rank[k] == max(rank)]
    first = offsets[best[0]]
    if all(offsets[k].shape == first.shape and np.allclose(offsets[k], first) for k in best):
        return candidates[best[0]]
    spelled = (",".join(table.names[i] for i in candidates[k]) for k in best)
    raise InputError(
        f"The times could be any of {listed(spelled)}. Choose one with --time (time=)."
    )


def _are_errors_of(table: Table, errors: int, values: int) -> bool:
    name, own = table.names[errors], table.names[values]
    mentions = bool(names.words(own)) and names.words(own)[0] in names.fold(name)
    return errors != values and mentions and names.is_error_of(name, own)


def _evident_value(table: Table, free: dict[int, str]) -> int:
    numeric = [i for i, kind in free.items() if kind == "number"]

    def is_auxiliary(i: int) -> bool:
        name, others = table.names[i], [table.names[j] for j in numeric if j != i]
        if names.is_flag(name) or any(names.is_error_of(name, other) for other in others):
            return True
        if _counts_rows(table, i):
            return table.columns[i].is_unique and (not name or _is_ordered(table, i))
        return names.is_time(name) or (names.hints_at_time(name) and _is_ordered(table, i))

    candidates = numeric if len(numeric) == 1 else [i for i in numeric if not is_auxiliary(i)]
    # A column that comes with errors in its own name is the measurement. Others describe it.
    errors = [j for j, name in enumerate(table.names) if names.is_error(name)]
    measured = [i for i in candidates if any(_are_errors_of(table, j, i) for j in errors)]
    candidates = measured if len(measured) == 1 else candidates
    if len(candidates) == 1 and not (len(table.columns) > 1 and is_auxiliary(candidates[0])):
        return candidates[0]
    if not numeric and list(free.values()) == ["text"]:
        return next(iter(free))  # Reading it gives the error that shows one of its cells.
    if all(names.is_time(table.names[i]) for i in numeric):
        raise InputError(
            f"No column of values was found among {listed(table.names)}: apart from the times, "
            "none holds numbers. See --column."
        )
    choices = listed(table.names[i] for i in candidates or numeric)
    raise InputError(f"Choose the column of values with --column. The candidates are {choices}.")
