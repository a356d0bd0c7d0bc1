"""Order selection by BIC, from maxima of the likelihood alone."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.errors import Finding
from jaxcarma.fitting import ahead, modes, run
from jaxcarma.fitting.methods import exact, spectral
from jaxcarma.fitting.plan import Search
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral.spectra import ClosedForm
from jaxcarma.parameters import given_priors
from jaxcarma.process.full_model import Model
from jaxcarma.report.findings import finding
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps

_HARMLESS = 5.0
"""How far the Gaussian and Whittle maxima may drift apart over the orders."""


class Maximum(NamedTuple):
    order: tuple[int, int]
    whittle: float
    """In the user's units; NaN for an irregular series."""
    gaussian: float
    models: list[Model]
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
    findings: list[Finding]


def maximise(search: Search, key: Key) -> Steps[Maximum]:
    observations, space, whittle, models = search.observations, search.space, math.nan, []
    if observations.irregularity:
        best = (yield from modes.in_time_domain(search, observations.gaussian, key)).modes[0]
    else:
        found = yield from spectral.at_modes(search, ClosedForm(1.0))
        peak, without_mean = found.modes[0], space.without(["mean"])
        whittle = peak.log_density - observations.fourier.count * math.log(
            observations.units.scale**2 * observations.units.delta
        )
        models = [without_mean.model(peak.position)]
        starts = [
            space.join(without_mean.split(peak.position)),
            *(yield from modes.gaussian_starts(search, key)),
        ]
        best = (yield from exact.at_modes(search, np.array(starts))).modes[0]
    gaussian = best.log_density - observations.n * math.log(observations.units.scale)
    return Maximum(space.order, whittle, gaussian, [space.model(best.position), *models])


def _has_whittle(observations: Observations) -> bool:
    return not observations.irregularity and observations.regression is None


def _rank(
    maxima: list[Maximum], likelihood: str, observations: Observations, settings: Settings
) -> list[Ranked]:
    ranking = []
    for one in maxima:
        count = sum(one.order) + 1 + len(settings.parameters)
        bic = -2 * getattr(one, likelihood) + count * math.log(observations.n)
        ranking.append(
            Ranked(one, one.whittle if _has_whittle(observations) else one.gaussian, bic)
        )
    return sorted(ranking, key=lambda row: row.bic)


def select(
    observations: Observations, settings: Settings, key: Key, progress: Progress
) -> Steps[Selection]:
    max_p = settings.max_p
    most_q = given_priors.PAPER_MOST_Q if settings.prior == "paper" else max_p
    settings = dataclasses.replace(settings, prior="default")
    orders = [(p, q) for p in range(1, max_p + 1) for q in range(min(p, most_q + 1))]
    orders = [o for o in orders if o == (1, 0) or run.fewest_values(o, settings) <= observations.n]
    for p in sorted({p for p, _ in orders}):
        ahead.search(run.space_for(observations, (p, 0), settings))
    found: dict[tuple[int, int], Maximum] = {}
    for p, q in orders:
        progress(f"Fitting CARMA({p},{q})", len(found), len(orders))
        inside = [found[o] for o in ((p - 1, q - 1), (p - 1, q), (p, q - 1)) if o in found]
        smaller = [model for one in inside for model in one.models]
        space = run.space_for(observations, (p, q), settings).flat()
        search = yield from run.search(
            observations, space, settings, key.child("search", p, q), smaller
        )
        observations = search.observations
        found[p, q] = yield from maximise(search, key.child("modes", p, q))

    maxima = list(found.values())
    ranking, likelihood = _rank(maxima, "gaussian", observations, settings), "gaussian"
    if _has_whittle(observations):
        spectral_ranking = _rank(maxima, "whittle", observations, settings)
        drift = np.ptp([one.gaussian - one.whittle for one in maxima])
        if drift < _HARMLESS and spectral_ranking[0].maximum is ranking[0].maximum:
            ranking, likelihood = spectral_ranking, "whittle"
    at_limit = len(orders) > 1 and ranking[0].maximum.order[0] == max_p
    return Selection(ranking, likelihood, [finding("order_at_limit", max_p=max_p)] * at_limit)
