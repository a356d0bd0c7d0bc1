"""The columns of a regression: the regressors, then the trend, then the seasons."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.data import seasons
from jaxcarma.data.regressors import MAX_COEFFICIENTS
from jaxcarma.data.remarks import counted, listed, quoted
from jaxcarma.data.seasons import Period, Season
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError

MAX_DEGREE = 8


class Terms(NamedTuple):
    """All that it takes to make the columns at any time. Every field is plain."""

    regressors: tuple[str, ...] = ()
    degree: int = 0
    start: float = 0.0
    """The trend is a polynomial in the time since this."""
    seasons: tuple[Season, ...] = ()

    @property
    def parts(self) -> list[list[str]]:
        """The columns' names: of the regressors, of the trend, and of each season."""
        return [
            list(self.regressors),
            [f"trend_{power}" for power in range(1, self.degree + 1)],
            *([f"{kind}_{one.label}_{h}" for h, kind in one.waves] for one in self.seasons),
        ]

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part]

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """The last axis runs over the columns, and is cut into the parts."""
        return np.split(array, np.cumsum([len(part) for part in self.parts])[:-1], axis=-1)

    def columns(self, series: Series, times: np.ndarray, regressors: Any = None) -> np.ndarray:
        """(time, column), from the regressors' values at those times."""
        rows = [] if regressors is None else list(regressors.T)
        rows += [(times - self.start) ** power for power in range(1, self.degree + 1)]
        for one, turns in zip(
            self.seasons, seasons.turns_at(series, self.seasons, times), strict=True
        ):
            rows += one.columns(turns)
        return np.array(rows).reshape(-1, len(times)).T

    def own_columns(self, series: Series) -> np.ndarray:
        """At the series' own times. At a hole they may be NaN."""
        known = None if series.regressors is None else series.regressors.values
        return self.columns(series, series.model_times(), known)

    def describe(self) -> str:
        words = [f"the regressors {listed(self.regressors, 8)}"] * bool(self.regressors)
        words += [f"a trend of degree {self.degree}"] * bool(self.degree)
        each = [f"{one.label} ({counted(one.harmonics, 'harmonic')})" for one in self.seasons]
        words += [f"the season{'s' * (len(each) > 1)} {', '.join(each)}"] * bool(each)
        return "; ".join(words)


NO_TERMS = Terms()


def terms_of(series: Series, degree: int | None, periods: Mapping[Period, int]) -> Terms:
    names = () if series.regressors is None else tuple(series.regressors.names)
    terms = Terms(names, degree or 0, series.start, seasons.resolve(series, periods))
    every = terms.names
    if twice := [name for name in every if every.count(name) > 1]:
        raise InputError(f"Two coefficients would be named {quoted(twice[0])}. Rename a regressor.")
    if len(every) > MAX_COEFFICIENTS:
        raise InputError(
            f"The regressors, trend and seasons have {len(every):,} coefficients, above the limit "
            f"of {MAX_COEFFICIENTS}."
        )
    return terms


def from_record(record: list) -> Terms:
    """The inverse of writing it as JSON."""
    names, degree, start, listed_seasons = record
    each = (Season(*one[:3], tuple(map(tuple, one[3]))) for one in listed_seasons)  # type: ignore[call-arg]
    return Terms(tuple(names), degree, start, tuple(each))
