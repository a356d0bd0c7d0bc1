"""A fit's findings as one piece of advice: the likeliest cause first, and no contradictions."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from jaxcarma.errors import Finding

_CAUSES = {
    "possible_missing_code": "the value that may be a code",
    "pooled_groups": "the pooled groups of rows",
    "flagged_rows": "the flagged rows",
    "limits_kept": "the limits",
    "errors_unused": "the unused errors",
    "tick_size": "the tick size",
    "stale_prices": "the prices that stand still",
    "lag_beyond_range": "the range of the lags",
    "coupling_misfit": "the coupling of the bands",
    "residual_sd": "the residuals' sd",
    "cycle": "the cycle",
    "infinite_variance": "the outliers",
}
"""What can make any order fit badly, the likeliest first."""
_REJECTIONS = _CAUSES.keys() - {"possible_missing_code"} | {"correlated_residuals"}
_SURPLUS = {"slow_ridge", "fast_root", "cancelling_roots", "loose_root"}
"""Signs of too high an order."""
_FIRST = ["incomplete", "failed_check", "unchecked_likelihood", "rounding_error"]
_THEN = ["tied_values", "volatility_clusters", "filter_bias"]
_THEN += ["little_overlap", "lag_peaks", "lag_at_limit", "aliases"]
_THEN += ["unsafe_method", "noisy_estimator", "prior_boundary", "near_unit_root"]


class Fitted(NamedTuple):
    p: int
    noise: bool
    order_was_chosen: bool


def _about_the_order(codes: set[str], fitted: Fitted) -> str:
    """One remedy for every finding that a change of order might answer."""
    if cause := next((words for code, words in _CAUSES.items() if code in codes), None):
        return f"Deal first with {cause}, the likeliest cause."
    look = "Look for a trend, a break or outliers"
    if "correlated_residuals" not in codes:
        if fitted.p == 1:
            return "The series is too short, or too close to white noise, to fix its time scale."
        if fitted.order_was_chosen:
            return "The spectrum may be well known even so; the roots are not."
        return 'The order is probably too high: lower it, or use order="auto".'
    if fitted.order_was_chosen:
        return f"{look}{', or raise max_p' * ('order_at_limit' in codes)}."
    if codes & _SURPLUS and fitted.p > 1:
        return f'{look}, and compare orders with order="auto".'
    return f"Try a higher order{'' if fitted.noise else ' or observation noise'}. {look} too."


def as_advice(findings: list[Finding], reading: list[Finding], fitted: Fitted) -> list[Finding]:
    """``reading`` has the findings about the series itself, which are all kept."""
    codes = {finding.code for finding in reading + findings}
    dropped = set()
    if codes & _REJECTIONS:
        # Calibration takes the model to be right, and could narrow intervals that are wrong.
        dropped.add("needs_calibration")
    if codes & _CAUSES.keys() or (codes & _SURPLUS and "correlated_residuals" not in codes):
        dropped.add("order_at_limit")
    if "aliases" in codes:
        dropped.add("several_modes")
    remedy = _about_the_order(codes, fitted)
    completed = [
        dataclasses.replace(one, message=f"{one.message} {remedy}")
        if one.code in _SURPLUS | {"correlated_residuals"}
        else one
        for one in findings
        if one.code not in dropped
    ]
    others = [one.code for one in reading if one.code not in _CAUSES]
    order = [*_FIRST, *_CAUSES, *others, *_THEN, "correlated_residuals", *sorted(_SURPLUS)]
    return sorted(reading + completed, key=lambda one: [*order, one.code].index(one.code))
