"""The space of a user's own spectral density, with numpyro priors on its parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.parameters.space import Named, Space
from jaxcarma.process.full_model import Units
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.stepping import in_batches

_PRIOR_DRAWS = 512


def _bijection(prior: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(prior.support)


@pytree
class PriorBlock:
    """Its coordinates are the parameter, unconstrained, and measured in its prior's spread."""

    prior: Any
    centre: Float[AnyArray, " size"]
    spread: Float[AnyArray, " size"]
    name: str = static()

    @property
    def size(self) -> int:
        return self.centre.shape[-1]

    def _free(self, x: Array) -> Array:
        shape = _bijection(self.prior).inverse_shape(self.prior.shape())
        return (self.centre + self.spread * x).reshape(shape)

    def constrain(self, x: Array, earlier: Named) -> Array:
        return _bijection(self.prior)(self._free(x))

    def log_prior(self, x: Array, value: Array) -> Array:
        jacobian = _bijection(self.prior).log_abs_det_jacobian(self._free(x), value)
        return self.prior.log_prob(value).sum() + jnp.sum(jacobian)


@pytree
class Density:
    """The user's density at some parameters, as a function of frequency in standard units."""

    parameters: Any
    units: Units
    function: Callable[[Any, Array], Array] = static()

    def __call__(self, omega: Array) -> Array:
        stated = self.function(self.parameters, omega / self.units.delta)
        return jnp.asarray(stated) / (self.units.delta * self.units.scale**2)


@pytree
class CustomSpace(Space):
    units: Units
    weight: Float[AnyArray, ""]
    density: Callable[[Any, Array], Array] = static()
    structure: Any = static()

    def parameters(self, position: Array) -> Any:
        return jax.tree.unflatten(self.structure, list(self.named(position).values()))

    def model(self, position: Array) -> Density:
        return Density(self.parameters(position), self.units, self.density)

    def log_prior(self, position: Array) -> Array:
        x, values = self.split(position), self.named(position)
        total = sum(block.log_prior(x[block.name], values[block.name]) for block in self.blocks)
        return jnp.where(self.weight > 0, total, 0)

    def barrier(self, position: Array) -> Array:
        return jnp.zeros(())

    def without_prior(self) -> CustomSpace:
        return dataclasses.replace(self, weight=0.0)

    def widened(self) -> tuple[CustomSpace, np.ndarray]:
        return self, np.ones(self.size, bool)


@Program
def _parameters(space: CustomSpace, positions: Array) -> Any:
    return jax.vmap(space.parameters)(positions)


def parameters(space: CustomSpace, positions: np.ndarray) -> Any:
    """The user's pytree, with the leading axes of ``positions``."""
    flat = in_batches(_parameters, space, positions.reshape(-1, positions.shape[-1]), 4096)
    return jax.tree.map(lambda x: x.reshape(positions.shape[:-1] + x.shape[1:]), flat)


@Program
def _unconstrained_draws(priors: list[Any], seed: Array) -> list[Array]:
    keys = jax.random.split(jax.random.key(seed), len(priors))
    drawn = [
        _bijection(prior).inv(prior.sample(key, (_PRIOR_DRAWS,)))
        for prior, key in zip(priors, keys, strict=True)
    ]
    return [x.reshape(_PRIOR_DRAWS, math.prod(x.shape[1:])) for x in drawn]


def space_and_starts(
    density: Any, prior: Any, units: Units, rng: np.random.Generator
) -> tuple[CustomSpace, Float[np.ndarray, "start axis"]]:
    from numpyro.distributions import Distribution

    if not callable(density):
        raise InputError("density must be a function (parameters, omega) -> spectral density.")
    priors, structure = jax.tree.flatten(prior, is_leaf=lambda x: isinstance(x, Distribution))
    if not priors or not all(isinstance(p, Distribution) and not p.is_discrete for p in priors):
        raise InputError("prior must be a pytree of continuous numpyro distributions.")
    try:
        drawn = _unconstrained_draws(priors, rng.integers(2**31))
    except NotImplementedError:
        raise InputError("Every prior must be proper: the search starts from its draws.") from None
    blocks, starts = [], {}
    for number, (one, free) in enumerate(zip(priors, drawn, strict=True)):
        low, centre, high = np.quantile(free, [0.16, 0.5, 0.84], axis=0)
        blocks.append(block := PriorBlock(one, centre, (high - low) / 2, str(number)))
        starts[block.name] = (free - centre) / block.spread
    space = CustomSpace(tuple(blocks), units, 1.0, density, structure)
    return space, space.join(starts)
