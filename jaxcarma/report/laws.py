"""The two distribution functions that every fit's report needs. Importing SciPy's would take a
twentieth of a short fit."""

from __future__ import annotations

import functools
import math

import numpy as np


@functools.cache
def _normal_table() -> tuple[np.ndarray, np.ndarray]:
    z = np.linspace(-8, 0, 8001)
    return np.log([math.erfc(-x / math.sqrt(2)) / 2 for x in z]), z


def normal_quantile(p: np.ndarray) -> np.ndarray:
    """To within 1e-6, for p and 1 - p above 1e-15."""
    return np.copysign(np.interp(np.log(np.minimum(p, 1 - p)), *_normal_table()), p - 0.5)


def chi_square_tail(freedom: float, x: float) -> float:
    """The chance of exceeding x, to within 1e-8: by the incomplete gamma function's series."""
    a, half = freedom / 2, x / 2
    if not half > 0:
        return 1.0
    if half > a + 12 * math.sqrt(a) + 40:
        return 0.0
    logs = np.cumsum(np.log(half / (a + np.arange(1, 30 * math.sqrt(a) + 200))))
    first = a * math.log(half) - half - math.lgamma(a + 1)
    return max(1 - float(np.exp(first + np.append(0, logs)).sum()), 0.0)
