"""The type of an array that may be on either side, and the one rule for padded sizes."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

AnyArray: TypeAlias = Any
"""A NumPy array or number on the host, and a JAX array in traced code."""

_LARGE = 2**20


def padded_size(size: int, least: int, fine: bool = False) -> int:
    """``least`` times a power of two, so that series of nearby lengths share their programs.

    Where the padding itself is costly, there are four sizes to each doubling: for very large
    arrays, and with ``fine``.
    """
    padded = least
    while padded < size:
        padded *= 2
    if padded == least or not (fine or size > _LARGE):
        return padded
    return next(step for k in (5, 6, 7, 8) if (step := padded * k // 8) >= size)


def pad(array: np.ndarray, size: int, fill: float = 0.0, axis: int = -1) -> np.ndarray:
    """Lengthen an axis to ``size``."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths, constant_values=fill)
