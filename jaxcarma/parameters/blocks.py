"""The blocks of a CARMA model. In their coordinates every point is stationary and invertible.

Each block holds all there is to know of one parameter: its coordinates, its default prior, where a
search starts it, and its units. Parameters are in standard units. ``x`` is a block's own
coordinates, and ``values`` holds the parameters by name.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.parameters.space import Named
from jaxcarma.process import polynomials, state_space
from jaxcarma.process.full_model import Model, Units
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static

EDGE_SLOPE = 2.0
LOG_VARIANCE_SD = 3.0
MEAN_SD = 10.0
LOG_NOISE_RANGE = (math.log(1e-12), 0.0)

Coordinates = Float[AnyArray, "*batch size"]


def log_plateau(x: AnyArray, low: AnyArray, high: AnyArray) -> AnyArray:
    """A uniform density with logistic shoulders: the sum of a uniform and a logistic variable."""
    xp = namespace(x, low, high)
    shoulders = xp.logaddexp(0, EDGE_SLOPE * (low - x)) + xp.logaddexp(0, EDGE_SLOPE * (x - high))
    return xp.log(-xp.expm1(EDGE_SLOPE * (low - high)) / (high - low)) - shoulders


def _draw_plateau(key: Array, shape: tuple[int, ...], low: AnyArray, high: AnyArray) -> Array:
    flat, shoulder = jax.random.split(key)
    uniform = jax.random.uniform(flat, shape, minval=low, maxval=high)
    return uniform + jax.random.logistic(shoulder, shape) / EDGE_SLOPE


def log_normal(x: AnyArray, sd: float) -> AnyArray:
    """The log-density of a normal variable with mean zero."""
    return -((x / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))


def log_routh(log_rates: Coordinates) -> Coordinates:
    return log_rates * np.minimum(np.arange(1.0, log_rates.shape[-1] + 1), 2)


def polynomial(log_rates: Coordinates) -> Coordinates:
    return polynomials.from_routh(namespace(log_rates).exp(log_routh(log_rates)))


def log_rates(coefficients: Coordinates) -> Coordinates:
    return namespace(coefficients).log(state_space.couplings(coefficients))


class Positive:
    """A positive number, whose coordinate is its logarithm. Other blocks override what differs."""

    name: ClassVar[str]
    size: Any = 1
    shape: Any = ()
    positive = True
    in_periodogram = False
    """Whether the periodogram tells of it. If not, the search for basins leaves it out."""
    is_variance = False
    """Whether its coordinate rises by one when the series' variance is multiplied by e."""
    limit = 200.0
    """Its coordinates are kept within this even without a prior, short of overflow."""

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return namespace(x).exp(x[..., 0])

    def unconstrain(self, values: Named) -> Coordinates:
        return np.log(values[self.name])[..., None]

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        """log |d parameter / d x|, up to a constant. A user's prior on the parameter needs it."""
        return x[..., 0]

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        """The default prior's normalised log-density of ``x``."""
        raise NotImplementedError

    def start(self, rng: np.random.Generator, count: int) -> Coordinates:
        """Where a search starts. The roots have a search of their own."""
        return np.zeros((count, self.size))

    @staticmethod
    def unit(units: Units) -> AnyArray:
        """The factor from standard units to the user's, if it is not a part of the process."""
        return 1.0


class _Roots(Positive):
    """A stable polynomial, by the logs of its ladder's rates."""

    in_periodogram, limit = True, 25.0

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def unconstrain(self, values: Named) -> Coordinates:
        return log_rates(values[self.name])

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return polynomials.routh_log_jacobian(log_routh(x))


@pytree
class Alpha(_Roots):
    slowest: Float[AnyArray, ""]
    fastest: Float[AnyArray, ""]
    """The logs of the rates between which the prior is flat."""
    size: int = static(default=1)

    name = "alpha"

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return polynomial(x)

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_plateau(x, self.slowest, self.fastest).sum(axis=-1)

    def draw(self, key: Array, batch: tuple[int, ...], values: Named) -> Array:
        return _draw_plateau(key, (*batch, self.size), self.slowest, self.fastest)


@pytree
class Beta(_Roots):
    """Reversed, beta is monic, and its ladder's rates are times."""

    slowest: Float[AnyArray, ""]
    fastest: Float[AnyArray, ""]
    active: Float[AnyArray, " size"]
    """Ones; then zeros for coordinates that only pad a smaller q to a shared shape."""

    name = "beta"

    @property
    def size(self) -> int:
        return self.active.shape[-1]

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return polynomials.from_routh(namespace(x).exp(log_routh(x)) * self.active)

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return (log_plateau(-x, self.slowest, self.fastest) * self.active).sum(axis=-1)

    def draw(self, key: Array, batch: tuple[int, ...], values: Named) -> Array:
        return -_draw_plateau(key, (*batch, self.size), self.slowest, self.fastest)


def _gain(values: Named) -> AnyArray:
    return ((1 + values["alpha"].sum(axis=-1)) / (1 + values["beta"].sum(axis=-1))) ** 2


