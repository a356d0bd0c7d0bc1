"""A file's columns, before any is given a meaning."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Table:
    """Columns of equal length. Names can repeat, so columns go by position.

    Attributes:
        names: One for each column.
        columns: Numbers and dates where the format or pandas gave those; otherwise text.
        named: Whether the names come from the file.
        delimiter: That of a text file.
        mark: The decimal mark that the user gave, or that the first rows show.
        blanks: How many blank rows were skipped between rows of data.
        units: The astropy unit of each column that states one, by position.
        defaults: The options that the kind of file settles, such as a Kepler file's column.
    """

    names: list[str]
    columns: list[pd.Series]
    named: bool = True
    delimiter: str = ""
    mark: str | None = None
    blanks: int = 0
    units: dict[int, Any] = field(default_factory=dict)
    defaults: dict[str, str] = field(default_factory=dict)

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, columns=[column.iloc[rows] for column in self.columns])
