"""The independent proposal: a mixture of Student t's, from the modes and then from the draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.runtime.arrays import AnyArray, padded_size
from jaxcarma.sampling.newton import Mode, nearest_mode

MOST_MODES = 12
_FITTED, _COVERING = 7, 4
_FEWEST_SLOTS = 16
_COVERING_SHARE = 0.15
_FREEDOM = 10
"""Even, so that a chi-square variable is a sum of exponential ones."""
_WIDE_SHARE, _WIDE_SCALE = 0.04, 2.5
"""A wide component bounds the importance weights, and with them the time a chain can stick."""


class Mixture(NamedTuple):
    """Padded with components of weight zero, so that few shapes are compiled."""

    weights: Float[AnyArray, " slot"]
    means: Float[AnyArray, "slot axis"]
    axes: Float[AnyArray, "slot axis axis"]
    whitening: Float[AnyArray, "slot axis axis"]
    log_peaks: Float[AnyArray, " slot"]

    def logdensity(self, position: Any) -> Any:
        """In NumPy or JAX, with any leading axes."""
        offsets = position[..., None, :] - self.means
        xp: Any = np if isinstance(offsets, np.ndarray) else jnp
        if xp is np:
            white = np.einsum("kij,...kj->...ki", self.whitening, offsets, optimize=True)
        else:
            white = (self.whitening * offsets[..., None, :]).sum(axis=-1)
        falls = xp.log1p((white**2).sum(axis=-1) / _FREEDOM) * (_FREEDOM + position.shape[-1]) / 2
        logs = self.log_peaks - falls
        return logs.max(axis=-1) + xp.log(
            xp.exp(logs - logs.max(axis=-1, keepdims=True)).sum(axis=-1)
        )

    @property
    def uniforms_for_a_draw(self) -> int:
        return 1 + self.means.shape[-1] + _FREEDOM // 2

    def from_uniforms(self, uniforms: Float[Array, "*batch number"]) -> Float[Array, "*batch axis"]:
        """Draws from the mixture. The uniforms must lie strictly between 0 and 1."""
        choice, gaussian, spread = jnp.split(uniforms, [1, 1 + self.means.shape[-1]], axis=-1)
        edges = (np.tri(len(self.weights)) * self.weights).sum(axis=1)
        # The first component always has weight, so rounding at an edge cannot pick an empty one.
        slot = (choice * edges[-1] > edges[:-1]).sum(axis=-1)
        slot = jnp.where(self.weights[slot] > 0, slot, 0)
        chi_square = -2 * jnp.log(spread.prod(axis=-1, keepdims=True))
        white = lax.erf_inv(2 * gaussian - 1) * jnp.sqrt(2 * _FREEDOM / chi_square)
        return self.means[slot] + (self.axes[slot] * white[..., None, :]).sum(axis=-1)


Component = tuple[float, np.ndarray, np.ndarray]
"""Weight, mean, axes."""


def _mixture(components: list[Component], wide: tuple[np.ndarray, np.ndarray]) -> Mixture:
    total = sum(weight for weight, _, _ in components)
    components = [(total * _WIDE_SHARE, wide[0], _WIDE_SCALE * wide[1]), *components]
    components += [(0.0, *wide)] * (padded_size(len(components), _FEWEST_SLOTS) - len(components))
    weights, means, axes = (np.array(part) for part in zip(*components, strict=True))
    with np.errstate(divide="ignore"):
        log_peaks = np.log(weights) - np.linalg.slogdet(axes)[1]
    return Mixture(weights, means, axes, np.linalg.inv(axes), log_peaks)


def laplace_components(modes: Sequence[Mode], total: float) -> list[Component]:
    log_mass = np.array([mode.log_mass for mode in modes])
    # The Laplace masses are rough, so no mode is given very little.
    shares = np.maximum(np.exp(log_mass - log_mass.max()), 0.03)
    return [
        (total * s / shares.sum(), m.position, m.axes) for s, m in zip(shares, modes, strict=True)
    ]


def from_modes(modes: Sequence[Mode]) -> Mixture:
    return _mixture(laplace_components(modes, 1.0), (modes[0].position, modes[0].axes))


def spread(draws: np.ndarray, distinct: int, guess: np.ndarray) -> np.ndarray:
    """Axes of the draws' covariance, leaning on ``guess`` as far as they are few."""
    trust = distinct / (distinct + 2 * len(guess))
    white = np.linalg.solve(guess, (draws - draws.mean(axis=0)).T)
    return guess @ np.linalg.cholesky(
        trust * white @ white.T / len(draws) + (1 - trust) * np.eye(len(guess))
    )


def fitted(
    draws: np.ndarray, guess: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[list[Component], tuple[np.ndarray, np.ndarray]]:
    """A Gaussian mixture by EM, with as many components as the distinct draws support; and their
    overall mean and axes."""
    points, repeats = np.unique(draws[:: 1 + len(draws) // 6000], axis=0, return_counts=True)
    n, d = points.shape
    centre, axes = draws.mean(axis=0), spread(draws, n, guess)
    white = np.linalg.solve(axes, (points - centre).T).T
    count = int(np.clip(n // (25 * d), 1, most))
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
    components = [
        (s / n, centre + axes @ m, axes @ r) for s, m, r in zip(sizes, means, roots, strict=True)
    ]
    return components, (centre, axes)


def by_mode(
    draws: np.ndarray, modes: Sequence[Mode], most: int, rng: np.random.Generator
) -> tuple[list[Component], tuple[np.ndarray, np.ndarray]]:
    """Each mode's draws are fitted apart: together, narrow peaks far apart would be blurred."""
    if len(modes) == 1:
        return fitted(draws, modes[0].axes, most, rng)
    nearest = nearest_mode(modes, draws := draws[:: 1 + len(draws) // 12_000])
    shares = np.bincount(nearest, minlength=len(modes)) / len(draws)
    fits = [
        (share, *fitted(draws[nearest == k], modes[k].axes, round(share * most) or 1, rng))
        for k, share in enumerate(shares)
        if share
    ]
    components = [(share * w, mean, axes) for share, own, _ in fits for w, mean, axes in own]
    return components, max(fits, key=lambda fit: fit[0])[2]


def cover_of(draws: np.ndarray, modes: Sequence[Mode], rng: np.random.Generator) -> list[Component]:
    """Lightly weighted components for draws of a flattened posterior."""
    components = by_mode(draws, modes, _COVERING, rng)[0]
    return [(_COVERING_SHARE * weight, mean, axes) for weight, mean, axes in components]


def from_draws(
    draws: np.ndarray, modes: Sequence[Mode], kept: list[Component], rng: np.random.Generator
) -> Mixture:
    components, overall = by_mode(draws, modes, _FITTED, rng)
    return _mixture(components + kept, overall)
