"""The paper's prior and a user's own numpyro priors, stated in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.parameters.space import Space
from jaxcarma.process.polynomials import belcher_partial_autocorrelations
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.isolation import isolated
from jaxcarma.runtime.pytree import pytree, static


@pytree
class Given:
    """One distribution for a whole parameter, or one for each of its coefficients."""

    distributions: tuple[Any, ...]
    low: Float[AnyArray, "*coefficient"]
    high: Float[AnyArray, "*coefficient"]
    """The edges of the support. A lower edge that positivity already enforces is -inf."""
    shape: tuple[int, ...] = static()

    def log_prob(self, value: Array) -> Array:
        pieces = [value] if len(self.distributions) == 1 else list(value)
        total = sum(d.log_prob(x).sum() for d, x in zip(self.distributions, pieces, strict=True))
        return jnp.where(((self.low < value) & (value < self.high)).all(), total, -jnp.inf)

    def barrier(self, value: Array) -> Array:
        """With it, a posterior piled against an edge has a mode, and the right curvature there."""
        total = jnp.zeros(())
        for edge in (self.low, self.high):
            finite = jnp.isfinite(edge)
            edge = jnp.where(finite, edge, 0)
            room = jnp.abs(value - edge) / (jnp.abs(value) + jnp.abs(edge))
            total += jnp.log(jnp.where(finite, room, 1)).sum()
        return total

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray | None:
        if not hasattr(self.distributions[0], "sample"):
            return None
        shape = self.shape if len(self.distributions) == 1 else ()
        columns = []
        with isolated():
            for one in self.distributions:
                key = jax.random.key(rng.integers(2**31))
                extra = shape[: len(shape) - len(one.shape())]
                try:
                    drawn = np.asarray(one.sample(key, (count, *extra)), dtype=float)
                except NotImplementedError:
                    return None
                columns.append(np.broadcast_to(drawn, (count, *shape)))
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=-1)


@pytree
class _UniformBelcher:
    """Uniform partial autocorrelations, mapped to alpha by the Belcher transform with kappa = 1."""

    def log_prob(self, alpha: Array) -> Array:
        return jnp.linalg.slogdet(jax.jacfwd(belcher_partial_autocorrelations)(alpha))[1]


PAPER_MOST_Q = 1


def _paper(space: Space) -> dict[str, Given]:
    from numpyro import distributions

    p, q = space["alpha"].size, space["beta"].size
    if q > PAPER_MOST_Q:
        raise InputError(
            f"The paper's prior covers q <= 1 only, but q = {q}. Use the default prior."
        )
    # The paper's U(-1, 1) is folded: beta_1 and -beta_1 have the same spectrum.
    stated = {"sigma2": distributions.LogNormal(0.0, 1.0)}
    stated |= {"beta": distributions.Uniform(0.0, 1.0)} if q else {}
    return parse(stated, space) | {"alpha": Given((_UniformBelcher(),), -np.inf, np.inf, (p,))}


def _edges(distribution: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return [np.broadcast_to(np.asarray(bound, dtype=float), shape) for bound in bounds]


def _given(name: str, stated: Any, shape: tuple[int, ...], positive: bool) -> Given:
    from numpyro.distributions import Distribution

    several = isinstance(stated, list | tuple)
    distributions = tuple(stated) if several else (stated,)
    if several and shape != (len(distributions),):
        raise InputError(
            f"The prior lists {len(stated)} distributions for {name}, of shape {shape}."
        )
    each = () if len(distributions) > 1 else shape
    for one in distributions:
        if not isinstance(one, Distribution) or one.is_discrete:
            raise InputError(f"The prior for {name} must be a continuous numpyro distribution.")
        if one.shape() not in ((), each):
            raise InputError(f"The prior for {name} has shape {one.shape()}, but needs {each}.")
    low, high = (
        np.reshape(side, shape)
        for side in zip(*(_edges(d, each) for d in distributions), strict=True)
    )
    if positive:
        if (high <= 0).any():
            raise InputError(
                f"The prior for {name} allows no positive value, and {name} is positive."
            )
        low = np.where(low > 0, low, -np.inf)
    return Given(distributions, low, high, shape)


def parse(prior: Any, space: Space) -> dict[str, Given]:
    if isinstance(prior, str) and prior in ("default", "paper"):
        return _paper(space) if prior == "paper" else {}
    if not isinstance(prior, Mapping):
        raise InputError(
            f'prior must be "default", "paper" or a dict of numpyro distributions, not {prior!r}.'
        )
    shapes = {block.name: block.shape for block in space.blocks if block.size}
    for name in prior:
        if name not in shapes:
            raise InputError(
                f"The prior names {name!r}, but this model's parameters are {', '.join(shapes)}. "
                "Give alpha or beta one distribution, or a list with one for each coefficient."
            )
    return {
        name: _given(name, stated, shapes[name], space[name].positive)
        for name, stated in prior.items()
    }
