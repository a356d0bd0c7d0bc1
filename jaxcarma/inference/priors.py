"""Priors, and the parameter space that joins one to the coordinates."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.inference import given_priors
from jaxcarma.inference.coordinates import Coordinates, log_routh
from jaxcarma.inference.given_priors import Given
from jaxcarma.inference.problem import Problem, Units
from jaxcarma.process.model import CARMA
from jaxcarma.process.polynomials import namespace, routh_log_jacobian
from jaxcarma.runtime.pytree import pytree

EDGE_SLOPE = 2.0
LOG_VARIANCE_SD = 3.0
MEAN_SD = 10.0
LOG_NOISE_RANGE = (math.log(1e-12), 0.0)
_FARTHEST = 25.0
"""Without a prior, the logs of rates are kept within this, short of overflow."""


class Space(Protocol):
    """What a search or a chain needs to know of the parameters."""

    def model(self, position: Any) -> Any:
        """What the likelihood takes."""

    def log_prior(self, position: Array) -> Array:
        """The prior's log-density in these coordinates, up to a constant."""

    def barrier(self, position: Array) -> Array:
        """Added to the log-posterior during the search, to keep it off the prior's hard edges."""

    def without_prior(self) -> Space:
        """The same shapes, so the same compiled code, with a flat prior and no barrier."""


def log_plateau(x: Any, low: Any, high: Any) -> Any:
    """A uniform density with logistic shoulders: the sum of a uniform and a logistic variable."""
    xp = namespace(x, low, high)
    shoulders = xp.logaddexp(0, EDGE_SLOPE * (low - x)) + xp.logaddexp(0, EDGE_SLOPE * (x - high))
    return xp.log(-xp.expm1(EDGE_SLOPE * (low - high)) / (high - low)) - shoulders


def log_rate_range(span: float, resolution: float = 1.0) -> tuple[float, float]:
    """From one radian over the whole series to the Nyquist frequency."""
    return -math.log(span), math.log(math.pi / min(resolution, 1.0))


@pytree
class CarmaSpace:
    coordinates: Coordinates
    units: Units
    slowest: Any
    fastest: Any
    given: dict[str, Given]
    """The user's priors, in the user's units. Any other parameter has the default."""
    weight: Any
    """One; or zero, to maximise the likelihood alone with the same compiled code."""

    def model(self, position: Any) -> CARMA:
        return self.coordinates.model(position)

    def with_mean(self) -> CarmaSpace:
        return dataclasses.replace(
            self, coordinates=dataclasses.replace(self.coordinates, mean=True)
        )

    def without_prior(self) -> CarmaSpace:
        return dataclasses.replace(self, weight=0.0)

    def unconstrained(self) -> CarmaSpace:
        """Without the user's priors, whose support a first guess may well be outside."""
        return dataclasses.replace(self, given={})

    def log_prior(self, position: Array) -> Array:
        where, model = self.coordinates, self.model(position)
        rates, times = position[: where.p], position[where.p : where.level]
        # For each parameter: the default's log-density, and log |d parameter / d coordinates|.
        parts = {
            "alpha": (
                log_plateau(rates, self.slowest, self.fastest).sum(),
                routh_log_jacobian(log_routh(rates)),
            ),
            "beta": (
                log_plateau(-times, self.slowest, self.fastest).sum(),
                routh_log_jacobian(log_routh(times)),
            ),
            "sigma2": (
                -((jnp.log(model.variance) / LOG_VARIANCE_SD) ** 2) / 2,
                jnp.log(model.sigma2),
            ),
        }
        if where.noise:
            log_noise = position[where.level + 1]
            parts["noise"] = (log_plateau(log_noise, *LOG_NOISE_RANGE), log_noise)
        if where.mean:
            stretch = jnp.log(where.mean_scale(model))
            parts["mean"] = (stretch - (model.mean / MEAN_SD) ** 2 / 2, stretch)
        theirs = self.units.to_user(model)
        total = sum(
            self.given[name].log_prob(getattr(theirs, name)) + jacobian
            if name in self.given
            else own
            for name, (own, jacobian) in parts.items()
        )
        excess = jax.nn.relu(jnp.abs(position[: where.level + 1 + where.noise]) - self._farthest())
        return jnp.where(self.weight > 0, total, 0) - (excess**2).sum()

    def _farthest(self) -> np.ndarray:
        where = self.coordinates
        return np.array([_FARTHEST] * where.level + [8 * _FARTHEST] * (1 + where.noise))

    def barrier(self, position: Array) -> Array:
        theirs = self.units.to_user(self.model(position))
        walls = [given.barrier(getattr(theirs, name)) for name, given in self._fitted().items()]
        return jnp.where(self.weight > 0, sum(walls, jnp.zeros(())), 0)

    def _fitted(self) -> dict[str, Given]:
        return {k: v for k, v in self.given.items() if k != "mean" or self.coordinates.mean}

    def into_support(
        self, positions: np.ndarray, rng: np.random.Generator, names: Iterable[str] | None = None
    ) -> np.ndarray:
        """The same positions, with draws from the user's priors in place of those parameters."""
        drawn = {k: self.given[k].sample(rng, len(positions)) for k in names or self._fitted()}
        theirs = self.units.to_user(self.model(positions))
        leaves = [drawn.get(f.name) for f in dataclasses.fields(CARMA)]
        mixed = [
            old if new is None else new
            for old, new in zip(jax.tree.leaves(theirs), leaves, strict=True)
        ]
        return self.coordinates.position(self.units.to_standard(CARMA.tree_unflatten(None, mixed)))


def carma_space(
    problem: Problem, order: tuple[int, int], noise: bool, prior: str | Mapping[str, Any] | None
) -> CarmaSpace:
    """``prior=None`` leaves the likelihood alone. The mean is not among the coordinates."""
    return CarmaSpace(
        Coordinates(*order, noise, False, float(problem.n), problem.span),
        problem.units,
        *log_rate_range(problem.span, problem.resolution),
        given={} if prior is None else given_priors.parse(prior, order, noise),
        weight=float(prior is not None),
    )
