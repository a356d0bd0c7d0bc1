"""The density that a search maximises and a chain samples, and its evaluation from the host."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.runtime.programs import Effort, Program
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.stepping import Steps, batched

BATCH = 16

Position = Float[Array, " axis"]
Uniforms = Float[Array, " auxiliary"]
Scalar = Float[Array, ""]


class Parameters(Protocol):
    """What a search or a chain needs to know of the parameters."""

    def model(self, position: Any) -> Any:
        """What the likelihood takes."""

    def log_prior(self, position: Position) -> Scalar:
        """The prior's log-density in these coordinates, up to a constant."""

    def barrier(self, position: Position) -> Scalar:
        """Added to the log-posterior during the search, to keep it off the prior's hard edges."""

    def without_prior(self) -> Parameters:
        """The same shapes, so the same compiled code, with a flat prior and no barrier."""

    def widened(self) -> tuple[Parameters, np.ndarray]:
        """A space whose shapes other models share, and a mask of this one's coordinates in it.
        The other coordinates have no effect."""


class Likelihood(Protocol):
    def __call__(self, model: Any) -> Scalar:
        """The log-likelihood."""

    @property
    def cost(self) -> int:
        """Of one evaluation, in units of about a dozen operations. It depends on shapes alone."""


def _impossible_if_nan(value: Scalar) -> Scalar:
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@pytree
class Target:
    """A posterior whose likelihood is computed in full."""

    space: Parameters
    likelihood: Likelihood
    correction: Callable[[Position], Scalar] | None = None
    """Added to the log-likelihood."""
    lines: tuple[Any, ...] = ()
    """Each `Line` along which the density may have many peaks."""

    num_auxiliary = 0

    def held_at(self, position: Position) -> Target:
        """For positions that differ from this one only off the lines, where it may be faster."""
        likelihood: Any = self.likelihood
        return dataclasses.replace(self, likelihood=likelihood.held_at(self.space.model(position)))

    def log_density(self, position: Position) -> Scalar:
        value = self.likelihood(self.space.model(position)) + self.space.log_prior(position)
        return _impossible_if_nan(value + (self.correction(position) if self.correction else 0))

    def objective(self, position: Position) -> Scalar:
        """What a search maximises."""
        return _impossible_if_nan(self.log_density(position) + self.space.barrier(position))

    def __call__(self, position: Position, uniforms: Uniforms) -> tuple[Scalar, Scalar]:
        return self.log_density(position), jnp.zeros(())

    @property
    def cost(self) -> int:
        return self.likelihood.cost

    @property
    def effort(self) -> Effort | None:
        return getattr(self.likelihood, "effort", None)


@pytree
class EstimatedTarget:
    """A posterior whose likelihood is estimated, from a position and some uniform numbers."""

    space: Parameters
    estimator: Callable[[Position, Uniforms], tuple[Scalar, Scalar]]
    num_auxiliary: int = static()
    cost: int = static()
    correction: Callable[[Position], Scalar] | None = None

    def __call__(self, position: Position, uniforms: Uniforms) -> tuple[Scalar, Scalar]:
        value, variance = self.estimator(position, uniforms)
        value += self.correction(position) if self.correction else 0
        return _impossible_if_nan(value + self.space.log_prior(position)), variance


def widened(target: Target, positions: np.ndarray) -> tuple[Target, np.ndarray, np.ndarray]:
    """The target and the positions in shapes that other models share, and the mask back."""
    if target.correction is not None:
        return target, positions, np.ones(positions.shape[1], bool)
    space, own = target.space.widened()
    wide = np.zeros((len(positions), len(own)))
    wide[:, own] = positions
    return dataclasses.replace(target, space=space), wide, own


@Program
def _objectives(target: Target, positions: Float[Array, "batch axis"]) -> Float[Array, " batch"]:
    return jax.vmap(target.objective)(positions)


def log_densities(target: Target, positions: Float[np.ndarray, "point axis"]) -> Steps[np.ndarray]:
    """With the prior's barrier."""
    return batched(_objectives, *widened(target, positions)[:2], BATCH)


def log_likelihoods(
    target: Target, positions: Float[np.ndarray, "point axis"]
) -> Steps[np.ndarray]:
    """From the same compiled code."""
    return log_densities(dataclasses.replace(target, space=target.space.without_prior()), positions)