def _variance(values: Named) -> AnyArray:
    return Model.from_named(values).process.variance


@pytree
class Sigma2(Positive):
    """Its coordinate is the level, log(sigma2 beta(1)^2 / alpha(1)^2). That is a weighted average
    of log f over the sampled band, which the data fix whatever the roots are, so the posterior is
    nearly Gaussian."""

    name, in_periodogram, is_variance = "sigma2", True, True

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return namespace(x).exp(x[..., 0]) * _gain(values)

    def unconstrain(self, values: Named) -> Coordinates:
        return np.log(values["sigma2"] / _gain(values))[..., None]

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return jnp.log(values["sigma2"])

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_normal(jnp.log(_variance(values)), LOG_VARIANCE_SD)

    def draw(self, key: Array, batch: tuple[int, ...], values: Named) -> Array:
        at_level_zero = _variance({**values, "sigma2": _gain(values)})
        return (LOG_VARIANCE_SD * jax.random.normal(key, batch) - jnp.log(at_level_zero))[..., None]


@pytree
class Noise(Positive):
    name, in_periodogram, is_variance = "noise", True, True

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_plateau(x[..., 0], *LOG_NOISE_RANGE)

    def start(self, rng: np.random.Generator, count: int) -> Coordinates:
        return rng.uniform(-10, 1, (count, 1))

    def draw(self, key: Array, batch: tuple[int, ...], values: Named) -> Array:
        return _draw_plateau(key, (*batch, 1), *LOG_NOISE_RANGE)


@pytree
class Mean(Positive):
    """Its coordinate is in units of its own rough standard error. In its own units it would form
    a funnel with the slowest root."""

    n: Float[AnyArray, ""]
    span: Float[AnyArray, ""]

    name, positive, limit = "mean", False, math.inf

    def _standard_error(self, values: Named) -> AnyArray:
        averaged = self.span * values["alpha"][..., -1] ** 2 / values["sigma2"]
        return (1 / (1 / _variance(values) + averaged) + 1 / self.n) ** 0.5

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return x[..., 0] * self._standard_error(values)

    def unconstrain(self, values: Named) -> Coordinates:
        return np.asarray(values["mean"] / self._standard_error(values))[..., None]

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return jnp.log(self._standard_error(values))

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_normal(values["mean"], MEAN_SD) + self.log_jacobian(x, values)

    def draw(self, key: Array, batch: tuple[int, ...], values: Named) -> Array:
        return (MEAN_SD * jax.random.normal(key, batch) / self._standard_error(values))[..., None]


class _Rate(Positive):
    """A driver's rate, per unit time. Far above one it is as good as Brownian."""

    log_range: tuple[float, float]

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_plateau(x[..., 0], *self.log_range)

    @staticmethod
    def unit(units: Units) -> AnyArray:
        return 1 / units.delta


@pytree
class DriverShape(_Rate):
    name, limit, log_range = "driver_shape", 16.0, (math.log(1e-3), math.log(1e3))


@pytree
class DriverRate(_Rate):
    name, limit, log_range = "driver_rate", 16.0, (math.log(1e-4), math.log(3.0))


class _Uniform(Positive):
    """Between ``low`` and one, by the logit of its place there."""

    low, limit, positive = 0.0, 14.0, False

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return self.low + (1 - self.low) / (1 + namespace(x).exp(-x[..., 0]))

    def unconstrain(self, values: Named) -> Coordinates:
        return np.log((values[self.name] - self.low) / (1 - values[self.name]))[..., None]

    def log_jacobian(self, x: Coordinates, values: Named) -> AnyArray:
        return -x[..., 0] - 2 * jnp.logaddexp(0, -x[..., 0])

    log_prior = log_jacobian


@pytree
class DriverAsymmetry(_Uniform):
    name, low = "driver_asymmetry", -1.0


@pytree
class DriverShare(_Uniform):
    name = "driver_share"


@pytree
class VolatilityShare(_Uniform):
    name = "volatility_share"


@pytree
class VolatilityMemory(Positive):
    """Counted in values."""

    name, limit = "volatility_memory", 12.0

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return log_plateau(x[..., 0], 0.0, math.log(200.0))


_OF_THE_DATA = (Noise,)
_OF_A_LAW = DriverShape, DriverRate, DriverShare, DriverAsymmetry, VolatilityShare, VolatilityMemory
OPTIONAL: dict[str, type[Positive]] = {block.name: block for block in (*_OF_THE_DATA, *_OF_A_LAW)}
"""The blocks that a setting switches on."""


def _unit(name: str, units: Units) -> AnyArray:
    return OPTIONAL.get(name, Positive).unit(units)


def to_user(model: Model, units: Units) -> Model:
    others = {name: x * _unit(name, units) for name, x in model.others.items()}
    return Model(units.to_user(model.process), others)


def to_standard(model: Model, units: Units) -> Model:
    others = {name: x / _unit(name, units) for name, x in model.others.items()}
    return Model(units.to_standard(model.process), others)
