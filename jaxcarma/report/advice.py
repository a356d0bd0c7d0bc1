"""Warnings about a fit's shape and widths. Each says what to do. Models are in standard units."""

from __future__ import annotations

import math
from typing import Any

import jax
import numpy as np

from jaxcarma.inference.job import Job
from jaxcarma.inference.methods import unused_options
from jaxcarma.inference.newton import Mode, rivals
from jaxcarma.inference.run import Result
from jaxcarma.inference.samplers import SAMPLERS
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA
from jaxcarma.report.diagnostics import scalars

_EXAMINED = 2000
_LOWER_ORDER = 'The order is probably too high: lower it, or use order="auto".'
_MUCH = 0.2


def thinned(tree: Any, count: int) -> Any:
    """At most ``count`` draws, evenly spaced over all the chains, on one axis."""

    def thin(values: np.ndarray) -> np.ndarray:
        chains, draws = values.shape[:2]
        rows = np.linspace(0, chains * draws - 1, min(count, chains * draws)).astype(int)
        return values[rows // draws, rows % draws]

    return jax.tree.map(thin, tree)


def _roots(job: Job, models: CARMA, positions: np.ndarray) -> list[str]:
    poles, zeros = polynomials.roots(models.alpha), 1 / polynomials.roots(models.beta)
    looseness = positions[:, : job.space.coordinates.level].std(axis=0).max()
    warnings = []
    unseen_zero = np.median(np.abs(zeros).min(axis=1, initial=np.inf)) * job.problem.span < 30
    if np.median(np.abs(poles).min(axis=1)) * job.problem.span < 10 and unseen_zero:
        return [
            "The mode is on a ridge: a root of alpha and one of beta are both slower than the "
            f"series can show. {_LOWER_ORDER}"
        ]
    if np.median(-poles.real.max(axis=1)) * job.problem.span < 3:
        warnings.append(
            "The mode is at the boundary of stationarity: the slowest time scale is about as long "
            "as the series, so the prior decides it. Remove a trend or a fixed cycle first, or "
            "difference the series."
        )
    fastest = np.median(np.abs(np.concatenate([poles, zeros], axis=1)).max(axis=1))
    apart = np.abs(poles[:, :, None] - zeros[:, None]) / -(poles[:, :, None] + zeros[:, None]).real
    if fastest * min(job.problem.resolution, 1) > 1.6 * math.pi and looseness > 0.2:
        remedy = _LOWER_ORDER if poles.shape[1] > 1 else "The series is close to white noise."
        warnings.append(
            "The mode is on a boundary: a root is faster than the sampling can show, so the prior "
            f"decides it. {remedy}"
        )
    elif np.median(apart.min(axis=(1, 2), initial=np.inf)) < 0.15 and looseness > 0.5:
        warnings.append(
            f"The mode is on a ridge: a root of alpha nearly cancels one of beta. {_LOWER_ORDER}"
        )
    elif looseness > 1 and not warnings:
        warnings.append(
            "The mode is on a ridge: the data fix one of the roots only to within a factor of "
            f"{math.exp(min(2 * looseness, 20)):.0f}. {_LOWER_ORDER}"
        )
    return warnings


def several_modes(modes: list[Mode], positions: np.ndarray, sampler: str) -> list[str]:
    """``positions`` has the axes (chain, draw, coordinate)."""
    if SAMPLERS[sampler].sweep == 1 and len(rivals(modes)) > 1:
        return [
            f'The posterior has several modes, and the sampler "{sampler}" may not move between '
            'them, so their shares of the draws can be wrong. Use sampler="mixed".'
        ]
    few = thinned(positions, _EXAMINED)
    white = [np.linalg.solve(mode.axes, (few - mode.position).T) for mode in modes]
    heights = [mode.height - (x**2).sum(axis=0) / 2 for mode, x in zip(modes, white, strict=True)]
    if (share := np.mean(np.argmax(heights, axis=0) == 0)) > 0.95:
        return []
    return [
        f"The posterior has several modes; the one reported holds {share:.0%} of the draws. "
        "Means and sds describe it poorly: look at the marginals, and compare other models."
    ]


def _set_aside(job: Job, method: str) -> list[str]:
    warnings = []
    if job.alias_advantage > 1:
        warnings.append(
            "An alias of the resonance, above the Nyquist frequency, is about "
            f"{math.exp(job.alias_advantage):,.0f} times as probable as the one reported. The data "
            "can hardly tell them apart: give a prior for alpha if you know which it is."
        )
    if unused := unused_options(job.settings, method):
        warnings.append(
            f'The method that ran, "{method}", makes no use of {" or ".join(unused)}. To use what '
            'you gave, name method="subsample".'
        )
    return warnings


def _against_the_prior(job: Job, models: CARMA) -> list[str]:
    theirs, warnings = job.problem.units.to_user(models), []
    for name, given in job.space.given.items():
        values = getattr(theirs, name)
        middle = np.median(values, axis=0)
        if (np.minimum(middle - given.low, given.high - middle) < values.std(axis=0)).any():
            warnings.append(
                f"The posterior of {name} is piled against the boundary of its prior, which "
                "therefore decides it. Widen that prior, or use the default."
            )
    if job.settings.noise and np.log(models.noise).std() > 1.5:
        warnings.append(
            "No observation noise was detected: its posterior gives only an upper limit. A fit "
            "without noise is simpler and as good."
        )
    return warnings


def width_ratios(result: Result) -> dict[str, float]:
    """Each parameter's interquartile range after the sandwich adjustment, over that before."""

    def widths(models: CARMA) -> dict[str, float]:
        named = {name: getattr(models, name) for name in ("alpha", "beta", "sigma2", "noise")}
        flat = scalars(thinned(named, _EXAMINED), leading=1)
        return {name: np.ptp(np.quantile(x, [0.25, 0.75])) for name, x in flat.items()}

    before, after = widths(result.models), widths(result.adjusted)
    return {name: float(after[name] / before[name]) for name in before if before[name] > 0}


def _widths(job: Job, result: Result) -> list[str]:
    sandwich, ratios = result.sandwich, width_ratios(result)
    if job.settings.calibrate:
        if not sandwich.estimated:
            return [
                "The scores at the mode are not finite, so the draws are not calibrated. Try a "
                "lower order."
            ]
        if sandwich.memories_per_block >= 1:
            return []
        return [
            "The series is short against the model's memory, so the calibration misses the "
            "slowest part of the scores' variance. Treat the slow roots' intervals as rough."
        ]
    name = max(ratios, key=lambda key: abs(math.log(ratios[key] or 1)), default=None)
    if name is None or abs(ratios[name] - 1) < max(_MUCH, 4 * sandwich.uncertainty):
        return []
    return [
        "The intervals assume a Brownian driver, and the data disagree: calibration would multiply "
        f"the width for {name} by {ratios[name]:.2f}. Use calibrate=True (--calibrate)."
    ]


def advise(job: Job, result: Result) -> list[str]:
    draws = result.sample.draws
    models, positions = thinned((result.models, draws.positions), _EXAMINED)
    warnings = []
    if not draws.complete:
        warnings.append(
            f"The run is incomplete: it was interrupted after {draws.positions.shape[1]:,} of "
            f"{job.settings.draws:,} draws in each chain. Run it again for the rest."
        )
    if diverged := int(np.sum(draws.stats.get("diverging", 0))):
        warnings.append(
            f"{diverged:,} NUTS steps diverged, so part of the posterior may be missed. Compare "
            "with the default sampler."
        )
    plan = result.sample.plan
    warnings += _roots(job, models, positions)
    warnings += several_modes(plan.modes, draws.positions, job.settings.sampler)
    return (
        warnings
        + _set_aside(job, plan.method)
        + _against_the_prior(job, models)
        + _widths(job, result)
    )
