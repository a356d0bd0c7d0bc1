"""Sequential Monte Carlo, for a posterior on which the chains disagree.

Particles move from a broad reference to the posterior, along reference^(1 - power) x
posterior^power. Each "chain" is a population of its own, never resampled from another, so R-hat
still compares separate runs. Its draws are its particles' last steps, one particle after another.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.runtime import backend
from jaxcarma.runtime.programs import hot_program, place
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import in_batches
from jaxcarma.sampling import proposal
from jaxcarma.sampling.chains import Draws
from jaxcarma.sampling.newton import Mode, nearest_mode
from jaxcarma.sampling.proposal import Component
from jaxcarma.sampling.target import Target

_KEPT_SHARE = 0.6
"""The effective share of the particles that each rise in the power leaves."""
_MOVES, _MOST_STAGES = 10, 60
_SETTLING, _THINNING = 18, 10
"""At the posterior: the fewest rounds of moves to drop, and the moves between kept draws."""
_COMPONENTS = 24
_STEPS = np.array([1.0, 1.0, 0.6, 0.3, 0.1, 0.03])
"""The lengths of the moves, where one is an independent draw."""


class Gaussians(NamedTuple):
    weights: Float[np.ndarray, " component"]
    means: Float[np.ndarray, "component axis"]
    axes: Float[np.ndarray, "component axis axis"]

    @staticmethod
    def of(components: Sequence[Component]) -> Gaussians:
        weights, means, axes = (np.array(part) for part in zip(*components, strict=True))
        return Gaussians(weights / weights.sum(), means, axes)

    def logs(self, positions: np.ndarray) -> Float[np.ndarray, "component particle"]:
        white = (positions - self.means[:, None]) @ np.linalg.inv(self.axes).swapaxes(1, 2)
        peaks = np.log(self.weights) - np.linalg.slogdet(self.axes)[1]
        return peaks[:, None] - np.einsum("kpi,kpi->kp", white, white) / 2

    def logdensity(self, positions: np.ndarray) -> np.ndarray:
        logs = self.logs(positions)
        return logs.max(axis=0) + np.log(np.exp(logs - logs.max(axis=0)).sum(axis=0))

    def moved(
        self, positions: np.ndarray, steps: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A move that leaves the mixture as it is: within a particle's own component, or afresh."""
        logs = np.where(steps < 1, self.logs(positions), np.log(self.weights)[:, None])
        own = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
        deviations = np.einsum("pij,pj->pi", self.axes[own], rng.standard_normal(positions.shape))
        kept = np.sqrt(1 - steps**2)[:, None] * (positions - self.means[own])
        return self.means[own] + kept + steps[:, None] * deviations


@hot_program
def _log_densities(target: Target, positions: Float[Array, "batch axis"]) -> Float[Array, " batch"]:
    return jax.vmap(target.log_density)(positions)


def _next_power(power: float, gains: np.ndarray) -> float:
    """``gains`` are the logs of the posterior over the reference."""
    finite = gains[np.isfinite(gains)]
    rises = (1 - power) * np.geomspace(1, 1e-9, 200)
    weights = np.exp(rises[:, None] * (finite - finite.max()))
    enough = weights.sum(axis=1) ** 2 >= _KEPT_SHARE * len(finite) * (weights**2).sum(axis=1)
    return 1.0 if enough[0] else power + rises[np.argmax(enough) or -1]


