"""Orders and drivers ranked by BIC, from maxima of the likelihood alone."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from jaxcarma.errors import Finding
from jaxcarma.fitting import run
from jaxcarma.fitting.driver import search, starts
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process.fitted_drivers import FITTED
from jaxcarma.report.findings import finding
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps


class Ranked(NamedTuple):
    order: tuple[int, int]
    driver: str
    loglik: float
    gaussian: float
    """The maximum with a Brownian driver and a constant volatility."""
    bic: float


def bic_of(loglik: float, order: tuple[int, int], settings: Settings, n: int) -> float:
    count = sum(order) + 1 + len(settings.parameters) + len(settings.law)
    return -2 * loglik + count * math.log(n)


def _maximum(gaussian: starts.Gaussian, settings: Settings, key: Key) -> Steps[float]:
    sweep, positions = yield from search.first_guesses(gaussian, settings, key.child("starts"))
    sweep = dataclasses.replace(sweep, space=sweep.space.flat())
    modes = (yield from search.rough_modes(sweep, positions, False, key.child("modes")))[1]
    return modes[0].log_density - sweep.n * math.log(sweep.space.units.scale)


def rank(
    observations: Observations, settings: Settings, key: Key, progress: Progress
) -> Steps[tuple[list[Ranked], list[Finding]]]:
    """Best first."""
    starts.require_few_coefficients(observations)
    orders = [settings.order]
    if settings.order == "auto":
        orders = [(p, q) for p in range(1, settings.max_p + 1) for q in range(p)]
        orders = orders[:1] + [
            o for o in orders[1:] if run.fewest_values(o, settings) <= observations.n
        ]
    drivers = list(FITTED) if settings.driver == "auto" else [settings.driver]
    ranking: list[Ranked] = []
    for done, order in enumerate(orders):
        progress(f"Fitting CARMA({order[0]},{order[1]})", done, len(orders))
        plain = dataclasses.replace(settings, driver="brownian", volatility="constant")
        gaussian = yield from starts.gaussian_fit(observations, order, plain, key.child(*order))
        least = yield from _maximum(gaussian, plain, key.child(*order, "gaussian"))
        for driver in drivers:
            own, loglik = dataclasses.replace(settings, driver=driver), least
            if own.fits_a_law:
                loglik = yield from _maximum(gaussian, own, key.child(*order, driver))
            ranking.append(
                Ranked(order, driver, loglik, least, bic_of(loglik, order, own, observations.n))
            )
    ranking.sort(key=lambda row: row.bic)
    at_limit = len(orders) > 1 and ranking[0].order[0] == settings.max_p
    return ranking, [finding("order_at_limit", max_p=settings.max_p)] * at_limit
