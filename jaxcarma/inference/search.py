"""The global search: many starts and basin hopping, on the binned Whittle likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.inference import bins, starts
from jaxcarma.inference.lbfgs import Summit, climb
from jaxcarma.inference.priors import CarmaSpace
from jaxcarma.inference.target import BATCH, Target
from jaxcarma.likelihood import frequency_sum
from jaxcarma.likelihood.fourier import Fourier
from jaxcarma.likelihood.spectra import ClosedForm
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA, spectral_density

_MOST_ROUNDS = 40
_KEPT = 8
_HOPELESS = 25.0


def binned(space: CarmaSpace, fourier: Fourier, features: np.ndarray) -> tuple[Target, np.ndarray]:
    """The target, and its bins' frequencies."""
    edges = bins.edges_around(features, fourier.count)
    likelihood = frequency_sum.on_bins(fourier, ClosedForm(1.0), edges, bins.SIZE)
    return Target(space, likelihood), fourier.omega((edges[:-1] + edges[1:] - 1) / 2)


def landscape(
    space: CarmaSpace, omega: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> starts.Landscape:
    weights = np.nan_to_num(weights, nan=0.0, posinf=0.0).clip(0) + np.finfo(float).tiny
    favoured = rng.choice(omega, 64, p=weights / weights.sum())
    return starts.Landscape(space.slowest, space.fastest, favoured.tolist())


def _misfit(target: Target, omega: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Each bin's deviance from a rough aliased spectrum of the model."""
    model, (_, count, power) = target.space.model(position), target.likelihood.ordinates
    count, power = count[: len(omega)], power[: len(omega)]
    with np.errstate(all="ignore"):
        shifted = omega + 2 * math.pi * np.arange(-8, 9)[:, None]
        ratio = (
            power
            / count
            / (spectral_density(model, shifted).sum(axis=0) + model.noise / (2 * math.pi))
        )
        ratio /= np.median(ratio)
        return count * (ratio - 1 - np.log(ratio))


def _promising(
    space: CarmaSpace, target: Target, candidates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The best of the candidates, each with its overall scale set to the likelihood's choice."""
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    scale = np.arange(candidates.shape[1]) >= space.coordinates.level
    n = target.likelihood.ordinates.count.sum()
    first = climb(Target(space.unconstrained(), target.likelihood), candidates, 1)
    # Along the scale, the slope is the sum of I/f - 1, and the maximum is where I/f averages one.
    ratio = np.maximum(1 + first.gradient[:, scale].sum(axis=1) / n, 1e-12)
    candidates = candidates + np.log(ratio)[:, None] * scale
    if space.given:
        candidates = np.concatenate([candidates, space.into_support(candidates, rng)])
    heights = climb(target, candidates, 1).height
    ranked = np.argsort(-heights)[: np.isfinite(heights).sum()]
    # Half are simply the highest; half are drawn from the better third, for variety.
    others = rng.permutation(ranked[BATCH // 2 : max(len(ranked) // 3, BATCH)])
    return candidates[np.concatenate([ranked[: BATCH // 2], others[: BATCH // 2]])]


def _distinct(summits: Sequence[Summit], level: int) -> Summit:
    position, height, gradient = (np.concatenate(part) for part in zip(*summits, strict=True))
    kept: list[int] = []
    for row in np.argsort(-height)[: np.isfinite(height).sum()]:
        apart = np.abs(position[kept, :level] - position[row, :level]).max(axis=1, initial=0)
        if not ((apart < 0.02) | ((height[kept] - height[row] < 0.02) & (apart < 1))).any():
            kept.append(row)
    return Summit(position[kept[:_KEPT]], height[kept[:_KEPT]], gradient[kept[:_KEPT]])


def _resonances(space: CarmaSpace, positions: np.ndarray, n: int) -> np.ndarray:
    model = space.model(positions)
    with np.errstate(all="ignore"):
        roots = np.append(polynomials.roots(model.alpha), 1 / polynomials.roots(model.beta))
    sharp = roots[(roots.imag > 0) & (-roots.real < 0.2 * np.minimum(roots.imag, math.pi))]
    folded = np.abs((sharp.imag + math.pi) % (2 * math.pi) - math.pi)
    return (folded - 1j * sharp.real) * n / (2 * math.pi)


def find_basins(
    space: CarmaSpace, fourier: Fourier, rng: np.random.Generator, known: Sequence[CARMA] = ()
) -> np.ndarray:
    """The best distinct maxima, highest first. ``known`` are fits of this or smaller orders."""
    where, lines = space.coordinates, bins.spikes(fourier)
    target, omega = binned(space, fourier, lines)
    land = landscape(space, omega, np.sqrt(target.likelihood.ordinates.power[: len(omega)]), rng)
    evaluations, tried = 40 + 25 * where.size, 16 + 24 * where.level

    first = [_promising(space, target, starts.scattered(where, land, rng, tried), rng)]
    first += [starts.embeddings(where, model, land, rng) for model in known]
    if not sum(map(len, first)):
        raise InputError(
            "No stationary, invertible model was found that the prior allows. Check the prior's "
            "support, and that it is stated in the units of the series and of delta."
        )
    best = _distinct([climb(target, np.concatenate(first), evaluations)], where.level)

    fruitless = 0
    for _ in range(_MOST_ROUNDS):
        if fruitless >= where.p - 1 + where.noise or not len(best.height):
            break
        land = landscape(space, omega, _misfit(target, omega, best.position[0]), rng)
        origins = best.position[[0, rng.integers(min(len(best.height), 4))]]
        candidates = np.concatenate([starts.hops(where, land, x, rng, tried // 2) for x in origins])
        record = best.height[0]
        if len(chosen := _promising(space, target, candidates, rng)):
            best = _distinct([best, climb(target, chosen, evaluations)], where.level)
        fruitless = 0 if best.height[0] > record + 0.1 else fruitless + 1

    # A resonance narrower than its bin is placed only roughly, so the bins are redrawn round it.
    resonances = _resonances(space, best.position[:2], fourier.n)
    if len(resonances) and fourier.count > bins.SIZE:
        target = binned(space, fourier, np.append(resonances, lines[:2]))[0]
        best = _distinct([climb(target, best.position, evaluations)], where.level)
    return best.position[best.height >= best.height.max(initial=-np.inf) - _HOPELESS]
