"""A user's regressors as numbers: text and booleans become indicators."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.data.containers import as_floats, is_pandas
from jaxcarma.data.remarks import counted, listed, printable, quoted
from jaxcarma.errors import InputError

MAX_COEFFICIENTS = 250


class Source(NamedTuple):
    """One of the user's columns."""

    name: str
    levels: tuple[str, ...] = ()
    """Of text. Each but the first has an indicator."""

    @property
    def names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]


@dataclass(frozen=True, eq=False)
class Regressors:
    values: np.ndarray
    """(time, column). NaN where one is not known."""
    sources: tuple[Source, ...]

    @property
    def names(self) -> list[str]:
        return [name for source in self.sources for name in source.names]

    def take(self, rows: np.ndarray | slice) -> Regressors:
        return Regressors(self.values[rows], self.sources)

    def columns(self) -> dict[str, np.ndarray]:
        """As the user gave them."""
        ends, columns = np.cumsum([len(source.names) for source in self.sources]), {}
        for (name, levels), part in zip(self.sources, np.split(self.values, ends, 1), strict=False):
            codes = np.nan_to_num(part @ np.arange(1, part.shape[1] + 1), nan=-1).astype(int)
            columns[name] = np.array([*levels, ""])[codes] if levels else part[:, 0]
        return columns

    def require_known(self, needed: np.ndarray, place: Callable[[int], str], remedy: str) -> None:
        wrong = ~np.isfinite(self.values) & needed[:, None]
        if wrong.any():
            column = int(wrong.any(axis=0).argmax())
            name = [source.name for source in self.sources for _ in source.names][column]
            raise InputError(
                f"The regressor {quoted(name)} is missing or infinite in "
                f"{counted(int(wrong[:, column].sum()), 'row')}, the first "
                f"{place(int(wrong[:, column].argmax()))}. {remedy}"
            )


def as_columns(regressors: Any) -> tuple[dict[str, Any], bool]:
    """Each column by name, and whether the names are the user's."""
    if is_pandas(regressors, "Series"):
        named = regressors.name is not None
        return {printable(regressors.name) if named else "x_1": regressors}, named
    if is_pandas(regressors, "DataFrame") or isinstance(regressors, Mapping):
        pairs, named = list(regressors.items()), True
    else:
        pairs, named = _of_array(regressors)
    names = [printable(name) for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two regressors are named {quoted(twice[0])}. Rename one.")
    return {name: column for name, (_, column) in zip(names, pairs, strict=True)}, named


def _of_array(regressors: Any) -> tuple[list[tuple[str, Any]], bool]:
    try:
        array = np.asanyarray(regressors)
    except (TypeError, ValueError):
        raise InputError("The rows of regressors have different lengths.") from None
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names], True
    if array.ndim not in (1, 2):
        raise InputError(
            "regressors must be a DataFrame, a dict of columns, or an array with a row for each "
            f"time, but its shape is {array.shape}. To use a file's column, give regressor= to "
            "read_series."
        )
    if array.ndim == 2 and array.shape[1] > max(MAX_COEFFICIENTS, len(array)):
        raise InputError(f"regressors has shape {array.shape}, and needs a row for each time.")
    return [(f"x_{k}", x) for k, x in enumerate(array.T if array.ndim == 2 else [array], 1)], False


def _is_categorical(column: Any) -> bool:
    return getattr(getattr(column, "dtype", None), "name", "") == "category"


def _is_text(column: Any) -> bool:
    if _is_categorical(column):
        return True
    array = np.asarray(column)
    if array.dtype.kind == "O":
        return any(isinstance(cell, str) for cell in array.ravel())
    return array.dtype.kind in "UST"


def _labels(column: Any) -> tuple[np.ndarray, list[str]]:
    """Each row's level, or -1; and the levels, sorted unless the column has an order for them."""
    import pandas as pd

    cells = pd.Series(column)
    texts = cells.astype("string").str.strip().replace("", None)
    codes, levels = pd.factorize(cells if _is_categorical(cells) else texts, sort=True)
    return codes, [printable(level) for level in levels]


