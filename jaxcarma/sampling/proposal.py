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
_POINTS_FOR_EACH_ENTRY, _MOST_POINTS = 200, 6000
"""That EM reads: for each entry of a covariance matrix, and in all."""
_MOST_EM_STEPS, _SMALL_GAIN = 20, 1e-3
"""The gain is in the mean log-density, for each coordinate."""
_FREEDOM = 10
"""Even, so that a chi-square variable is a sum of exponential ones."""
_WIDE_SHARE, _WIDE_SCALE = 0.04, 2.5
"""A wide component bounds the importance weights, and with them the time a chain can stick."""


def _log_mixture(xp: Any, log_peaks: Any, white: Any, slots: int) -> Any:
    """``slots`` is their axis in the result, the first or the last. In ``white``, the axis of the
    coordinates comes after it."""
    coordinates = -1 if slots else 1
    squares, freedom = (white**2).sum(axis=coordinates), _FREEDOM + white.shape[coordinates]
    logs = log_peaks - xp.log1p(squares / _FREEDOM) * freedom / 2
    highest = logs.max(axis=slots, keepdims=True)
    return highest.squeeze(slots) + xp.log(xp.exp(logs - highest).sum(axis=slots))


class Mixture(NamedTuple):
    """Padded with components of weight zero, so that few shapes are compiled."""

    weights: Float[AnyArray, " slot"]
    means: Float[AnyArray, "slot axis"]
    axes: Float[AnyArray, "slot axis axis"]
    whitening: Float[AnyArray, "slot axis axis"]
    log_peaks: Float[AnyArray, " slot"]

    def logdensity(self, position: Any) -> Any:
        """In NumPy or JAX, with any leading axes."""
        if isinstance(position, np.ndarray):
            # With the points along the last axis, and without the padding, NumPy is far quicker.
            _, means, _, whitening, peaks = (part[self.weights > 0] for part in self)
            white = whitening @ (position.reshape(-1, position.shape[-1]).T - means[..., None])
            return _log_mixture(np, peaks[:, None], white, 0).reshape(position.shape[:-1])
        white = (self.whitening * (position[..., None, :] - self.means)[..., None, :]).sum(axis=-1)
        return _log_mixture(jnp, self.log_peaks, white, -1)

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


def _mean(draws: np.ndarray) -> np.ndarray:
    return np.einsum("ij->j", draws) / len(draws)


def spread(draws: np.ndarray, distinct: int, guess: np.ndarray) -> np.ndarray:
    """Axes of the draws' covariance, leaning on ``guess`` as far as they are few."""
    trust = distinct / (distinct + 2 * len(guess))
    white = np.linalg.inv(guess) @ (np.ascontiguousarray(draws.T) - _mean(draws)[:, None])
    return guess @ np.linalg.cholesky(
        trust / len(draws) * (white @ white.T) + (1 - trust) * np.eye(len(guess))
    )


def _expectation_maximisation(
    points: Float[np.ndarray, "axis point"], weights: np.ndarray, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's weight, mean and covariance. A Gaussian's log-density is linear in the
    points' monomials, so each half of a step is one matrix product."""
    d, n = points.shape
    monomials = np.concatenate([np.ones((1, n)), points, (points * points[:, None]).reshape(-1, n)])
    logs, fit = 2 * seeds @ points - (seeds**2).sum(axis=1)[:, None], -np.inf
    for step in range(_MOST_EM_STEPS):
        highest = logs.max(axis=0)
        belonging = np.exp((logs - highest).astype(np.float32))
        density = belonging.sum(axis=0)
        sums = belonging * (weights / density) @ monomials.T
        sizes = sums[:, 0] + 1e-9
        means = sums[:, 1 : d + 1] / sizes[:, None]
        scatter = sums[:, d + 1 :].reshape(-1, d, d) - sums[:, 1 : d + 1, None] * means[:, None]
        covariances = (scatter + 0.5 * np.eye(d)) / (sizes + 0.5)[:, None, None]
        before, fit = fit, (highest + np.log(density)) @ weights / n if step else fit
        if step and fit - before < _SMALL_GAIN * d:
            break
        precisions = np.linalg.inv(covariances)
        slopes = (precisions * means[:, None]).sum(axis=2)
        log_determinants = np.linalg.slogdet(covariances)[1]
        intercepts = np.log(sizes) - (log_determinants + (slopes * means).sum(1)) / 2
        quadratics = np.hstack([intercepts[:, None], slopes, precisions.reshape(-1, d * d) / -2])
        logs = quadratics @ monomials
    return sizes, means, covariances


def fitted(
    draws: np.ndarray, guess: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[list[Component], tuple[np.ndarray, np.ndarray]]:
    """A Gaussian mixture by EM, with as many components as the distinct draws support; and their
    overall mean and axes."""
    d = draws.shape[1]
    few = draws[:: 1 + len(draws) // min(_POINTS_FOR_EACH_ENTRY * d * d, _MOST_POINTS)]
    # A chain repeats the points that it stays at, and one coordinate tells them apart.
    _, rows, repeats = np.unique(few[:, 0], return_index=True, return_counts=True)
    n = len(rows)
    centre, axes = _mean(draws), spread(draws, n, guess)
    white = np.linalg.inv(axes) @ (few[rows] - centre).T
    count = min(max(n // (25 * d), 1), most)
    seeds = white.T[rng.choice(n, count, replace=False, p=repeats / repeats.sum())]
    sizes, means, covariances = _expectation_maximisation(white, repeats / repeats.mean(), seeds)
    roots = axes @ np.linalg.cholesky(covariances)
    return list(zip(sizes / n, centre + means @ axes.T, roots, strict=True)), (centre, axes)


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
