"""The words of each finding about a fit. Reading has its own, in data/.

Each says what to do, unless that depends on the other findings: `remedies` then adds it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcarma.data.remarks import quoted
from jaxcarma.errors import Finding

ENOUGH_ESS, HIGHEST_RHAT = 400, 1.01


def _unsafe_method(method: str, K: int | None, distance: float) -> str:
    cause = "leakage" if K is None else f"leakage or truncation at K = {K}"
    return (
        f"Method {method!r} is unsafe on this series: {cause} puts its posterior about "
        f'{distance:.2g} sd from the exact one. Use method="exact".'
    )


def _noisy_estimator(variance: float, by_hand: bool) -> str:
    remedy = "Leave subsample_size unset, to size it" if by_hand else 'Use method="whittle"'
    return (
        f"The likelihood estimator is noisy: its variance reaches {variance:.3g} within the "
        f"posterior, and above about 1 chains stick and the posterior is biased. {remedy}."
    )


def _residual_sd(sd: float, errors: bool, noise: bool) -> str:
    if not errors:
        remedy = "The prior may not allow the series' variance: check it, and its units."
    elif sd < 1:
        remedy = (
            "The measurement errors (yerr) look too large, which lengthens the time scales. Check "
            "their units, and that they are standard deviations; or leave them out and fit the "
            "noise, with noise=True (--noise)."
        )
    else:
        remedy = "The measurement errors (yerr) look too small. Check their units"
        remedy += "." if noise else ", or fit further noise with noise=True (--noise)."
    return f"The residuals' sd is {sd:.2f}, and should be 1. {remedy}"


def _give(seasons: dict[str, int]) -> str:
    keys = (f'"{x}"' if x[-1].isalpha() else x for x in seasons)
    keyword = ", ".join(
        f"{key}: {count}" for key, count in zip(keys, seasons.values(), strict=True)
    )
    flags = " ".join(f"--season {label}:{count}" for label, count in seasons.items())
    return f"seasons={{{keyword}}} ({flags})"


def _cycle(periods: list[float], durations: list[str], seasons: dict[str, int]) -> str:
    others = "".join(f", and one of {words}" for words in durations[1:])
    remedy = (
        f'Fit it with {_give(seasons)}, or seasons="auto". If its phase drifts, it is a resonance '
        "instead, which needs two more roots of alpha."
        if seasons
        else "The fit has that season already, so its size or phase changes over time. Give "
        "regressors for the change, or fit a shorter stretch."
    )
    return (
        f"A cycle of {durations[0]}{others}{',' * bool(others)} is left in the residuals, so the "
        f"time scales and their intervals are wrong. {remedy}"
    )


def _aliases(periods: list[float], weights: list[float], durations: list[str]) -> str:
    rivals = ", ".join(f"{words} ({x:.1%})" for words, x in zip(durations, weights, strict=True))
    return (
        f"The sampling leaves rival periods, with these shares of the draws: {rivals}. Means and "
        "sds mix them. Values at other times, min_period or a prior for alpha can settle it."
    )


def _near_unit_root(duration: str | None, seasons: dict[str, int]) -> str:
    if duration:
        return (
            f"A cycle of {duration} keeps its phase through the series, so the prior decides how "
            "slowly it decays." + f" If it is a fixed cycle, give {_give(seasons)}." * bool(seasons)
        )
    return (
        "The mode is at the boundary of stationarity: the slowest time scale is about as long as "
        "the series, so the prior decides it. If the series drifts, fit a trend with trend=1 "
        "(--trend 1), or difference it."
    )


def _unused_option(method: str, options: list[str]) -> str:
    return (
        f'The method that ran, "{method}", makes no use of {" or ".join(options)}. To use what '
        'you gave, name a method that takes it: "subsample", or "kalman-subsample" if the series '
        "is irregular."
    )


def _little_overlap(band: Any, reference: Any, share: float, lags: bool) -> str:
    pair = f"{quoted(band)} and {quoted(reference)}"
    if not lags:
        return (
            f"The bands {pair} are hardly ever observed at nearly the same time, so what links "
            "them rests on the model's long memory. Treat it as rough."
        )
    return (
        f"{share:.0%} of the draws put the lag of {quoted(band)} where the bands {pair} hardly "
        "overlap, as in the gaps between seasons. Little can contradict a lag there, so it may be "
        "false. Narrow lags to the range that the sampling can test."
    )


def _lag_peaks(
    band: Any, reference: Any, lags: list[float], weights: list[float], durations: list[str]
) -> str:
    rivals = ", ".join(f"{words} ({x:.0%})" for words, x in zip(durations, weights, strict=True))
    return (
        f"The lag of {quoted(band)} behind {quoted(reference)} has several peaks, with these "
        f"shares of the draws: {rivals}. Its mean and sd mix them: look at its marginal."
    )


def _coupling_misfit(shared: bool, lags: bool, noise: bool) -> str:
    remedies = ["lags=(low, high)"] * (not lags) + ['coupling="correlated"'] * shared
    remedies += ["noise=True"] * (not noise) + ["a higher order"]
    return (
        "The bands are not related as the model has it, so its intervals may not hold. Try "
        f"{', or '.join(remedies)}."
    )


def _filter_bias(parameters: list[str], shifts: list[float]) -> str:
    moved = ", ".join(f"{name} by {x:+.1f} sd" for name, x in zip(parameters, shifts, strict=True))
    return (
        f"The filter is an approximation, and on series simulated from this fit it moves {moved}. "
        "No finer one was affordable. Do not trust those intervals, or shift them the other way."
    )


def _volatility_clusters(statistic: float, moving: bool) -> str:
    remedy = "Look for a daily or weekly pattern in the volatility"
    remedy = remedy if moving else 'Fit it with volatility="moving" (--volatility moving)'
    return (
        f"The volatility comes in clusters{' that the moving scale misses' * moving} (Q = "
        f"{statistic:,.0f}). That passes for heavy tails: the driver's parameters are biased, the "
        f"intervals too narrow, and forecasts miss in runs. {remedy}; or widen the intervals with "
        "calibrate=True."
    )


WORDS: dict[str, str | Callable[..., str]] = {
    # The chains.
    "high_rhat": (
        f"The chains disagree: R-hat is {{rhat:.3f}} for {{parameter}}, above {HIGHEST_RHAT}. "
        "Raise warmup and draws."
    ),
    "low_ess": (
        "The effective sample size (ESS) is only {ess:.0f} for {parameter}, below "
        f"{ENOUGH_ESS}, so the intervals are imprecise. Raise draws."
    ),
    "ess_not_reached": (
        "The effective sample size (ESS) is {ess:,.0f} for {parameter}, short of the {wanted:,} "
        "that was asked for. A chain stops at draws={draws:,}: raise that."
    ),
    "divergences": (
        "{count:,} NUTS steps diverged, so part of the posterior may be missed. Compare with the "
        "default sampler."
    ),
    "incomplete": (
        "The run is incomplete: it was interrupted after {done:,} of {draws:,} draws in each "
        "chain. Run it again for the rest."
    ),
    # The likelihood's approximations.
    "unchecked_likelihood": (
        "The likelihood was not shown to be accurate at these draws. Run the fit again."
    ),
    "failed_check": (
        "The likelihood's approximation failed its check at these draws, and the interruption "
        "prevented a rerun with a better one. Do not rely on them: run the fit again."
    ),
    "unsafe_method": _unsafe_method,
    "noisy_estimator": _noisy_estimator,
    "inaccurate_holes": (
        "The correction for the holes is off by about {error:.2g} in the log-likelihood, and "
        'posterior means may be off by as many sd. Use method="kalman".'
    ),
    "truncation": (
        "At K = {K} the aliasing sum is off by up to {error:.2g}, above the tolerance of "
        "{tolerance:.2g}, which may bias the posterior. Give a larger K."
    ),
    "leakage": (
        "The periodogram shows leakage, which biases a Whittle posterior. Sample the series less "
        "finely, or fit a CARMA model, which has an exact likelihood."
    ),
    "unused_option": _unused_option,
    # The posterior's shape.
    "missed_mode": (
        "Some draws have a log-density higher than the mode's by {gain:.1f}, so the search missed "
        "the best region. The mode, the residuals and the checks may be wrong: try another seed."
    ),
    "slow_ridge": (
        "The mode is on a ridge: a root of alpha and one of beta are both slower than the series "
        "can show."
    ),
    "near_unit_root": _near_unit_root,
    "fast_root": (
        "The mode is on a boundary: a root is faster than the sampling can show, so the prior "
        "decides it."
    ),
    "cancelling_roots": "The mode is on a ridge: a root of alpha nearly cancels one of beta.",
    "loose_root": (
        "The mode is on a ridge: the data fix one of the roots only to within a factor of "
        "{factor:.0f}."
    ),
    "several_modes": (
        "The posterior has several modes; the one reported holds {share:.0%} of the draws. Means "
        "and sds describe it poorly: look at the marginals, and compare other models."
    ),
    "unmixed_modes": (
        'The posterior has several modes, and the sampler "{sampler}" may not move between them, '
        'so their shares of the draws can be wrong. Use sampler="mixed".'
    ),
    "aliases": _aliases,
    "likelier_alias": (
        "An alias of the resonance, above the Nyquist frequency, is about {odds:,.0f} times as "
        "probable as the one reported. The data can hardly tell them apart: give a prior for "
        "alpha if you know which it is."
    ),
    "prior_boundary": (
        "The posterior of {parameter} is piled against the boundary of its prior, which therefore "
        "decides it. Widen that prior, or use the default."
    ),
    "no_noise": (
        "No observation noise was detected: its posterior gives only an upper limit. A fit "
        "without noise is simpler and as good."
    ),
    "order_at_limit": (
        "The best order has p = {max_p}, the largest that was tried. A larger max_p may find a "
        "better one."
    ),
    # The driver and the residuals.
    "needs_calibration": (
        "The intervals assume a Brownian driver, and the data disagree: calibration would "
        "multiply the width for {parameter} by {ratio:.2f}. Use calibrate=True (--calibrate)."
    ),
    "calibration_failed": (
        "The scores at the mode are not finite, so the draws are not calibrated."
    ),
    "calibrated_aliases": (
        "Calibration adjusts the likeliest alias alone, and neither its rivals nor their shares. "
        "Choose one with min_period or a prior for alpha, and fit again."
    ),
    "rough_calibration": (
        "The series is short against the model's memory, so the calibration misses the slowest "
        "part of the scores' variance. Treat the slow roots' intervals as rough."
    ),
    "residual_sd": _residual_sd,
    "cycle": _cycle,
    "unknown_clock": (
        "The dates' UTC offset changes, and their zone is not known, so the seasons keep the first "
        "offset all year. To follow the local clock, give --timezone, or use tz_convert."
    ),
    "correlated_residuals": (
        "The residuals reject the model: they are autocorrelated, most at lag {lag} "
        "({correlation:+.3f}; p < {p_bound:.1g}), so its intervals may not hold."
    ),
    "infinite_variance": (
        "The residuals' tails suggest infinite variance (tail index {tail_index:.1f}), for which "
        "neither the posterior nor its calibration holds. Look for outliers, or transform the "
        "series."
    ),
    # A fitted driver.
    "filter_bias": _filter_bias,
    "smooth_process": (
        "The process is smooth (p - q > 1), where the filter is least accurate, above all for "
        "{parameter}. On simulated series it moved that by {shift:+.1f} sd, give or take "
        "{error:.1f}. Allow for it in that interval."
    ),
    "volatility_clusters": _volatility_clusters,
    "unknown_signs": (
        "The data do not settle the signs of beta's roots: those of the mode have {share:.0%} of "
        "the draws. The spectrum is the same either way. Beta's mean and sd mix them: look at its "
        "marginal, or give it a prior of one sign."
    ),
    "nearly_brownian": (
        "A Brownian driver with a constant volatility fits about as well: the log-likelihood "
        "gains only {gain:.1f}. So the prior decides much of the driver's law. A fit without it is "
        "simpler and faster."
    ),
    "tied_values": (
        "{share:.0%} of the values repeat the one before, which a fitted law takes for quiet "
        "stretches, so its parameters are biased. If the values are rounded, give the rounding's "
        "sd as yerr: {yerr:.3g}, to judge by the smallest change."
    ),
    # Several bands.
    "little_overlap": _little_overlap,
    "lag_peaks": _lag_peaks,
    "lag_beyond_range": (
        "A lag of {duration} for {band!r}, outside its range, has a log-likelihood higher by "
        "{gain:.0f}. So the peak that was found is probably false. Widen lags."
    ),
    "coarse_lag_scan": (
        "The range of lags is so wide that it was scanned in steps of {step:.3g}, longer than the "
        "time scale of {time_scale:.3g}. The true lag may have been missed. Narrow lags."
    ),
    "lag_at_limit": (
        "The lag of {band!r} reaches the end of its range, {duration}, so the range decides its "
        "interval. Widen lags; if it fills any range, these data do not fix it."
    ),
    "prior_on_correlations": (
        "The bands fit as well with every correlation at {near}, yet one interval ends at "
        "{reach:.2f}. The LKJ prior does that, not the data: it gives little weight to many high "
        'correlations. Compare with one shared process, by coupling="auto".'
    ),
    "coupling_misfit": _coupling_misfit,
    "rounding_error": (
        "The bands are so smooth that rounding may move the log-likelihood by {error:.1g}, and the "
        "posterior with it. Give yerr, fit noise=True, or sample them less finely."
    ),
    # A forecast.
    "forecast_start": (
        "The series ends with missing values ({missing:,}), so the forecast starts at {start}, "
        "after the last value that was observed. To reach later times, ask for more steps. Any "
        "regressors that are given by position start there too."
    ),
    "far_from_series": (
        "Every time that was asked for is over {spans:,.0f} times the series' span away from it, "
        "so the series says nothing about them. Its own times run from {start:.10g} to {end:.10g}: "
        "check that both have one epoch and unit, such as MJD."
    ),
    "rare_crossing": (
        "Only {count} of {total:,} simulated paths cross the level, so its chance is known only to "
        "be below about {bound:.1g}. For one time, a quantile is more precise."
    ),
    # In a numpyro model.
    "batch_along_time": (
        "The distribution's batch has {n:,} entries, as many as the series has values, and each "
        "scores the whole series. If that axis is time, the posterior is far too narrow: give a "
        "changing mean as trend, times as times, and yerr and trend one axis; and use no plate "
        "over time."
    ),
    # New values.
    "new_values_misfit": (
        "The new values do not suit the draws: the prediction errors of these {count:,} have a "
        "root mean square of {sd:.2f} sd, and should have 1. Look for a break or outliers, and "
        "fit again."
    ),
    "stale_draws": (
        "The draws no longer suit the series: the {count:,} values since the fit would move "
        "{parameter} by about {shift:.1f} sd. Fit again."
    ),
    # A survey.
    "failed_series": (
        "{count} of {total} series could not be fitted, and have an exception as their result. "
        "The first is at index {first}: {error}"
    ),
    "different_references": (
        "The fits have different reference bands ({references}), so their gains and lags cannot be "
        "compared. Give reference (--reference)."
    ),
    "doubtful_series": (
        "{count} of {total} fits have warnings: read each result's `warnings`. The first is at "
        "index {first}."
    ),
}


def finding(code: str, **values: Any) -> Finding:
    values = {name: x.item() if isinstance(x, np.generic) else x for name, x in values.items()}
    words = WORDS[code]
    return Finding(code, words(**values) if callable(words) else words.format(**values), values)
