"""Transforms from what a file holds to the series that is modelled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.arrays import build_series
from jaxcarma.data.assemble import spread
from jaxcarma.data.axis import Rules, ignore_times
from jaxcarma.data.grid import JITTER
from jaxcarma.data.options import CHOICES, check_choice
from jaxcarma.data.remarks import counted
from jaxcarma.data.series import Series
from jaxcarma.data.units import format_unit, parse_unit
from jaxcarma.errors import Finding, InputError

FULLER_OFFSET = 0.02

# Filled prices make runs of zero returns, which the model takes for spells of low volatility.
MANY_FILLED = 0.01


def log_squared_returns(prices: Any, *, times: Any = None, absent: str = "fill") -> Series:
    """The log of squared log returns r, with Fuller's offset to keep zero returns finite.

    y = log(r² + c) − c/(r² + c), where c = 0.02·var(r). Each return has the time of its later
    price. Prices that fall on weekdays only are counted in business days.

    Args:
        prices: Positive prices on a regular grid, in any form that `as_series` takes.
        times: Their times, unless a pandas index gives them.
        absent: "fill" carries the last price over absent ones. "missing" leaves a hole for every
            return that needs an absent price.
    """
    check_choice(absent, CHOICES["absent"], "absent")
    rules = Rules(weekends="skip")
    return _from_prices(build_series(prices, rules, times, None), absent, rules)


def _from_prices(prices: Series, absent: str, rules: Rules) -> Series:
    offsets, levels, yerr = prices.observed()
    if yerr is not None:
        raise InputError(
            f"Errors of prices do not carry over to log squared returns: leave out "
            f"{rules.either('--yerr', 'yerr')}."
        )
    if levels.min() <= 0:
        row = int((levels <= 0).argmax())
        remedy = rules.either(f"give --missing={levels[row]:g}", "set it to NaN")
        raise InputError(
            f"Log returns need positive prices, but the price at {_label(prices, offsets[row])} "
            f"is {levels[row]:g}. If that marks a missing price, {remedy}."
        )
    steps = _whole_steps(np.diff(offsets) / prices.delta, rules)
    index, returns = np.cumsum(steps), np.diff(np.log(levels))
    points, gone = int(index[-1]) + 1, int(index[-1]) - len(steps)
    leave_missing = rules.either("--absent missing", "absent='missing'")

    if absent == "missing":
        index, returns = index[steps == 1], returns[steps == 1]
    zeros = int(np.count_nonzero(returns == 0))  # before filling adds its own
    if absent == "fill" and prices.times is not None:
        raise InputError(
            f"{gone:,} of {points:,} prices are absent, too many to fill. Give {leave_missing}, "
            f"or {ignore_times(rules)}. {' '.join(prices.warnings)}".strip()
        )
    if absent == "fill":
        index, returns = np.arange(1, points), spread(returns, index - 1, 0.0)
    limits.check_enough(len(returns))
    if np.ptp(np.abs(returns)) <= 1e-9 * np.abs(returns).max():
        raise InputError("The log squared returns are constant: every return has the same size.")

    offset = FULLER_OFFSET * np.var(returns)
    shifted = returns**2 + offset
    values = np.log(shifted) - offset / shifted

    noun = _interval_noun(prices)
    fate = "filled with the last price" if absent == "fill" else "left missing"
    note = (
        f"Took log squared returns with Fuller's offset: {counted(gone, 'absent ' + noun)}"
        f"{' ' + fate if gone else ''}, {counted(zeros, 'zero return')}."
    )
    findings = prices.findings
    if absent == "fill" and gone > MANY_FILLED * points:
        message = (
            f"{counted(gone, noun)} of {points:,} ({gone / points:.1%}) had no price and were "
            f"filled, which looks like low volatility. Give {leave_missing} to leave them out."
        )
        findings += (Finding("many_filled", message, {"filled": gone, "intervals": points}),)
    name = f"log squared returns of {prices.name}"
    result = replace(prices, name=name, notes=(*prices.notes, note), findings=findings)
    return _placed(result, values, index)


def _whole_steps(steps: np.ndarray, rules: Rules) -> np.ndarray:
    whole = np.rint(steps)
    if whole.min() < 1 or np.abs(steps - whole).max() > JITTER or whole.sum() > 2**52:
        raise InputError(
            "Log squared returns need prices at regular times, and these times are uneven. "
            f"Resample the prices to one interval, or {ignore_times(rules)}."
        )
    return whole.astype(np.int64)


def _placed(prices: Series, values: np.ndarray, index: np.ndarray) -> Series:
    """`values` at the places `index` of the prices' grid, with time starting at the first."""
    first = float(index[0]) * prices.delta
    if prices.origin:
        origin = _label(prices, first)
        notes = tuple(note.replace(prices.origin, origin) for note in prices.notes)
        prices = replace(prices, origin=origin, notes=notes)
    else:
        prices = replace(prices, start=prices.start + first)
    index = index - index[0]
    if prices.times is not None and index[-1] >= len(index):
        return replace(prices, values=values, times=index * prices.delta)
    return replace(prices, values=spread(values, index, np.nan), times=None)


def _label(series: Series, offset: float) -> str:
    dates = series.dates(offset)
    return f"time {series.start + offset:.15g}" if dates is None else dates[0].isoformat()


def _interval_noun(prices: Series) -> str:
    if prices.unit:
        amount, measure = parse_unit(prices.unit)
        number, word = format_unit(amount * prices.delta, measure).split(" ", 1)
        if number == "1":
            return word
    return "interval"


# Each takes the checked series, the choice for absent values, and the rules for its messages.
TRANSFORMS: dict[str, Callable[[Series, str, Rules], Series]] = {
    "log-squared-returns": _from_prices,
}
