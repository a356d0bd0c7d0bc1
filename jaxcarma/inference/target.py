"""The density that a search climbs and a chain samples, and its evaluation from the host."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxcarma.inference.priors import Space
from jaxcarma.likelihood.estimator import DifferenceEstimator
from jaxcarma.likelihood.inputs import impossible_if_nan
from jaxcarma.likelihood.kalman_filter import Kalman
from jaxcarma.runtime import backend
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.pytree import pytree

BATCH = 16


def size_of(likelihood: Any) -> int:
    """The length of the longest array that one evaluation reads."""
    if isinstance(likelihood, Kalman):
        return np.size(likelihood.values)
    return max(np.shape(leaf)[-1] for leaf in jax.tree.leaves(likelihood) if np.ndim(leaf))


def _shifts(holder: Any) -> int:
    return 2 * getattr(getattr(holder, "spectrum", None), "K", 0) + 1


def work_of(likelihood: Any) -> int:
    """The rough cost of an evaluation, in frequencies of the closed form."""
    each = 20 if isinstance(likelihood, Kalman) else 1 + _shifts(likelihood) // 4
    return size_of(likelihood) * each


def _bounded(likelihood: Any) -> Callable[[Any], Array]:
    """Under vmap, a likelihood with large intermediate arrays runs one model at a time."""
    parallel = backend.tuning().parallel
    if isinstance(likelihood, Kalman) or size_of(likelihood) <= (2**18 if parallel else 2**13):
        return likelihood
    return lambda model: sequential_vmap(lambda data, one: data(one))(likelihood, model)


@pytree
class Target:
    """A posterior whose likelihood is computed in full."""

    space: Space
    likelihood: Any
    correction: Any = None
    """A function of the position that is added to the log-likelihood."""

    num_auxiliary = 0

    def log_likelihood(self, position: Array, batched: bool = True) -> Array:
        likelihood = _bounded(self.likelihood) if batched else self.likelihood
        value = likelihood(self.space.model(position))
        return value if self.correction is None else value + self.correction(position)

    def log_density(self, position: Array, batched: bool = True) -> Array:
        """``batched=False`` makes it differentiable in reverse mode at any size."""
        return impossible_if_nan(
            self.log_likelihood(position, batched) + self.space.log_prior(position)
        )

    def __call__(self, position: Array, uniforms: Array) -> tuple[Array, Array]:
        return self.log_density(position), jnp.zeros(())

    @property
    def work(self) -> int:
        return work_of(self.likelihood)


@pytree
class SubsampledTarget:
    """A posterior whose likelihood is estimated."""

    space: Space
    estimator: DifferenceEstimator

    @property
    def num_auxiliary(self) -> int:
        return self.estimator.num_auxiliary

    def __call__(self, position: Array, uniforms: Array) -> tuple[Array, Array]:
        value, variance = self.estimator(position, uniforms)
        return impossible_if_nan(value + self.space.log_prior(position)), variance

    @property
    def work(self) -> int:
        return (
            self.estimator.chunk
            * self.estimator.groups.power.shape[1]
            * (1 + _shifts(self.estimator.terms) // 4)
        )


def in_batches(program: Callable[..., Any], fixed: Any, items: Any, size: int = BATCH) -> Any:
    """``program(fixed, batch)`` over the items' first axis, always with ``size`` at a time."""
    count = len(jax.tree.leaves(items)[0])
    results = []
    for first in range(0, count, size):
        rows = np.minimum(first + np.arange(size), count - 1)
        results.append(program(fixed, jax.tree.map(lambda x, rows=rows: x[rows], items)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@Program
def _heights(target: Target, positions: Array) -> Array:
    def height(position: Array) -> Array:
        return impossible_if_nan(target.log_density(position) + target.space.barrier(position))

    return jax.vmap(height)(positions)


def heights(target: Target, positions: np.ndarray) -> np.ndarray:
    """The log-density with the prior's barrier, which is what a search maximises."""
    return in_batches(_heights, target, positions)


def likelihood_heights(target: Target, positions: np.ndarray) -> np.ndarray:
    """The log-likelihood alone, from the same compiled code."""
    return heights(dataclasses.replace(target, space=target.space.without_prior()), positions)
