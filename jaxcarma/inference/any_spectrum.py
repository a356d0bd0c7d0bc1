"""The paper's method for a user's own spectral density, with numpyro priors on its parameters."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcarma.errors import InputError
from jaxcarma.inference import bins, modes, subsampling
from jaxcarma.inference.job import Plan
from jaxcarma.inference.lbfgs import climb
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.problem import leakage
from jaxcarma.inference.settings import Settings
from jaxcarma.inference.target import BATCH, Target, in_batches
from jaxcarma.likelihood import frequency_sum
from jaxcarma.likelihood.fourier import Fourier
from jaxcarma.likelihood.spectra import Truncated
from jaxcarma.process.truncation import truncation_errors
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.pytree import pytree, static

_SEARCH_K, _LARGEST_CHOSEN_K = 8, 1024
_PRIOR_DRAWS = 512
_UNSAFE_LEAK = 6.0


def _bijection(prior: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(prior.support)


@pytree
class AnySpace:
    """A position is the parameters, unconstrained, and measured in their priors' spreads."""

    priors: list[Any]
    centre: Any
    spread: Any
    weight: Any
    density: Callable[[Any, Array], Array] = static()
    structure: Any = static()

    def _constrained(self, position: Array) -> tuple[list[Array], Array]:
        rest, values, log_density = self.centre + self.spread * position, [], jnp.zeros(())
        for prior in self.priors:
            bijection = _bijection(prior)
            shape = bijection.inverse_shape(prior.shape())
            free, rest = rest[: math.prod(shape)].reshape(shape), rest[math.prod(shape) :]
            values.append(value := bijection(free))
            log_density += prior.log_prob(value).sum()
            log_density += jnp.sum(bijection.log_abs_det_jacobian(free, value))
        return values, log_density

    def parameters(self, position: Array) -> Any:
        return jax.tree.unflatten(self.structure, self._constrained(position)[0])

    def model(self, position: Array) -> Callable[[Array], Array]:
        return Partial(self.density, self.parameters(position))

    def log_prior(self, position: Array) -> Array:
        return jnp.where(self.weight > 0, self._constrained(position)[1], 0)

    def barrier(self, position: Array) -> Array:
        return jnp.zeros(())

    def without_prior(self) -> AnySpace:
        return dataclasses.replace(self, weight=0.0)


@Program
def _parameters(space: AnySpace, positions: Array) -> Any:
    return jax.vmap(space.parameters)(positions)


def parameters(space: AnySpace, positions: np.ndarray) -> Any:
    """The user's pytree, with the leading axes of ``positions``."""
    flat = in_batches(_parameters, space, positions.reshape(-1, positions.shape[-1]), 4096)
    return jax.tree.map(lambda x: x.reshape(positions.shape[:-1] + x.shape[1:]), flat)


def space_and_starts(
    density: Any, prior: Any, rng: np.random.Generator
) -> tuple[AnySpace, np.ndarray]:
    from numpyro.distributions import Distribution

    if not callable(density):
        raise InputError("density must be a function (parameters, omega) -> spectral density.")
    priors, structure = jax.tree.flatten(prior, is_leaf=lambda x: isinstance(x, Distribution))
    if not priors or not all(isinstance(p, Distribution) and not p.is_discrete for p in priors):
        raise InputError("prior must be a pytree of continuous numpyro distributions.")

    def draw(seed: Array) -> Array:
        keys = jax.random.split(jax.random.key(seed), len(priors))
        drawn = [
            _bijection(p).inv(p.sample(k, (_PRIOR_DRAWS,)))
            for p, k in zip(priors, keys, strict=True)
        ]
        return jnp.concatenate([x.reshape(_PRIOR_DRAWS, -1) for x in drawn], axis=1)

    try:
        free = Program(draw)(rng.integers(2**31))
    except NotImplementedError:
        raise InputError("Every prior must be proper: the search starts from its draws.") from None
    low, centre, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0)
    space = AnySpace(priors, centre, (high - low) / 2, 1.0, density, structure)
    return space, (free - centre) / space.spread


def _errors(space: AnySpace, mode: Mode, delta: float) -> np.ndarray:
    density = functools.partial(space.density, parameters(space, mode.position))
    return truncation_errors(density, delta)


def plan(
    space: AnySpace,
    starts: np.ndarray,
    fourier: Fourier,
    settings: Settings,
    tolerance: float,
    rng: np.random.Generator,
) -> Plan:
    edges = bins.edges_around(bins.spikes(fourier), fourier.count)

    def binned(K: int) -> Target:
        return Target(
            space, frequency_sum.on_bins(fourier, Truncated(fourier.delta, K), edges, bins.SIZE)
        )

    K = _SEARCH_K if settings.K is None else settings.K
    starts = starts[np.argsort(-climb(binned(K), starts, 1).height)[: 2 * BATCH]]
    summits = climb(binned(K), starts, 60 + 30 * starts.shape[1])
    if not np.isfinite(summits.height).any():
        raise InputError(
            "The spectral density was not positive and finite at any draw of the prior."
        )
    peaks = modes.polish(binned(K), summits.position, 8)
    # Truncation moves the mode, and the mode decides K.
    while (errors := _errors(space, peaks[0], fourier.delta))[K] > tolerance:
        if settings.K is not None or K == _LARGEST_CHOSEN_K:
            break
        K = max(int(np.argmax(np.append(errors[:_LARGEST_CHOSEN_K], 0) <= tolerance / 1.2)), K + 1)
        peaks = modes.polish(binned(K), np.array([mode.position for mode in peaks]), 4)

    whole = frequency_sum.every_frequency(fourier, Truncated(fourier.delta, K))
    target, rough = Target(space, whole), [mode.position for mode in modes.worth_sampling(peaks)]
    peaks = modes.worth_sampling(modes.polish(target, np.array(rough), 4))
    if settings.method == "whittle":
        made = Plan("whittle", target, peaks, target)
    else:
        chosen = subsampling.first_design(space, whole, peaks, settings, rng)
        made = subsampling.plan("subsample", target, peaks, whole, chosen, settings)
    warnings = []
    if errors[K] > tolerance:
        warnings.append(
            f"At K = {K} the aliasing sum is off by up to {errors[K]:.2g}, above the tolerance of "
            f"{tolerance:.2g}, which may bias the posterior. Give a larger K."
        )
    if leakage(fourier) > _UNSAFE_LEAK:
        warnings.append(
            "The periodogram shows leakage, which biases a Whittle posterior. Sample the series "
            "less finely, or fit a CARMA model, which has an exact likelihood."
        )
    return dataclasses.replace(made, warnings=tuple(warnings))
