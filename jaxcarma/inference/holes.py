"""The exact likelihood of a long series with holes, at the cost of a complete one.

Fill the holes with any values z. Then log p(y) = log p(y, z) - log p(z | y). The first term is
the complete series' likelihood. The second varies slowly with the parameters when z is the
smoother's mean, so it is measured with the Kalman filter at some points, and interpolated by a
polynomial. The result is checked against the filter at posterior draws.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from jaxcarma.inference import accuracy, modes
from jaxcarma.inference.conditioning import smoothed
from jaxcarma.inference.job import Job, Plan
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.target import BATCH, Target, likelihood_heights, size_of
from jaxcarma.likelihood import circulant, fourier
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.pytree import pytree

TOLERANCE = 0.05
_REACH = 12.0
"""Standard deviations beyond which the polynomial levels off, so that it makes no false mode."""


@pytree
class Cubic:
    centre: Any
    whitening: Any
    coefficients: Any

    def monomials(self, position: Any) -> Any:
        xp = namespace(position)
        white = (self.whitening * (position - self.centre)).sum(axis=1)
        white = xp.concatenate([xp.ones(1), _REACH * xp.tanh(white / _REACH)])
        return white[_triples(len(white))].prod(axis=1)

    def __call__(self, position: Any) -> Any:
        return (self.monomials(position) * self.coefficients).sum()


@functools.cache
def _triples(size: int) -> np.ndarray:
    return np.array(list(itertools.combinations_with_replacement(range(size), 3)))


def _regress(points: np.ndarray, values: np.ndarray, centre: np.ndarray, cubic: bool) -> Cubic:
    usable = np.isfinite(values)
    points, values = points[usable], values[usable]
    offsets = points - centre
    axes = np.linalg.cholesky(offsets.T @ offsets / len(points) + 1e-20 * np.eye(len(centre)))
    shape = Cubic(centre, np.linalg.inv(axes), None)
    design = np.array([shape.monomials(x) for x in points])
    design *= cubic | (_triples(len(centre) + 1)[:, 0] == 0)
    return Cubic(centre, shape.whitening, np.linalg.lstsq(design, values, rcond=1e-8)[0])


def _filled(job: Job, position: np.ndarray) -> modes.OnRule:
    values = job.problem.values
    mean = smoothed(job.problem.kalman, job.space.with_mean().model(position))[0][: len(values)]
    whole = fourier.transform(np.where(np.isnan(values), mean, values), 1.0)
    return functools.partial(circulant.on_nodes, whole)


def _corrected(job: Job, peaks: list[Mode], draws: np.ndarray | None) -> tuple[Target, list[Mode]]:
    """A quadratic from the Laplace approximation; or a cubic, with ``draws`` as well."""
    space, centres = job.space.with_mean(), np.array([mode.position for mode in peaks])
    d, cubic = centres.shape[1], draws is not None
    count = 2 * (len(_triples(d + 1)) if cubic else (d + 1) * (d + 2) // 2) // len(peaks)
    laplace = [mode.draws(job.rng, max(count, BATCH), 1.3) for mode in peaks]
    points = np.concatenate(laplace if draws is None else [*laplace, draws])
    near = centres if draws is None else [*centres, *draws[:BATCH]]
    complete = modes.target_near(job, space, _filled(job, centres[0]), near)
    true = likelihood_heights(Target(space, job.problem.kalman), points)
    # Points far down the posterior's sides say nothing that matters, and would bend the fit.
    gap = np.where(true > true.max() - 20 - 2 * d, true, np.nan) - likelihood_heights(
        complete, points
    )
    target = Target(space, complete.likelihood, _regress(points, gap, centres[0], cubic))
    return target, modes.worth_sampling(modes.polish(target, centres, len(peaks)))


def _plan(job: Job, target: Target, peaks: list[Mode], last: bool) -> Plan:
    details = {"nodes": float(size_of(target.likelihood))}

    def review(positions: np.ndarray) -> Plan | str | None:
        true = likelihood_heights(Target(target.space, job.problem.kalman), positions)
        error = accuracy.spread_of_error(likelihood_heights(target, positions), true)
        details["correction_error"] = error
        if error <= TOLERANCE:
            return None
        if not last:
            return _plan(job, *_corrected(job, peaks, positions), last=True)
        return (
            f"The correction for the holes is off by about {error:.2g} in the log-likelihood, "
            'and posterior means may be off by as many sd. Use method="kalman".'
        )

    return Plan("exact", target, peaks, target, review, details)


def plan(job: Job) -> Plan:
    # The modes are the filter's own: an interpolated series may prefer another basin.
    peaks = modes.on_kalman(job)[1]
    job.progress("Correcting for the holes", 0, 0)
    return _plan(job, *_corrected(job, peaks, None), last=False)
