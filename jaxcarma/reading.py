"""`read_series`, which needs no JAX."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from jaxcarma import data


def read_series(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    noise: bool = False,
    **options: Any,
) -> Any:
    """Read a file as the command line does. The result can be passed to `fit` as ``y``.

    The options are the command line's, such as ``column="close"``: docs/input.md lists them.
    ``noise`` says that the fit will have observation noise, which lets times repeat.

    A list of files, ``band=`` or a list as ``column`` reads several bands. The result then maps
    each band's label to its series.
    """
    return data.read_series(path, data.ReadOptions(**options), noise=noise)
