"""Time scales and periods, from the roots of alpha."""

from __future__ import annotations

import math

import numpy as np

from jaxcarma.process import polynomials

COLUMNS = tuple(
    f"{what}{end}" for what in ("time_scale", "period") for end in ("", "_low", "_high")
)


def time_scales(alpha: np.ndarray, mode: np.ndarray) -> list[dict[str, float]]:
    """One row for each real root or conjugate pair of the mode, slowest first: the median and
    95% interval of -1 / Re(root), and of 2 pi / Im(root), which is infinite for a real root."""
    from scipy.optimize import linear_sum_assignment

    reference, roots = polynomials.roots(mode), polynomials.roots(alpha)
    # Roots come in no order, so each draw's are matched to the mode's by their logarithms.
    costs = np.abs(np.log(-reference)[:, None] - np.log(-roots)[:, None]) ** 2
    roots = np.array([z[linear_sum_assignment(c)[1]] for z, c in zip(roots, costs, strict=True)])
    rows = []
    for k in np.argsort(-reference.real):
        if reference[k].imag >= 0:
            with np.errstate(divide="ignore"):
                both = [-1 / roots[:, k].real, 2 * math.pi / np.abs(roots[:, k].imag)]
            levels = np.quantile(both, [0.5, 0.025, 0.975], axis=1, method="nearest")
            rows.append(dict(zip(COLUMNS, levels.T.ravel().tolist(), strict=True)))
    return rows
