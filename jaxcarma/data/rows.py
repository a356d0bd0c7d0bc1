"""The rows of one series, while they are sorted and merged."""

from typing import NamedTuple

import numpy as np

from jaxcarma.data.times import Times


class Rows(NamedTuple):
    """Arrays of equal length. `source` is each row's first position, where that is wanted."""

    values: np.ndarray
    times: Times
    yerr: np.ndarray | None
    source: np.ndarray | None
    regressors: np.ndarray | None = None

    def take(self, which: np.ndarray | slice) -> "Rows":
        yerr, source, regressors = (None if part is None else part[which] for part in self[2:])
        return Rows(self.values[which], self.times.take(which), yerr, source, regressors)