def _refuse_stray_text(name: str, levels: list[str]) -> None:
    from jaxcarma.data.cells import is_number

    words = [level for level in levels if not is_number(level)]
    if 0 < len(words) <= len(levels) / 5:
        raise InputError(
            f"The regressor {quoted(name)} holds the text {quoted(words[0])} among numbers. "
            "Replace it, or make the column categorical if each value is a level."
        )


def _encoded(name: str, column: Any, used: Any, like: Source | None) -> tuple[Source, np.ndarray]:
    if not (_is_text(column) or (like and like.levels)):
        return Source(name), as_floats(column, f"The regressor {quoted(name)}")[:, None]
    codes, found = _labels(column)
    if not (like and like.levels) and {x.lower() for x in found} <= {"true", "false"}:
        truth = np.array([*(float(x.lower() == "true") for x in found), np.nan])
        return Source(name), truth[codes][:, None]
    present = [found[k] for k in np.unique(codes[used]) if k >= 0]
    if like is None and not _is_categorical(column):
        _refuse_stray_text(name, present)
    levels = present if like is None else list(like.levels)
    if unknown := [level for level in present if level not in levels]:
        had = f"only {listed(levels)}" if levels else "numbers"
        raise InputError(
            f"The regressor {quoted(name)} holds {quoted(unknown[0])}, and the fit saw {had}."
        )
    if len(levels) < 2:
        raise InputError(f"The regressor {quoted(name)} is constant, as the mean is. Leave it out.")
    if len(levels) > MAX_COEFFICIENTS:
        raise InputError(
            f"The regressor {quoted(name)} is text with {len(levels):,} different values, such as "
            f"{quoted(levels[0])}, and each would need a coefficient. Give it as numbers."
        )
    indicators = np.full((len(found) + 1, len(levels)), np.nan)
    for k, level in enumerate(found):
        if level in levels:
            indicators[k] = np.arange(len(levels)) == levels.index(level)
    return Source(name, tuple(levels)), indicators[codes, 1:]


def _as_in_fit(columns: dict[str, Any], named: bool, like: tuple[Source, ...]) -> dict[str, Any]:
    wanted = [source.name for source in like]
    if not named and len(columns) == len(wanted):
        return dict(zip(wanted, columns.values(), strict=True))
    if absent := [name for name in wanted if not named or name not in columns]:
        given = listed(columns) if named else counted(len(columns), "column")
        raise InputError(f"The fit needs the regressors {listed(absent)}, and was given {given}.")
    return {name: columns[name] for name in wanted}


def encode(
    regressors: Any, used: np.ndarray, like: tuple[Source, ...] | None = None
) -> Regressors | None:
    """Levels are those of the rows that are ``used``; or, for new rows, those of a fit."""
    columns, named = as_columns(regressors)
    columns = columns if like is None else _as_in_fit(columns, named, like)
    parts = []
    for k, (name, column) in enumerate(columns.items()):
        if np.shape(column)[:1] != used.shape:
            raise InputError(
                f"The regressor {quoted(name)} has length {np.size(column):,}, and needs one "
                f"value for each of the {len(used):,} times."
            )
        parts.append(_encoded(name, column, used, like and like[k] or None))
    if not parts:
        return None
    sources, values = zip(*parts, strict=True)
    return Regressors(np.hstack(values), sources)


def on_index(regressors: Any, index: Any, needed: np.ndarray) -> Any:
    """The rows with the labels of a pandas index. Rows that are only numbered go by position."""
    if isinstance(regressors, Mapping):
        return {name: on_index(column, index, needed) for name, column in regressors.items()}
    if index is None or not is_pandas(regressors, "Series", "DataFrame"):
        return regressors
    own = regressors.index
    numbered = [is_pandas(x, "RangeIndex") and (x.start, x.step) == (0, 1) for x in (own, index)]
    counters = all(x.dtype.kind in "iu" for x in (own, index))
    if own.equals(index) or (any(numbered) and not counters and len(own) == len(index)):
        return regressors
    absent = needed & ~index.isin(own)
    if own.is_unique and not absent.any():
        return regressors.reindex(index)
    fault = f"lacks {quoted(index[absent][0])}" if absent.any() else "repeats a label"
    raise InputError(
        f"The index of the regressors {listed(as_columns(regressors)[0])} does not line up with "
        f"the series': it {fault}. Give both one index, or pass an array to go by position."
    )
