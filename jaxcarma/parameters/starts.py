"""Where a search for the mode begins: random roots, hops from a known basin, and smaller models."""

from __future__ import annotations

import math
import random
from typing import NamedTuple

import numpy as np

from jaxcarma.parameters.blocks import log_rates
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.parameters.space import Named
from jaxcarma.process import polynomials
from jaxcarma.process.full_model import Model

Factor = tuple[complex, ...]
"""A real root, or a conjugate pair."""

_NEGLIGIBLE_ROOT = 1e8
"""A root this fast changes no likelihood."""


class Band(NamedTuple):
    """Where in the band roots are worth trying."""

    slowest: float
    fastest: float
    favoured: list[float]
    """Frequencies drawn from where the periodogram is high, or badly fitted."""


def _fresh(rng: random.Random, band: Band, room: int) -> Factor:
    if rng.random() < 0.5:
        size = rng.choice(band.favoured)
    else:
        size = math.exp(rng.uniform(band.slowest, band.fastest + 1))
    if room < 2 or rng.random() < 0.5:
        return (complex(-size),)
    sharpest = min(math.exp(band.slowest) / size, 0.1)
    return _pair(size * sharpest ** (rng.random() ** 1.5), size)


def _pair(damping: float, frequency: float) -> Factor:
    return complex(-damping, frequency), complex(-damping, -frequency)


def _beside(rng: random.Random, factor: Factor) -> Factor:
    """A zero that partly cancels a pole, so that the two change the spectrum only nearby."""
    root = factor[0]
    if len(factor) == 1:
        return (root * math.exp(rng.gauss(0.5, 1.0)),)
    damping = -root.real * math.exp(rng.uniform(0, 4))
    return _pair(damping, root.imag + rng.gauss(0, 0.3) * damping)


def _factors(roots: np.ndarray) -> list[Factor]:
    return [(z, z.conjugate()) if z.imag else (z,) for z in roots.tolist() if z.imag >= 0]


def _degree(factors: list[Factor]) -> int:
    return sum(map(len, factors))


def _complete(
    rng: random.Random, band: Band, poles: list[Factor], zeros: list[Factor], p: int, q: int
) -> tuple[list[complex], list[complex]]:
    new: list[Factor] = []
    while room := p - _degree(poles + new):
        new.append(_fresh(rng, band, room))
    zeros = list(zeros)
    while room := q - _degree(zeros):
        fitting = [factor for factor in new if len(factor) <= room]
        paired = fitting and rng.random() < 0.7
        zeros.append(_beside(rng, rng.choice(fitting)) if paired else _fresh(rng, band, room))
    return [z for f in poles + new for z in f], [z for f in zeros for z in f]


def _positions(space: CarmaSpace, roots: list[tuple], others: Named) -> np.ndarray:
    """With these roots, and these coordinates for the other blocks."""
    poles, zeros = (np.array(side, dtype=complex) for side in zip(*roots, strict=True))
    with np.errstate(all="ignore"):
        alpha, beta = (log_rates(polynomials.from_roots(side)) for side in (poles, 1 / zeros))
    return space.join({**others, "alpha": alpha, "beta": beta})


def scattered(space: CarmaSpace, band: Band, rng: np.random.Generator, count: int) -> np.ndarray:
    chooser = random.Random(int(rng.integers(2**62)))
    roots = [_complete(chooser, band, [], [], *space.order) for _ in range(count)]
    return _positions(space, roots, {block.name: block.start(rng, count) for block in space.blocks})


def _thinned(rng: random.Random, factors: list[Factor]) -> list[Factor]:
    return rng.sample(factors, max(len(factors) - rng.choice([0, 1, 1, 2]), 0))


def aliases(space: CarmaSpace, origin: np.ndarray) -> np.ndarray:
    """The origin with each resonance in turn moved to the nearest other frequencies that regular
    sampling folds onto its own."""
    model = space.process(origin)
    with np.errstate(all="ignore"):
        poles, zeros = _factors(polynomials.roots(model.alpha)), 1 / polynomials.roots(model.beta)
    roots = []
    for k, (root, *conjugate) in enumerate(poles):
        folded = abs((root.imag + math.pi) % (2 * math.pi) - math.pi)
        others = [z for factor in poles[:k] + poles[k + 1 :] for z in factor]
        for frequency in (folded, 2 * math.pi - folded, 2 * math.pi + folded):
            if conjugate and abs(frequency - root.imag) > 1e-6:
                roots.append(([*others, *_pair(-root.real, frequency)], zeros))
    return _positions(space, roots, space.split(origin)) if roots else np.zeros((0, space.size))


