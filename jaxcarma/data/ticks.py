"""Prices that move too little for their returns to show volatility."""

import numpy as np

from jaxcarma.data.closures import find_closures
from jaxcarma.data.ranks import quantile
from jaxcarma.data.remarks import Remarks

# Of normal returns, this share is within one tick when their standard deviation is 1.2 ticks.
WITHIN_ONE_TICK = 0.75
# The share of the intervals that may lie in closures whose rows repeat the last price.
STALE = 0.05
_SAMPLE = 20_000


def warn_of_ticks(prices: np.ndarray, kept: np.ndarray, remarks: Remarks) -> bool:
    """Warn if the price changes `kept` are mostly one tick or none, and so show rounding."""
    stride = 1 + len(kept) // _SAMPLE
    moves = np.abs(prices[1::stride] - prices[:-1:stride])[kept[::stride]]
    changes = moves[moves > 0]
    if len(changes) < 10:
        return False
    tick = quantile(changes, 0.05)
    small = float(np.mean(moves < 1.5 * tick))
    if small <= WITHIN_ONE_TICK or np.mean(changes < 1.5 * tick) <= 1 / 3:
        return False
    remarks.warn(
        "tick_size",
        f"The tick size, {tick:.4g}, dominates the returns: {small:.0%} of the price changes are "
        "one tick or none. A short time scale may show only this rounding. Use prices at a longer "
        "interval.",
        tick=float(f"{tick:.6g}"),
        share=small,
    )
    return True


def warn_of_stale(returns: np.ndarray, seconds: float | None, remarks: Remarks) -> None:
    """Warn if the price mostly stands still, or does so for long or recurring stretches."""
    share = float(np.mean(returns == 0))
    waits = np.diff(np.flatnonzero(returns), prepend=-1)
    if share > 0.5 or (waits[find_closures(waits, seconds)] - 1).sum() > STALE * len(returns):
        remarks.warn(
            "stale_prices",
            f"The price stands still in {share:.0%} of the intervals, which looks like low "
            "volatility. Remove the rows in which the market was closed, or if there are none, use "
            "prices at a longer interval.",
            share=share,
        )
