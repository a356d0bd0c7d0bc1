"""`read_series`, which needs no JAX."""

from __future__ import annotations

import os
from typing import Any

from jaxcarma import data


def read_series(
    path: str | os.PathLike[str], *, noise: bool = False, **options: Any
) -> data.Series:
    """Read a file as the command line does. The result can be passed to `fit` as ``y``.

    The options are the command line's, such as ``column="close"``: docs/input.md lists them.
    ``noise`` says that the fit will have observation noise, which lets times repeat.
    """
    return data.read_series(path, data.ReadOptions(**options), noise=noise)
