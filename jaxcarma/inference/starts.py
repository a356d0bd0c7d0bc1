"""Where a search for the mode begins: random roots, hops from a known basin, and smaller models."""

from __future__ import annotations

import math
import random
from typing import NamedTuple

import numpy as np

from jaxcarma.inference.coordinates import Coordinates
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA, unchecked

Factor = tuple[complex, ...]
"""A real root, or a conjugate pair."""

_BEYOND_SIGHT = 1e8
"""A root this fast changes no likelihood."""


class Landscape(NamedTuple):
    """Where in the band roots are worth trying."""

    slowest: float
    fastest: float
    favoured: list[float]
    """Frequencies drawn from where the periodogram is high, or badly fitted."""


def _fresh(rng: random.Random, land: Landscape, room: int) -> Factor:
    if rng.random() < 0.5:
        size = rng.choice(land.favoured)
    else:
        size = math.exp(rng.uniform(land.slowest, land.fastest + 1))
    if room < 2 or rng.random() < 0.5:
        return (complex(-size),)
    sharpest = min(math.exp(land.slowest) / size, 0.1)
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
    rng: random.Random, land: Landscape, poles: list[Factor], zeros: list[Factor], p: int, q: int
) -> tuple[list[complex], list[complex]]:
    new: list[Factor] = []
    while room := p - _degree(poles + new):
        new.append(_fresh(rng, land, room))
    zeros = list(zeros)
    while room := q - _degree(zeros):
        fitting = [factor for factor in new if len(factor) <= room]
        paired = fitting and rng.random() < 0.7
        zeros.append(_beside(rng, rng.choice(fitting)) if paired else _fresh(rng, land, room))
    return [z for f in poles + new for z in f], [z for f in zeros for z in f]


def _positions(where: Coordinates, roots: list[tuple], like: np.ndarray) -> np.ndarray:
    """With the level and the noise of the position ``like``."""
    poles, zeros = (np.array(side, dtype=complex) for side in zip(*roots, strict=True))
    one = np.ones(len(roots))
    shape = unchecked(
        polynomials.from_roots(poles), polynomials.from_roots(1 / zeros), one, one, one
    )
    positions = where.position(shape)
    positions[:, where.level :] = like[..., where.level :]
    return positions


def scattered(
    where: Coordinates, land: Landscape, rng: np.random.Generator, count: int
) -> np.ndarray:
    dice = random.Random(int(rng.integers(2**62)))
    roots = [_complete(dice, land, [], [], where.p, where.q) for _ in range(count)]
    like = np.zeros((count, where.size))
    if where.noise:
        like[:, where.level + 1] = rng.uniform(-10, 1, count)
    return _positions(where, roots, like)


def _thinned(rng: random.Random, factors: list[Factor]) -> list[Factor]:
    return rng.sample(factors, max(len(factors) - rng.choice([0, 1, 1, 2]), 0))


def _aliased(rng: random.Random, factor: Factor) -> Factor:
    """A resonance moved to another frequency that sampling cannot tell from its own."""
    if len(factor) == 1:
        return factor
    folded = abs((factor[0].imag + math.pi) % (2 * math.pi) - math.pi)
    return _pair(-factor[0].real, rng.choice([folded, 2 * math.pi - folded, 2 * math.pi + folded]))


def hops(
    where: Coordinates, land: Landscape, origin: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Neighbouring basins: some of the origin's roots kept, and the others drawn afresh."""
    dice, model = random.Random(int(rng.integers(2**62))), where.model(origin)
    with np.errstate(all="ignore"):
        poles = _factors(polynomials.roots(model.alpha))
        zeros = _factors(1 / polynomials.roots(model.beta))
    roots = []
    for _ in range(count):
        kept = [_aliased(dice, f) for f in poles] if dice.random() < 0.1 else _thinned(dice, poles)
        roots.append(_complete(dice, land, kept, _thinned(dice, zeros), where.p, where.q))
    positions = _positions(where, roots, origin)
    if where.noise:
        positions[::2, where.level + 1] = origin[where.level] + rng.uniform(
            -10, 1, len(positions[::2])
        )
    # A hop that redrew nothing would only find the same basin again.
    unmoved = np.abs(positions - origin)[:, : where.level].max(axis=1) < 1e-6
    return positions + unmoved[:, None] * rng.standard_normal(positions.shape)


def embedding(
    where: Coordinates, smaller: CARMA, fast: float = _BEYOND_SIGHT, shared: float = 1.0
) -> np.ndarray:
    """A smaller model as a position: by default with its very likelihood. Each extra zero cancels
    an extra pole at ``shared``, and any other extra root is ``fast``."""
    extra_p, extra_q = where.p - smaller.order[0], where.q - smaller.order[1]
    pairs = min(extra_p, extra_q)
    poles = [shared] * pairs + [fast] * (extra_p - pairs)
    alpha, beta = np.append(1, smaller.alpha), np.append(1, smaller.beta)
    for pole in poles:
        alpha = np.convolve(alpha, [1, pole])
    for zero in [shared] * pairs + [fast] * (extra_q - pairs):
        beta = np.convolve(beta, [1, 1 / zero])
    sigma2 = smaller.sigma2 * math.prod(poles) ** 2
    return where.position(unchecked(alpha[1:], beta[1:], sigma2, smaller.noise, smaller.mean))


def embeddings(
    where: Coordinates, smaller: CARMA, land: Landscape, rng: np.random.Generator
) -> np.ndarray:
    """Positions that equal a smaller model, or nearly do."""
    pairs = min(where.p - smaller.order[0], where.q - smaller.order[1])
    shared = np.exp(rng.uniform(land.slowest, land.fastest, 6 * pairs))
    nearly = [embedding(where, smaller, fast) for fast in (_BEYOND_SIGHT, 30.0, 3.0)]
    return np.array(nearly + [embedding(where, smaller, shared=root) for root in shared])
