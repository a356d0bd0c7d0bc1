"""Order selection by BIC, from maxima of the likelihood alone."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.inference import given_priors, modes
from jaxcarma.inference.chains import Progress
from jaxcarma.inference.job import Job, fewest_values
from jaxcarma.inference.methods import spectral
from jaxcarma.inference.problem import Problem
from jaxcarma.inference.settings import Settings
from jaxcarma.likelihood import circulant
from jaxcarma.likelihood.spectra import ClosedForm
from jaxcarma.process.model import CARMA

_HARMLESS = 5.0
"""How far the Gaussian and Whittle maxima may drift apart over the orders."""


class Maximum(NamedTuple):
    order: tuple[int, int]
    whittle: float
    """In the user's units; NaN for an irregular series."""
    gaussian: float
    models: list[CARMA]
    """The maximisers, in standard units."""


class Ranked(NamedTuple):
    maximum: Maximum
    loglik: float
    bic: float


class Selection(NamedTuple):
    ranking: list[Ranked]
    """Best first."""
    likelihood: str
    """The one that the BIC is taken from: "whittle" or "gaussian"."""
    warnings: list[str]


def _maximise(job: Job, order: tuple[int, int]) -> Maximum:
    problem, space, whittle, models = job.problem, job.space.with_mean(), math.nan, []
    if problem.irregularity:
        best = modes.on_kalman(job)[1][0]
    else:
        peak = spectral.at_modes(job, ClosedForm(1.0)).modes[0]
        whittle, models = peak.height, [job.space.model(peak.position)]
        whittle -= problem.fourier.count * math.log(problem.units.scale**2 * problem.units.delta)
        build = functools.partial(circulant.on_nodes, problem.fourier)
        basins = np.vstack([np.append(peak.position, 0), job.gaussian_basins()])
        best = modes.on_quadrature(job, space, build, basins)[1][0]
    gaussian = best.height - problem.n * math.log(problem.units.scale)
    return Maximum(order, whittle, gaussian, [space.model(best.position), *models])


def _rank(maxima: list[Maximum], likelihood: str, problem: Problem, noise: bool) -> list[Ranked]:
    ranking = []
    for one in maxima:
        bic = -2 * getattr(one, likelihood) + (sum(one.order) + 1 + noise) * math.log(problem.n)
        ranking.append(Ranked(one, one.gaussian if problem.irregularity else one.whittle, bic))
    return sorted(ranking, key=lambda row: row.bic)


def select(problem: Problem, max_p: int, settings: Settings, progress: Progress) -> Selection:
    most_q = given_priors.PAPER_MOST_Q if settings.prior == "paper" else max_p
    settings = dataclasses.replace(settings, prior=None)
    orders = [(p, q) for p in range(1, max_p + 1) for q in range(min(p, most_q + 1))]
    orders = [o for o in orders if o == (1, 0) or fewest_values(o, settings.noise) <= problem.n]
    found: dict[tuple[int, int], Maximum] = {}
    for p, q in orders:
        progress(f"Fitting CARMA({p},{q})", len(found), len(orders))
        inside = [found[o] for o in ((p - 1, q - 1), (p - 1, q), (p, q - 1)) if o in found]
        known = [model for smaller in inside for model in smaller.models]
        found[p, q] = _maximise(Job(problem, (p, q), settings, known=known), (p, q))

    maxima, warnings = list(found.values()), []
    ranking, likelihood = _rank(maxima, "gaussian", problem, settings.noise), "gaussian"
    if not problem.irregularity:
        spectral_ranking = _rank(maxima, "whittle", problem, settings.noise)
        drift = np.ptp([one.gaussian - one.whittle for one in maxima])
        if drift < _HARMLESS and spectral_ranking[0].maximum is ranking[0].maximum:
            ranking, likelihood = spectral_ranking, "whittle"
    if len(orders) > 1 and ranking[0].maximum.order[0] == max_p:
        warnings.append(
            f"The best order has p = {max_p}, the largest that was tried. A larger max_p may find "
            "a better one."
        )
    return Selection(ranking, likelihood, warnings)
