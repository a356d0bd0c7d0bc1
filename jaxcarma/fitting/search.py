"""The global search: many starts and basin hopping, on the binned Whittle likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.likelihood.spectral import bins, frequency_sum
from jaxcarma.likelihood.spectral.fourier import Fourier
from jaxcarma.likelihood.spectral.frequency_sum import Ordinates, Whittle
from jaxcarma.likelihood.spectral.spectra import ClosedForm
from jaxcarma.parameters import starts
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.process import polynomials
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import spectral_density
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.bfgs import Optimum, maximise
from jaxcarma.sampling.target import BATCH, Target

_MOST_ROUNDS = 40
_KEPT = 8
_MAX_LOG_DENSITY_GAP = 25.0


def binned(fourier: Fourier, features: np.ndarray) -> tuple[Whittle, np.ndarray]:
    """The likelihood, and its bins' frequencies."""
    edges = bins.edges_around(features, fourier.count)
    likelihood = frequency_sum.on_bins(fourier, ClosedForm(1.0), edges, bins.SIZE)
    return likelihood, fourier.omega((edges[:-1] + edges[1:] - 1) / 2)


def band_for(
    space: CarmaSpace, omega: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> starts.Band:
    weights = np.nan_to_num(weights, nan=0.0, posinf=0.0).clip(0) + np.finfo(float).tiny
    favoured = rng.choice(omega, 64, p=weights / weights.sum())
    return starts.Band(space["alpha"].slowest, space["alpha"].fastest, favoured.tolist())


def _misfit(
    space: CarmaSpace, ordinates: Ordinates, omega: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """Each bin's deviance from a rough aliased spectrum of the model."""
    model, (_, count, power) = space.process(position), ordinates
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
    space: CarmaSpace, likelihood: Whittle, candidates: np.ndarray, rng: np.random.Generator
) -> Steps[np.ndarray]:
    """The best of the candidates, each with its overall scale set to the likelihood's choice."""
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    scale, target = space.variances, Target(space, likelihood)
    n = likelihood.ordinates.count.sum()
    first = yield from maximise(Target(space.with_default_prior(), likelihood), candidates, 1)
    # Along the scale, the slope is the sum of I/f - 1, and the maximum is where I/f averages one.
    ratio = np.maximum(1 + first.gradient[:, scale].sum(axis=1) / n, 1e-12)
    candidates = candidates + np.log(ratio)[:, None] * scale
    if space.given:
        candidates = np.concatenate([candidates, space.into_support(candidates, rng)])
    log_densities = (yield from maximise(target, candidates, 1)).log_density
    ranked = np.argsort(-log_densities)[: np.isfinite(log_densities).sum()]
    # Half are simply the highest; half are drawn from the better third, for variety.
    others = rng.permutation(ranked[BATCH // 2 : max(len(ranked) // 3, BATCH)])
    return candidates[np.concatenate([ranked[: BATCH // 2], others[: BATCH // 2]])]


def _distinct(optima: Sequence[Optimum], roots: np.ndarray) -> Optimum:
    position, log_density, gradient = (np.concatenate(part) for part in zip(*optima, strict=True))
    kept: list[int] = []
    for row in np.argsort(-log_density)[: np.isfinite(log_density).sum()]:
        apart = np.abs(position[kept] - position[row])[:, roots].max(axis=1, initial=0)
        if not (
            (apart < 0.02) | ((log_density[kept] - log_density[row] < 0.02) & (apart < 1))
        ).any():
            kept.append(row)
    return Optimum(position[kept[:_KEPT]], log_density[kept[:_KEPT]], gradient[kept[:_KEPT]])


def _resonances(space: CarmaSpace, positions: np.ndarray, n: int) -> np.ndarray:
    model = space.process(positions)
    with np.errstate(all="ignore"):
        roots = np.append(polynomials.roots(model.alpha), 1 / polynomials.roots(model.beta))
    sharp = roots[(roots.imag > 0) & (-roots.real < 0.2 * np.minimum(roots.imag, math.pi))]
    folded = np.abs((sharp.imag + math.pi) % (2 * math.pi) - math.pi)
    return (folded - 1j * sharp.real) * n / (2 * math.pi)


def find_basins(
    space: CarmaSpace, fourier: Fourier, rng: np.random.Generator, known: Sequence[Model] = ()
) -> Steps[np.ndarray]:
    """The best distinct maxima, highest first. ``known`` are fits of this or smaller orders."""
    lines = bins.spikes(fourier)
    likelihood, omega = binned(fourier, lines)
    target = Target(space, likelihood)
    band = band_for(space, omega, np.sqrt(likelihood.ordinates.power[: len(omega)]), rng)
    evaluations, tried = 40 + 25 * space.size, 16 + 24 * sum(space.order)

    scattered = starts.scattered(space, band, rng, tried)
    first = [(yield from _promising(space, likelihood, scattered, rng))]
    first += [starts.embeddings(space, model, band, rng) for model in known]
    if not sum(map(len, first)):
        raise InputError(
            "No stationary, invertible model was found that the prior allows. Check the prior's "
            "support, and that it is stated in the units of the series and of delta."
        )
    reached = yield from maximise(target, np.concatenate(first), evaluations)
    best = _distinct([reached], space.roots)

    fruitless = 0
    for _ in range(_MOST_ROUNDS):
        if fruitless >= space.order[0] - 1 + ("noise" in space) or not len(best.log_density):
            break
        band = band_for(
            space, omega, _misfit(space, likelihood.ordinates, omega, best.position[0]), rng
        )
        origins = best.position[[0, rng.integers(min(len(best.log_density), 4))]]
        candidates = np.concatenate([starts.hops(space, band, x, rng, tried // 2) for x in origins])
        record = best.log_density[0]
        chosen = yield from _promising(space, likelihood, candidates, rng)
        # Aliases are few, and may fit far better once maximised than before, so all are tried.
        if len(aliases := starts.aliases(space, best.position[0])):
            aliases = yield from _promising(space, likelihood, aliases, rng)
            chosen = np.concatenate([aliases, chosen])[:BATCH]
        if len(chosen):
            best = _distinct(
                [best, (yield from maximise(target, chosen, evaluations))], space.roots
            )
        fruitless = 0 if best.log_density[0] > record + 0.1 else fruitless + 1

    # A resonance narrower than its bin is placed only roughly, so the bins are redrawn round it.
    resonances = _resonances(space, best.position[:2], fourier.n)
    if len(resonances) and fourier.count > bins.SIZE:
        target = Target(space, binned(fourier, np.append(resonances, lines[:2]))[0])
        best = _distinct([(yield from maximise(target, best.position, evaluations))], space.roots)
    return best.position[
        best.log_density >= best.log_density.max(initial=-np.inf) - _MAX_LOG_DENSITY_GAP
    ]
