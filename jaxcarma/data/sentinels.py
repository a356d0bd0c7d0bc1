"""Numbers that stand for a missing value, such as -999."""

import re

import numpy as np

_NINES = re.compile(r"-?(99\.9+|999+(\.9+)?)|-99|-32768|-32767|32767")


def find_sentinel(values: np.ndarray) -> float | None:
    """The lowest or highest value, if it is a usual code and lies far from all the others."""
    if len(values) == 0:
        return None
    for code in (float(np.fmin.reduce(values)), float(np.fmax.reduce(values))):
        # Fill values such as 1e20 and netCDF's 9.97e36 are told by their size alone.
        huge = 1e19 < abs(code) < np.inf
        if not (huge or _NINES.fullmatch(f"{code:.7g}")):
            continue
        rest = values[(values != code) & np.isfinite(values)]
        if len(rest) < 2:
            continue
        low, high = float(rest.min()), float(rest.max())
        if huge:
            apart = abs(code) > 1e6 * max(-low, high)
        else:
            apart = max(low - code, code - high) > high - low or code < 0 <= low
        if apart and low < high:
            return code
    return None
