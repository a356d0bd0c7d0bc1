"""The blocks that a model of several bands adds. Each band is in its own standard units."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxcarma.parameters.blocks import LOG_NOISE_RANGE, Coordinates, Positive, log_plateau
from jaxcarma.parameters.space import Named
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static


def _log_cosh(x: AnyArray) -> AnyArray:
    return namespace(x).logaddexp(x, -x) - math.log(2)


@pytree
class EachBand:
    """A block of one series, once for each band."""

    block: Any
    bands: int = static()

    def __getattr__(self, name: str) -> Any:
        if name in ("name", "positive", "is_variance", "limit", "slowest", "fastest"):
            return getattr(self.block, name)
        raise AttributeError(name)

    @property
    def size(self) -> int:
        return self.bands * self.block.size

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.bands, *self.block.shape)

    def _by_band(self, x: Coordinates) -> Coordinates:
        return x.reshape(*x.shape[:-1], self.bands, self.block.size)

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return self.block.constrain(self._by_band(x), values)

    def unconstrain(self, values: Named) -> Coordinates:
        x = self.block.unconstrain(values)
        return x.reshape(*x.shape[:-2], self.size)

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return self.block.log_jacobian(self._by_band(x), values).sum(axis=-1)

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return self.block.log_prior(self._by_band(x), values).sum(axis=-1)


@pytree
class BandNoise(Positive):
    """As for one series, but its prior ends where the noise is lost in the band's errors. Chains
    would cross a longer plateau only slowly."""

    lowest: Float[AnyArray, " band"]
    """The log of the variance at which it ends."""

    name, is_variance = "noise", True

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_plateau(x[..., 0], self.lowest, LOG_NOISE_RANGE[1])


@pytree
class _Relative(Positive):
    """A number for each band but the reference."""

    others: Float[AnyArray, "other band"]
    """The identity without the reference's row."""

    positive = False

    @property
    def size(self) -> int:
        return len(self.others)

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def of_others(self, value: Float[AnyArray, "*batch band"]) -> AnyArray:
        return (value[..., None, :] * self.others).sum(axis=-1)

    def of_all(self, value: Float[AnyArray, "*batch other"]) -> AnyArray:
        """Zero at the reference."""
        return (value[..., None] * self.others).sum(axis=-2)


@pytree
class Gain(_Relative):
    """Its prior is the standard Cauchy law. That is the law of a ratio of normal amplitudes, so it
    is the same whichever band is the reference. Its coordinate is asinh(gain)."""

    name, limit = "gain", 25.0

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return self.of_all(namespace(x).sinh(x)) + (1 - self.others.sum(axis=0))

    def unconstrain(self, values: Named) -> Coordinates:
        return np.arcsinh(self.of_others(values["gain"]))

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return _log_cosh(x).sum(axis=-1)

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return -(_log_cosh(x) + math.log(math.pi)).sum(axis=-1)


@pytree
class Lag(_Relative):
    """Its prior is uniform, and its coordinate runs from 0 to 1 over the range."""

    low: Float[AnyArray, ""]
    high: Float[AnyArray, ""]

    name, limit = "lag", math.inf

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return self.of_all(self.low + (self.high - self.low) * x)

    def unconstrain(self, values: Named) -> Coordinates:
        return (self.of_others(values["lag"]) - self.low) / (self.high - self.low)

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return 0.0

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return 0.0

    def walls(self, x: Coordinates) -> AnyArray:
        """They hold under any prior, and without one."""
        return jnp.where(((x >= 0) & (x <= 1)).all(axis=-1), 0.0, -jnp.inf)


@pytree
class Correlation(Positive):
    """Its prior is LKJ(1), which is uniform over correlation matrices. Its coordinates are the
    atanh of the partial correlations, each given the bands that rank before both of its own
    (Lewandowski, Kurowicka and Joe, 2009). Near one they are logs of what is left unexplained."""

    ranking: Float[AnyArray, "rank band"]
    """A permutation matrix. With the best measured band first, the posterior is the most normal."""

    name, positive, limit = "correlation", False, 9.0

    @property
    def size(self) -> int:
        return math.comb(len(self.ranking), 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.ranking.shape

    @property
    def pairs(self) -> tuple[np.ndarray, ...]:
        """Each coordinate's later and earlier rank."""
        return np.tril_indices(len(self.ranking), -1)

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        xp, count = namespace(x, self.ranking), len(self.ranking)
        places = np.full((count, count), self.size)
        places[self.pairs] = np.arange(self.size)
        square = xp.concatenate([x, xp.zeros((*x.shape[:-1], 1))], axis=-1)[..., places]
        before = (_log_cosh(square)[..., None, :] * np.tri(count, k=-1)).sum(axis=-1)
        factor = (xp.tanh(square) + np.eye(count)) * xp.exp(-before)
        factor = (self.ranking[:, :, None] * factor[..., None, :]).sum(axis=-3)
        matrix = (factor[..., None, :] * factor[..., None, :, :]).sum(axis=-1)
        return xp.where(np.eye(count, dtype=bool), 1.0, matrix)

    def unconstrain(self, values: Named) -> Coordinates:
        factor = np.linalg.cholesky(self.ranking @ values["correlation"] @ self.ranking.T)
        left = np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1]
        later, earlier = self.pairs
        return np.arctanh(factor[..., later, earlier] / np.sqrt(left[..., later, earlier]))

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return -((len(self.ranking) - self.pairs[1]) * _log_cosh(x)).sum(axis=-1)

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return self.log_jacobian(x, values)
