"""Transforms from what a file holds to the series that is modelled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcarma.data import limits
from jaxcarma.data.arrays import build_series
from jaxcarma.data.assemble import spread
from jaxcarma.data.axis import Rules, ignore_times
from jaxcarma.data.closures import find_closures
from jaxcarma.data.grid import JITTER
from jaxcarma.data.options import CHOICES, check_choice
from jaxcarma.data.remarks import Remarks, counted
from jaxcarma.data.series import Series
from jaxcarma.data.ticks import STALE, warn_of_stale, warn_of_ticks
from jaxcarma.data.units import format_unit, parse_unit
from jaxcarma.errors import InputError

LOG_SQUARED_RETURNS = "log-squared-returns"
FULLER_OFFSET = 0.02

# Filled prices make runs of zero returns, which the model takes for spells of low volatility.
MANY_FILLED = 0.01


def log_squared_returns(prices: Any, *, times: Any = None, absent: str | None = None) -> Series:
    """The log of squared log returns r, with Fuller's offset to keep zero returns finite.

    y = log(r² + c) − c/(r² + c), where c = 0.02·var(r). Each return has the time of its later
    price. Prices that fall on weekdays only are counted in business days.

    Args:
        prices: Positive prices on a regular grid, in any form that `as_series` takes.
        times: Their times, unless a pandas index gives them.
        absent: By default, long or recurring closures are taken off the clock, with the return
            across them, and the last price is carried over other gaps. "fill" carries it over
            all gaps. "missing" leaves a hole for every return that needs an absent price.
    """
    if absent is not None:
        check_choice(absent, CHOICES["absent"], "absent")
    rules = Rules(weekends="skip")
    return _from_prices(build_series(prices, rules, times, None), absent, rules)


def _from_prices(prices: Series, absent: str | None, rules: Rules) -> Series:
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
            f"Log returns need positive prices, but the price at "
            f"{prices.when(prices.start + offsets[row])} is {levels[row]:g}. "
            f"If that marks a missing price, {remedy}."
        )
    steps = _whole_steps(np.diff(offsets) / prices.delta, rules)
    remarks = Remarks(list(prices.notes), list(prices.findings))
    leave_missing = rules.either("--absent missing", "absent='missing'")
    fill = absent != "missing"

    # `index` is each return's place among the prices' intervals, and `clock` that without closures.
    closed = (
        find_closures(steps, _seconds(prices)) if absent is None else np.zeros(len(steps), bool)
    )
    kept = ~closed if fill else steps == 1
    index = np.cumsum(steps)
    clock = np.cumsum(np.where(closed, 0, steps)) if closed.any() else index
    points = int(clock[-1]) + 1
    gone = points - 1 - int(np.count_nonzero(~closed))
    returns, places = np.diff(np.log(levels)), clock
    if not kept.all():
        returns, places = returns[kept], places[kept]
    limits.check_enough(points - 1 if fill else len(returns))
    zeros = int(np.count_nonzero(returns == 0))  # before filling adds its own
    if not warn_of_ticks(levels, kept, remarks) and zeros > STALE * len(returns):
        warn_of_stale(returns, _seconds(prices), remarks)

    if fill:
        room = limits.MAX_GRID_PER_ROW if absent is None else limits.MAX_FILLED_PER_ROW
        if points > min(room * len(levels), limits.MAX_ROWS):
            raise InputError(
                f"{gone:,} of {points:,} prices are absent, too many to fill. Give "
                f"{leave_missing}, or {ignore_times(rules)}. {' '.join(prices.warnings)}".strip()
            )
        returns = spread(returns, places - 1, 0.0)
    if np.ptp(np.abs(returns)) <= 1e-9 * np.abs(returns).max():
        raise InputError("The log squared returns are constant: every return has the same size.")

    offset = FULLER_OFFSET * np.var(returns)
    shifted = returns**2 + offset
    values = np.log(shifted) - offset / shifted

    noun = _interval_noun(prices)
    if closed.any():
        remarks.notes = [note for note in remarks.notes if "are used as they are" not in note]
        remarks.notes.append(
            f"Took {counted(int(closed.sum()), 'closure')} "
            f"({counted(int((steps[closed] - 1).sum()), noun)}) off the clock, and left out the "
            "return across each. Time scales are in trading time. To fill closures instead, give "
            + rules.either("--absent fill.", "absent='fill'.")
        )
    fate = "filled with the last price" if fill else "left missing"
    remarks.notes.append(
        f"Took log squared returns with Fuller's offset: {counted(gone, 'absent ' + noun)}"
        f"{' ' + fate if gone else ''}, {counted(zeros, 'zero return')}."
    )
    if fill and gone > MANY_FILLED * points:
        remarks.warn(
            "many_filled",
            f"{counted(gone, noun)} of {points:,} ({gone / points:.1%}) had no price and were "
            f"filled, which looks like low volatility. Give {leave_missing} to leave them out.",
            filled=gone,
            intervals=points,
        )

    # Closures before the first return only move the origin, and those after the last are gone.
    first, last = int(kept.argmax()), len(kept) - 1 - int(kept[::-1].argmax())
    begin = 1 if fill else int(places[0])
    inner = first + np.flatnonzero(closed[first:last])
    closures = zip(
        (clock[inner] * prices.delta).tolist(), (steps[inner] * prices.delta).tolist(), strict=True
    )
    result = replace(
        prices,
        name=f"log squared returns of {prices.name}",
        notes=tuple(remarks.notes),
        findings=tuple(remarks.findings),
        transform=LOG_SQUARED_RETURNS,
    )
    result = _starting_at(result, float(begin + index[first] - clock[first]) * prices.delta)
    places = places - begin
    uneven = not fill and prices.times is not None and places[-1] >= len(places)
    labels = {
        name: texts[~np.isnan(prices.values)][1:][kept] for name, texts in prices.labels.items()
    }
    if prices.regressors is not None:
        # A return has the regressors of its later price, and one that is filled those before it.
        rows = np.flatnonzero(~np.isnan(prices.values))[1:][kept]
        if not uneven:
            rows = rows[(np.searchsorted(places, np.arange(places[-1] + 1), "right") - 1).clip(0)]
        result = replace(result, regressors=prices.regressors.take(rows))
    if not uneven:
        values = values if fill else spread(values, places, np.nan)
        labels = {name: spread(texts, places, "") for name, texts in labels.items()}
    times = places * prices.delta if uneven else None
    return replace(result, values=values, times=times, labels=labels, closures=tuple(closures))


def _whole_steps(steps: np.ndarray, rules: Rules) -> np.ndarray:
    whole = np.rint(steps)
    if whole.min() < 1 or np.abs(steps - whole).max() > JITTER or whole.sum() > 2**52:
        raise InputError(
            "Log squared returns need prices at regular times, and these times are uneven. "
            f"Resample the prices to one interval, or {ignore_times(rules)}."
        )
    return whole.astype(np.int64)


def _starting_at(prices: Series, first: float) -> Series:
    """The series with its time starting at the offset `first`."""
    if not prices.origin:
        return replace(prices, start=prices.start + first)
    # An origin without an offset says that the series follows the local clock.
    origin = replace(prices, timezone="").when(first)
    notes = tuple(note.replace(prices.origin, origin) for note in prices.notes)
    return replace(prices, origin=origin, notes=notes)


def _seconds(prices: Series) -> float | None:
    """The length of one interval, where it is known."""
    amount, measure = parse_unit(prices.unit) if prices.unit else (0.0, "")
    return amount * prices.delta if measure == "second" else None


def _interval_noun(prices: Series) -> str:
    if prices.unit:
        amount, measure = parse_unit(prices.unit)
        number, word = format_unit(amount * prices.delta, measure).split(" ", 1)
        if number == "1":
            return word
    return "interval"


# Each takes the checked series, the choice for absent values, and the rules for its messages.
TRANSFORMS: dict[str, Callable[[Series, str | None, Rules], Series]] = {
    LOG_SQUARED_RETURNS: _from_prices,
}
