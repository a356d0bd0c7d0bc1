"""Columns with few levels, such as a band, an instrument or a quality flag."""

import shlex
from typing import NamedTuple

import numpy as np

from jaxcarma.data.remarks import printable


def where_option(column: str, label: str, operator: str = "=") -> str:
    """The flag that keeps the rows with this label, ready for a shell: --where band=g."""
    return f"--where {shlex.quote(printable(f'{column}{operator}{label}'))}"


class Labels(NamedTuple):
    """Row i has the label `levels[codes[i]]`. An empty cell has the label ""."""

    codes: np.ndarray
    levels: list[str]

    def commonest(self) -> int:
        return int(np.bincount(self.codes).argmax())

    def option(self, name: str, level: int, operator: str = "=") -> str:
        return where_option(name, self.levels[level], operator)

    def texts(self, source: np.ndarray) -> np.ndarray:
        """The labels of the rows `source`, with "" where that is -1."""
        return np.array([*self.levels, ""], dtype=object)[np.append(self.codes, -1)[source]]