def with_resonances(
    space: CarmaSpace,
    origin: np.ndarray,
    roots: np.ndarray,
    variance: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The origin with each of these roots and its conjugate in place of its sharpest or fastest
    two, and scaled to this variance."""
    if not len(roots):
        return np.zeros((0, space.size))
    chooser, model = random.Random(int(rng.integers(2**62))), space.process(origin)
    with np.errstate(all="ignore"):
        poles, zeros = (
            _factors(polynomials.roots(model.alpha)),
            _factors(1 / polynomials.roots(model.beta)),
        )
    poles.sort(key=lambda factor: (factor[0].imag / -factor[0].real, abs(factor[0])))
    while _degree(poles) > space.order[0] - 2:
        poles.pop()
    band = Band(space["alpha"].slowest, space["alpha"].fastest, [1.0])
    every = [
        _complete(chooser, band, [*poles, _pair(-z.real, z.imag)], zeros, *space.order)
        for z in roots
    ]
    positions = _positions(space, every, space.split(origin))
    with np.errstate(all="ignore"):
        excess = np.log(space.process(positions).variance / variance)
    return positions - excess[:, None] * space.mask(lambda block: block.name == "sigma2")


def hops(
    space: CarmaSpace, band: Band, origin: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Neighbouring basins: some of the origin's roots kept, and the others drawn afresh."""
    chooser, model = random.Random(int(rng.integers(2**62))), space.process(origin)
    with np.errstate(all="ignore"):
        poles = _factors(polynomials.roots(model.alpha))
        zeros = _factors(1 / polynomials.roots(model.beta))
    roots = [
        _complete(chooser, band, _thinned(chooser, poles), _thinned(chooser, zeros), *space.order)
        for _ in range(count)
    ]
    others = space.split(np.tile(origin, (count, 1)))
    if "noise" in space:
        others["noise"][::2] = (others["sigma2"] + space["noise"].start(rng, count))[::2]
    positions = _positions(space, roots, others)
    # A hop that redrew nothing would only find the same basin again.
    unmoved = np.abs(positions - origin)[:, space.roots].max(axis=1) < 1e-6
    return positions + unmoved[:, None] * rng.standard_normal(positions.shape)


def embedding(
    space: CarmaSpace, model: Model, fast: float = _NEGLIGIBLE_ROOT, shared: float = 1.0
) -> np.ndarray:
    """A smaller model as a position: by default with its very likelihood. Each extra zero cancels
    an extra pole at ``shared``, and any other extra root is ``fast``."""
    smaller = model.process
    extra_p, extra_q = np.subtract(space.order, smaller.order).tolist()
    pairs = min(extra_p, extra_q)
    poles = [shared] * pairs + [fast] * (extra_p - pairs)
    alpha, beta = np.append(1, smaller.alpha), np.append(1, smaller.beta)
    for pole in poles:
        alpha = np.convolve(alpha, [1, pole])
    for zero in [shared] * pairs + [fast] * (extra_q - pairs):
        beta = np.convolve(beta, [1, 1 / zero])
    sigma2 = smaller.sigma2 * math.prod(poles) ** 2
    larger = {"alpha": alpha[1:], "beta": beta[1:], "sigma2": sigma2}
    return space.position(Model.from_named(model.named() | larger))


def embeddings(space: CarmaSpace, model: Model, band: Band, rng: np.random.Generator) -> np.ndarray:
    """Positions that equal a smaller model, or nearly do."""
    pairs = np.subtract(space.order, model.process.order).min()
    shared = np.exp(rng.uniform(band.slowest, band.fastest, 6 * pairs))
    nearly = [embedding(space, model, fast) for fast in (_NEGLIGIBLE_ROOT, 30.0, 3.0)]
    return np.array(nearly + [embedding(space, model, shared=root) for root in shared])