class _Population:
    """``logs`` holds those of the reference, and of the posterior over it."""

    def __init__(
        self, target: Target, reference: Gaussians, count: int, rng: np.random.Generator
    ) -> None:
        self.target, self.reference, self.rng = place(target), reference, rng
        self.particles = reference.moved(
            np.zeros((count, reference.means.shape[1])), np.ones(count), rng
        )
        self.logs, self.power = self.evaluate(self.particles), 0.0

    def evaluate(self, positions: np.ndarray) -> Float[np.ndarray, "2 particle"]:
        base, batch = (
            self.reference.logdensity(positions),
            len(positions) if backend.tuning().parallel else 64,
        )
        return np.array([base, in_batches(_log_densities, self.target, positions, batch) - base])

    def raise_power(self, power: float, runs: int) -> None:
        """Systematic resampling, within each run."""
        gains = self.logs[1].reshape(runs, -1)
        edges = np.cumsum(
            np.exp((power - self.power) * (gains - gains.max(axis=1, keepdims=True))), axis=1
        )
        edges = edges / edges[:, -1:] + np.arange(runs)[:, None]
        rows = np.searchsorted(
            edges.ravel(), (np.arange(gains.size) + self.rng.random()) / gains.shape[1]
        )
        self.particles, self.logs, self.power = self.particles[rows], self.logs[:, rows], power

    def move(self, fitted: Gaussians, moves: int) -> Float[np.ndarray, " particle"]:
        """Metropolis-Hastings steps. Returns the share of them that each particle took."""
        count, current = len(self.particles), fitted.logdensity(self.particles)
        accepted = np.zeros(count)
        for _ in range(moves):
            there = fitted.moved(self.particles, self.rng.choice(_STEPS, count), self.rng)
            logs, proposed = self.evaluate(there), fitted.logdensity(there)
            rise = logs[0] - self.logs[0] + self.power * (logs[1] - self.logs[1])
            taken = np.log(self.rng.random(count)) < rise - proposed + current
            self.particles = np.where(taken[:, None], there, self.particles)
            self.logs, current = (
                np.where(taken, logs, self.logs),
                np.where(taken, proposed, current),
            )
            accepted += taken
        return accepted / moves


def _has_settled(spreads: Float[np.ndarray, "round axis"], count: int) -> bool:
    """Whether the last third of the rounds agrees with the third before it."""
    if len(spreads) < _SETTLING:
        return False
    third = len(spreads) // 3
    drift = spreads[-third:].mean(axis=0) - spreads[-2 * third : -third].mean(axis=0)
    return bool(np.abs(drift).max() < 1 / np.sqrt(count))


def sample(
    target: Target,
    modes: Sequence[Mode],
    earlier: Float[np.ndarray, "chain draw axis"],
    particles: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Draws:
    """Draws in the shape of ``earlier``, from so many particles in each run.

    The reference holds the known modes too, or a narrow one would be lost on the way.
    """
    (runs, wanted, d), flat = earlier.shape, earlier.reshape(-1, earlier.shape[-1])
    known = proposal.by_mode(flat, modes, _COMPONENTS // 2, rng)[0]
    broad = (1.0, flat.mean(axis=0), np.linalg.cholesky(2 * np.cov(flat.T) + np.eye(d)))
    wider = [(weight, mean, 1.5 * own) for weight, mean, own in known]
    reference = Gaussians.of([broad, *proposal.laplace_components(modes, 0.3), *wider])
    population, history = _Population(target, reference, runs * particles, rng), []

    def refitted() -> Gaussians:
        """Each component has a wider copy, which lets the particles reach further into a tail."""
        history.append(population.particles)
        fitted = proposal.by_mode(np.concatenate(history[-3:]), modes, _COMPONENTS, rng)[0]
        return Gaussians.of(fitted + [(w / 2, mean, 2 * own) for w, mean, own in fitted])

    while population.power < 1:
        progress("Tempering", int(100 * population.power), 100)
        last = len(history) == _MOST_STAGES
        population.raise_power(
            1.0 if last else _next_power(population.power, population.logs[1]), runs
        )
        population.move(refitted(), _MOVES)
    # Tempering leaves the tails too light, so the moves go on until the spread stops growing.
    spreads: list[np.ndarray] = []
    while len(spreads) < _MOST_STAGES and not _has_settled(np.array(spreads), len(history[0])):
        population.move(fitted := refitted(), _MOVES)
        nearest = nearest_mode(modes, population.particles)
        offsets = population.particles - np.array([mode.position for mode in modes])[nearest]
        spreads.append(np.log(np.abs(offsets).mean(axis=0)))
    kept, each = [], -(-wanted // particles)
    for done in range(each):
        progress("Sampling again", done, each)
        accepted = population.move(fitted, _THINNING)
        kept.append(np.column_stack([population.particles, population.logs.sum(axis=0), accepted]))
    table = np.stack(kept, axis=1).reshape(runs, -1, d + 2)[:, :wanted]
    return Draws(table[..., :d], {"lp": table[..., d], "acceptance_rate": table[..., d + 1]}, True)
