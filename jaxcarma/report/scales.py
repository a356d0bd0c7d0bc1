"""Time scales and periods, from the roots of alpha."""

from __future__ import annotations

import math

import numpy as np

from jaxcarma.process import polynomials

COLUMNS = tuple(
    f"{what}{end}" for what in ("time_scale", "period") for end in ("", "_low", "_high")
)


def _matched(roots: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Roots come in no order, so each draw's are paired with the mode's, nearest pair first."""
    costs = np.abs(np.log(-reference)[:, None] - np.log(-roots)[:, None])
    matched, draws = np.empty_like(roots), np.arange(len(roots))
    for _ in reference:
        slot, root = np.divmod(costs.reshape(len(roots), -1).argmin(axis=1), len(reference))
        matched[draws, slot] = roots[draws, root]
        costs[draws, slot], costs[draws, :, root] = np.inf, np.inf
    return matched


def time_scales(alpha: np.ndarray, mode: np.ndarray) -> list[dict[str, float]]:
    """One row for each real root or conjugate pair of the mode, slowest first: the median and
    95% interval of -1 / Re(root), and of 2 pi / Im(root), which is infinite for a real root."""
    reference, roots = polynomials.roots(mode), polynomials.roots(alpha)
    roots = _matched(roots, reference)
    rows = []
    for k in np.argsort(-reference.real):
        if reference[k].imag >= 0:
            with np.errstate(divide="ignore"):
                both = [-1 / roots[:, k].real, 2 * math.pi / np.abs(roots[:, k].imag)]
            levels = np.quantile(both, [0.5, 0.025, 0.975], axis=1, method="nearest")
            rows.append(dict(zip(COLUMNS, levels.T.ravel().tolist(), strict=True)))
    return rows
