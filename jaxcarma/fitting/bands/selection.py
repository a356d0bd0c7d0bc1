"""Choosing the order and the coupling of several bands by BIC."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

from jaxcarma.errors import Finding, InputError
from jaxcarma.fitting.bands import preparation, search
from jaxcarma.fitting.bands.preparation import Prepared
from jaxcarma.fitting.settings import Settings
from jaxcarma.process.bands import COUPLINGS
from jaxcarma.report.findings import finding
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps


class Ranked(NamedTuple):
    order: tuple[int, int]
    coupling: str
    loglik: float
    bic: float


def candidates(prepared: Prepared, settings: Settings) -> list[tuple[tuple[int, int], str]]:
    """The orders and couplings that the settings leave open, and that the bands can bear."""
    every = [(p, q) for p in range(1, settings.max_p + 1) for q in range(p)]
    orders = every if settings.order == "auto" else [settings.order]
    couplings = list(COUPLINGS) if settings.coupling == "auto" else [settings.coupling or "shared"]
    pairs = [(order, coupling) for coupling in couplings for order in orders]
    reasons = [preparation.why_not(prepared, *pair, settings) for pair in pairs]
    if all(reasons):
        raise InputError(reasons[0])
    return [pair for pair, reason in zip(pairs, reasons, strict=True) if not reason]


def rank(
    prepared: Prepared, settings: Settings, key: Key, progress: Progress
) -> Steps[tuple[list[Ranked], list[Finding]]]:
    """The best first."""
    plain = dataclasses.replace(settings, prior="default")
    ranking: list[Ranked] = []
    for order, coupling in (pairs := candidates(prepared, settings)):
        progress(f"Fitting {coupling} ({order[0]},{order[1]})", len(ranking), len(pairs))
        space, own = (
            preparation.space_for(prepared, order, coupling, plain),
            key.child(*order, coupling),
        )
        found = yield from search.find_modes(prepared, space, plain, own)
        loglik = yield from search.maximum(prepared, found, own.child("maximum"))
        bic = -2 * loglik + space.size * math.log(prepared.observations.n)
        ranking.append(Ranked(order, coupling, loglik, bic))
    ranking.sort(key=lambda row: row.bic)
    at_limit = settings.order == "auto" and 1 < ranking[0].order[0] == settings.max_p
    return ranking, [finding("order_at_limit", max_p=settings.max_p)] * at_limit
