"""Where the search for several bands' mode begins: each band's own roots, and random ones."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxcarma.fitting import modes, run
from jaxcarma.fitting.bands.preparation import Prepared
from jaxcarma.fitting.settings import Settings
from jaxcarma.parameters import starts
from jaxcarma.parameters.bands import BandSpace
from jaxcarma.parameters.blocks import log_rates
from jaxcarma.parameters.carma import CarmaSpace, Extent, carma_space
from jaxcarma.process.full_model import Units
from jaxcarma.process.model import rescale
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps

Roots = Float[np.ndarray, "candidate p+q"]
"""The coordinates of alpha, and then those of beta."""

_FITTED_ALONE = 2
"""Of the bands that share a process."""
_CORRELATION, _NOISE = 0.7, 0.05


def alone(
    prepared: Prepared, space: BandSpace, settings: Settings, key: Key
) -> Steps[tuple[dict[int, Roots], BandSpace]]:
    """The roots at each band's own modes, the best first; and the space, which reaches further if
    a band has a resonance beyond it. One root needs no such search."""
    order, extent = space.order, prepared.extent
    plain = dataclasses.replace(settings, prior="default", method="auto", min_period=None)
    chosen = [b for b in extent.ranking if prepared.each[b].n >= run.fewest_values(order, plain)]
    found, reach = {}, float(np.max(space["alpha"].fastest))
    for b in chosen[: (_FITTED_ALONE if space.shared else len(chosen)) * (order[0] > 1)]:
        band = dataclasses.replace(prepared.each[b], regression=None)
        own, time = run.space_for(band, order, plain), band.units.delta / extent.units.delta
        if settings.min_period:
            own = own.reaching(math.exp(reach) * time)
        search = yield from run.search(band, own, plain, key.child("search", b))
        positions = own.join(search.basins)
        if band.irregularity:
            result = yield from modes.in_time_domain(search, band.kalman, key.child("modes", b))
            positions = modes.positions_of(result.modes)
            wider = result.target.space["alpha"].fastest - math.log(time)  # type: ignore[index]
            if wider > reach + 1e-6 and not settings.min_period:
                space = space.reaching(math.exp(reach := wider))
        process = rescale(own.process(positions), time)
        found[b] = np.hstack([log_rates(process.alpha), log_rates(process.beta)])
    return found, space


def _one_series(prepared: Prepared, space: BandSpace, rng: np.random.Generator) -> tuple:
    extent = Extent(prepared.observations.n, prepared.extent.span, 1.0, Units(1.0, 1.0, 0.0))
    rates = space["alpha"].slowest, float(np.max(space["alpha"].fastest))
    band = starts.Band(*rates, np.exp(rng.uniform(*rates, 32)).tolist())
    return carma_space(extent, space.order), band


def _roots_of(one: CarmaSpace, positions: np.ndarray) -> Roots:
    return positions[np.isfinite(positions).all(axis=1)][:, one.roots]


def scattered(prepared: Prepared, space: BandSpace, rng: np.random.Generator) -> Roots:
    one, band = _one_series(prepared, space, rng)
    return _roots_of(one, starts.scattered(one, band, rng, 32 * min(space.order[0], 3)))


def hops(
    prepared: Prepared, space: BandSpace, origin: np.ndarray, slot: int, rng: np.random.Generator
) -> Roots:
    """Some of one process's roots kept, and the others drawn afresh."""
    (one, band), own = _one_series(prepared, space, rng), space.split(origin)
    roots = {k: own[k].reshape(space.processes, one[k].size)[slot] for k in ("alpha", "beta")}
    return _roots_of(one, starts.hops(one, band, one.join(roots), rng, 32))


def with_roots(
    space: BandSpace, origin: np.ndarray, slots: Sequence[int], roots: Roots
) -> np.ndarray:
    """The origin with each candidate's roots in these processes, which keep their variances."""
    (p, q), positions = space.order, np.tile(origin, (len(roots), 1))
    own = space.split(positions)
    for slot in slots:
        own["alpha"][:, slot * p : slot * p + p] = roots[:, :p]
        own["beta"][:, slot * q : slot * q + q] = roots[:, p:]
    with np.errstate(all="ignore"):
        own["sigma2"] += np.log(space.process(origin).variance / space.process(positions).variance)
    return positions[np.isfinite(positions).all(axis=1)]


def plain(prepared: Prepared, space: BandSpace) -> np.ndarray:
    """Bands with their rough variances, which move together with no lag. Any roots will do."""
    signal, reference = prepared.signal, prepared.extent.reference
    position = np.zeros(space.size)
    own = space.split(position)
    wanted = signal[reference] if space.shared else signal
    own["sigma2"] += np.log(wanted / space.process(position).variance)
    if space.shared:
        own["gain"] += np.arcsinh(np.sqrt(np.delete(signal, reference) / signal[reference]))
    else:
        given = space["correlation"].pairs[1]
        own["correlation"] += np.arctanh(_CORRELATION / (1 + given * _CORRELATION))
    if "noise" in space:
        own["noise"] += math.log(_NOISE)
    if "lag" in space:
        own["lag"] += np.clip(space["lag"].unconstrain({"lag": 0 * signal}), 0.01, 0.99)
    return position
