"""The independent proposal: a mixture of Student t's, from the modes and then from the draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.inference.newton import Mode

MOST_MODES = 4
_FITTED = 7
_SLOTS = MOST_MODES + _FITTED + 1
_FREEDOM = 10.0
_WIDE_SHARE, _WIDE_SCALE = 0.04, 2.5
"""A wide component bounds the importance weights, and with them the time a chain can stick."""


class Mixture(NamedTuple):
    """Always ``_SLOTS`` components, unused ones with weight zero, so that one shape is compiled."""

    weights: Any
    means: Any
    axes: Any
    whitening: Any
    log_heights: Any

    def logdensity(self, position: Array) -> Array:
        white = (self.whitening * (position - self.means)[:, None]).sum(axis=-1)
        logs = self.log_heights - (_FREEDOM + len(position)) / 2 * jnp.log1p(
            (white**2).sum(axis=-1) / _FREEDOM
        )
        return logs.max() + jnp.log(jnp.exp(logs - logs.max()).sum())

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        which = np.searchsorted(
            np.cumsum(self.weights)[:-1], rng.random(count) * self.weights.sum(), side="right"
        )
        normal = rng.standard_normal((count, self.means.shape[1]))
        normal *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.means[which] + np.einsum("nij,nj->ni", self.axes[which], normal)


Component = tuple[float, np.ndarray, np.ndarray]
"""Weight, mean, axes."""


def _mixture(components: list[Component], wide: tuple[np.ndarray, np.ndarray]) -> Mixture:
    total = sum(weight for weight, _, _ in components)
    components = [(total * _WIDE_SHARE, wide[0], _WIDE_SCALE * wide[1]), *components]
    components += [(0.0, *wide)] * (_SLOTS - len(components))
    weights, means, axes = (np.array(part) for part in zip(*components, strict=True))
    with np.errstate(divide="ignore"):
        log_heights = np.log(weights) - np.linalg.slogdet(axes)[1]
    return Mixture(weights, means, axes, np.linalg.inv(axes), log_heights)


def _laplace_components(modes: Sequence[Mode], total: float) -> list[Component]:
    log_mass = np.array([mode.log_mass for mode in modes])
    # The Laplace masses are rough, so no mode is given very little.
    shares = np.maximum(np.exp(log_mass - log_mass.max()), 0.03)
    return [
        (total * s / shares.sum(), m.position, m.axes) for s, m in zip(shares, modes, strict=True)
    ]


def from_modes(modes: Sequence[Mode]) -> Mixture:
    return _mixture(_laplace_components(modes, 1.0), (modes[0].position, modes[0].axes))


def spread(draws: np.ndarray, distinct: int, guess: np.ndarray) -> np.ndarray:
    """Axes of the draws' covariance, leaning on ``guess`` as far as they are few."""
    trust = distinct / (distinct + 2 * len(guess))
    white = np.linalg.solve(guess, (draws - draws.mean(axis=0)).T)
    return guess @ np.linalg.cholesky(
        trust * white @ white.T / len(draws) + (1 - trust) * np.eye(len(guess))
    )


def from_draws(draws: np.ndarray, modes: Sequence[Mode], rng: np.random.Generator) -> Mixture:
    """A Gaussian mixture fitted by EM, with as many components as the distinct draws support."""
    points, repeats = np.unique(draws[:: 1 + len(draws) // 6000], axis=0, return_counts=True)
    n, d = points.shape
    centre, axes = draws.mean(axis=0), spread(draws, n, modes[0].axes)
    white = np.linalg.solve(axes, (points - centre).T).T
    count = int(np.clip(n // (25 * d), 1, _FITTED))
    seeds = white[rng.choice(n, count, replace=False, p=repeats / repeats.sum())]
    logs = -((white[None] - seeds[:, None]) ** 2).sum(axis=-1)
    for _ in range(20):
        belonging = np.exp(logs - logs.max(axis=0))
        belonging *= repeats / repeats.mean() / belonging.sum(axis=0)
        sizes = belonging.sum(axis=1) + 1e-9
        means = belonging @ white / sizes[:, None]
        offsets = white - means[:, None]
        scatter = (offsets * belonging[..., None]).swapaxes(1, 2) @ offsets
        roots = np.linalg.cholesky((scatter + 0.5 * np.eye(d)) / (sizes + 0.5)[:, None, None])
        distances = ((offsets @ np.linalg.inv(roots).swapaxes(1, 2)) ** 2).sum(axis=-1)
        logs = (np.log(sizes) - np.linalg.slogdet(roots)[1])[:, None] - distances / 2
    fitted = [
        (s / n, centre + axes @ m, axes @ r) for s, m, r in zip(sizes, means, roots, strict=True)
    ]
    return _mixture(fitted + _laplace_components(modes, 0.05), (centre, axes))
