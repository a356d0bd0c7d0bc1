"""The log-density of a series under a driver that is not Brownian, or a moving volatility."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError
from jaxcarma.likelihood.filtering.kalman_filter import checked_errors, checked_gaps
from jaxcarma.likelihood.inputs import impossible_if_nan, vector
from jaxcarma.likelihood.mixture import lanes, rules
from jaxcarma.likelihood.mixture.lanes import Rows, Span, Windows
from jaxcarma.likelihood.mixture.nodes import lanes_of
from jaxcarma.process import drivers
from jaxcarma.process.fitted_drivers import parameters_of
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import CARMA, is_traced, on_device
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.programs import Effort
from jaxcarma.runtime.pytree import pytree, static

_COST_OF_AN_UPDATE = 8
_SHORTEST_BLOCK = 128


@pytree
class GaussianSum:
    """The filter runs over blocks of the series side by side, each from ``overlap`` rows before
    its start. It forgets where it started, so their terms very nearly add up to the whole."""

    rows: Rows
    length: Int[AnyArray, ""]
    overlap: Int[AnyArray, ""]
    longest: int = static()
    """The most that the two can add up to."""
    blocks: int = static(default=1)
    refinement: int = static(default=0)
    work: int = static(default=1)
    """Kalman updates for each value, as far as that is known."""

    effort = Effort.VECTORISED

    def __call__(self, model: Any, driver: Any = None, volatility: Any = None) -> Array:
        backend.require_float64()
        if not isinstance(model, Model):
            return checked_density(self, Model(on_device(model), law_of(driver, volatility)))
        firsts = None if self.blocks == 1 else self.length * jnp.arange(self.blocks)
        return impossible_if_nan(self.of_blocks(model, firsts).sum())

    def of_blocks(self, model: Model, firsts: Any) -> Float[Array, " block"]:
        """``firsts`` are the blocks' first rows; or None for the one that starts at row zero."""
        count = 1 if firsts is None else len(firsts)
        return self.in_lanes(jax.tree.map(lambda x: jnp.repeat(x[None], count, 0), model), firsts)

    def in_lanes(self, models: Model, firsts: Any, each_term: bool = False) -> Array:
        """For a batch of models, each with its own block."""
        coefficients, overlap = models.others.get("coefficients"), self.overlap
        overlap = 0 if firsts is None else overlap
        windows = Windows(
            lanes_of(models),
            None if coefficients is None else coefficients.T,
            None if firsts is None else firsts - overlap,
        )
        rule = rules.rule_for(models, self.refinement)
        options = lanes.Options(rule, self.longest, backend.tuning().parallel, each_term)
        return lanes.log_densities(
            windows, self.rows, Span(overlap, overlap + self.length), options
        )

    @property
    def cost(self) -> int:
        return _COST_OF_AN_UPDATE * self.work * self.longest * self.blocks


def _is_possible(model: Model) -> Array:
    inside = (model.process.sigma2 > 0) & (model.process.noise >= 0)
    for name, x in model.others.items():
        low, high = drivers.range_of(name.partition("_")[2])
        inside &= (low <= x) & (x <= high)
    return inside


@jax.jit
def checked_density(likelihood: GaussianSum, model: Model) -> Array:
    return jnp.where(_is_possible(model), likelihood(model), -jnp.inf)


def law_of(driver: Any, volatility: Any) -> dict[str, Any]:
    """A user's driver and volatility, as a fit names their parameters."""
    law = parameters_of(drivers.Brownian() if driver is None else driver)
    if volatility is not None:
        if not isinstance(volatility, tuple | list) or len(volatility) != 2:
            raise InputError(
                f"volatility must be a pair (share, memory), but it is {volatility!r}."
            )
        law["volatility_share"] = drivers.keep_between("Its share", volatility[0], 0, 1)
        law["volatility_memory"] = drivers.keep_between("Its memory", volatility[1], 0)
    return {name: jnp.asarray(x, dtype=float) for name, x in law.items()}


@pytree
class BlockTerms:
    """For the difference estimator. A group is a block's first row."""

    likelihood: GaussianSum
    model_of: Callable[[Any], Model]

    @property
    def length(self) -> int:
        return self.likelihood.length

    @property
    def overlap(self) -> int:
        return self.likelihood.overlap

    @property
    def cost(self) -> int:
        return self.likelihood.cost

    def __call__(self, position: Any) -> Callable[[Array], Array]:
        return lambda firsts: self.likelihood.of_blocks(self.model_of(position), firsts)


def gaps_since_seen(y: Any, gaps: Any) -> Any:
    """For each row, the time since the last value that is not a hole."""
    xp = namespace(y, gaps)
    times = xp.cumsum(xp.broadcast_to(gaps, y.shape))
    seen = xp.where(xp.isnan(y), 0, times)
    last = np.maximum.accumulate(seen) if xp is np else lax.cummax(seen)
    return gaps + xp.append(0.0, (times - last)[:-1])


def rows_of_series(y: Any, gaps: Any, yerr: Any, columns: Any = None) -> Rows:
    """A hole becomes part of the next gap. If the values are known, it is dropped."""
    rows = Rows(y, None if yerr is None else yerr**2, gaps, columns)
    if not is_traced(y) and np.isnan(y).all() == np.isnan(y).any():
        return rows
    rows = rows._replace(gaps=gaps_since_seen(y, gaps))
    return rows if is_traced(y) else jax.tree.map(lambda x: x[~np.isnan(y)], rows)


def whole(rows: Rows, refinement: int = 0) -> GaussianSum:
    return GaussianSum(rows, len(rows.values), 0, len(rows.values), refinement=refinement)


def in_blocks(likelihood: GaussianSum, overlap: int) -> GaussianSum:
    """As many as suit the device."""
    n = int(likelihood.length)
    blocks = n // max(2 * overlap, _SHORTEST_BLOCK)
    blocks = blocks if backend.tuning().parallel else min(blocks, lanes.CPU_LANES)
    if blocks < 2:
        return likelihood
    length = math.ceil(n / blocks)
    return dataclasses.replace(
        likelihood, length=length, overlap=overlap, longest=length + overlap, blocks=blocks
    )


def gaussian_sum(
    y: Any,
    delta: float | None = None,
    *,
    times: Any = None,
    yerr: Any = None,
    refinement: int = 0,
    overlap: int | None = None,
) -> Callable[[CARMA, Any], Array]:
    """The log-density as a function of ``(model, driver)``, by a Gaussian-sum filter.

    The driver is a `drivers.NormalInverseGaussian` or a `drivers.BrownianWithJumps`, and may hold
    traced values. A third argument, ``volatility=(share, memory)``, lets its scale move. The data
    are as in `kalman`.

    The filter is an approximation, which `fit` checks and this function does not: compare a higher
    ``refinement``. With ``overlap`` it runs over blocks side by side, which is several times
    faster for one model. Each block starts that many values early, which must exceed the filter's
    memory: compare a longer one.
    """
    backend.require_float64()
    y = vector("y", y)
    gaps = checked_gaps(len(y), delta, times, yerr is not None)
    rows = rows_of_series(y, gaps, checked_errors(y, yerr))
    found = whole(rows, whole_number("refinement", refinement, 0))
    return found if overlap is None else in_blocks(found, whole_number("overlap", overlap, 0))
