"""The Gaussian log-density of several bands, by the filter in lanes.

A band picks the observation row. A lag moves its band's times, which are then sorted again.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcarma.errors import InputError
from jaxcarma.likelihood import regression
from jaxcarma.likelihood.filtering import layout
from jaxcarma.likelihood.filtering.deviance import products_of
from jaxcarma.likelihood.filtering.kalman_filter import ROUGHEST, checked_errors
from jaxcarma.likelihood.inputs import impossible_if_nan, vector
from jaxcarma.likelihood.regression import Prior, Products
from jaxcarma.process.bands import Bands, check_band_count, check_one
from jaxcarma.process.joint_state import joint_state
from jaxcarma.process.model import is_traced
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.programs import Effort
from jaxcarma.runtime.pytree import pytree, static


def _sorting(times: Array, used: Array) -> Int[Array, " time"]:
    """Unused rows go last. Each time shares one integer with its index, because XLA sorts a
    single array several times as fast as two."""
    bits, earliest = max(len(times) - 1, 1).bit_length(), times.min()
    shares = (times - earliest) / jnp.maximum(times.max() - earliest, 1e-300)
    ticks = (jnp.where(used, jnp.nan_to_num(shares), 1.5) * 2.0 ** (62 - bits)).astype(jnp.int64)
    return lax.sort(ticks << bits | jnp.arange(len(times)), is_stable=False) & (2**bits - 1)


def system_of(model: Bands) -> layout.System:
    rates, rows, stationary = joint_state(model)
    system = layout.System(rates, rows, model.noise, model.mean, stationary=stationary)
    return jax.tree.map(lambda x: x[None, None], system)


@pytree
class Multiband:
    times: Float[AnyArray, " time"]
    values: Float[AnyArray, " time"]
    error_variance: Float[AnyArray, " time"]
    band: Int[AnyArray, " time"]
    columns: Float[AnyArray, "time column"] | None = None
    counted: Float[AnyArray, " time"] | None = None
    """Zero at the values that only warm the filter up."""
    count: Int[AnyArray, ""] | None = None
    """Any later rows are padding, which costs next to no time."""
    lagged: bool = static(default=True)
    """If not, the times are in order, and the model's lags are not read."""
    bands: int = static(default=0)
    """The fewest that a model must have."""
    options: layout.Options = static(default=layout.Options(False, ROUGHEST))

    effort = Effort.VECTORISED

    def __call__(self, model: Bands) -> Array:
        backend.require_float64()
        check_one(model)
        check_band_count(model, self.bands)
        return _log_density(self, jax.tree.map(lambda x: jnp.asarray(x, dtype=float), model))

    def take(self, rows: Array) -> Multiband:
        def of_rows(x: Array) -> Array:
            return jnp.asarray(x).at[rows].get(mode="promise_in_bounds") if jnp.ndim(x) else x

        return jax.tree.map(of_rows, self)

    def in_order(self, lag: Float[Array, " band"]) -> tuple[Multiband, Array | None]:
        """On the reference's clock; and the rows that were taken, if there are lags."""
        if not self.lagged:
            return self, None
        times = self.times - sum(jnp.where(self.band == b, x, 0) for b, x in enumerate(lag))
        used = jnp.arange(len(times)) < (len(times) if self.count is None else self.count)
        rows = _sorting(lax.stop_gradient(times), used)
        return dataclasses.replace(self, times=times, lagged=False).take(rows), rows

    def in_lanes(self) -> layout.Data:
        gaps = jnp.diff(self.times, prepend=self.times[:1])
        data = layout.Data(
            self.values,
            self.error_variance,
            jnp.where(gaps < 0, 0, gaps),
            self.band,
            self.count,
            columns=self.columns,
            counted=self.counted,
        )
        return jax.tree.map(lambda x: jnp.asarray(x)[None], data)

    def products(self, model: Bands) -> Products:
        data = self.in_order(model.lag)[0].in_lanes()
        return jax.tree.map(lambda x: x[0, 0], products_of(system_of(model), data, self.options))

    @property
    def cost(self) -> int:
        return 30 * len(self.values) * max(self.bands, 2)


@jax.jit
def _log_density(data: Multiband, model: Bands) -> Array:
    known = ((data.band >= 0) & (data.band < len(model.lag))).all()
    value = -data.products(model).deviance / 2 + 0 * (model.mean + model.lag).sum()
    return impossible_if_nan(jnp.where(known, value, jnp.nan), model.noise)


@pytree
class MultibandRegression:
    """With the bands' means, and any other coefficients, integrated out."""

    series: Multiband
    prior: Prior
    profiled: Float[AnyArray, ""] = 0.0
    """One, to put the coefficients at their maximum instead."""

    effort = Effort.VECTORISED

    def products(self, model: Bands) -> Products:
        return self.series.products(model)

    def __call__(self, model: Bands) -> Array:
        return regression.integrated(self.products(model), self.prior, self.profiled)

    def held_at(self, model: Bands) -> MultibandRegression:
        """For models with these lags, which then share one sorting."""
        return dataclasses.replace(self, series=self.series.in_order(model.lag)[0])

    @property
    def cost(self) -> int:
        return self.series.cost * (1 + len(self.prior.matrix) ** 2 // 64)


def checked_bands(bands: Any, count: int) -> Any:
    """Each value's place on a model's band axis."""
    index = jnp.asarray(bands) if is_traced(bands) else np.asarray(bands)
    if index.shape != (count,):
        raise InputError(f"bands has shape {index.shape}, but there are {count} values.")
    if index.dtype.kind not in "iu" or not (is_traced(index) or index.min() >= 0):
        raise InputError(
            "Here bands holds each value's place on the model's band axis: whole numbers from 0."
        )
    return index


def checked_times(times: Any, count: int | None = None) -> Any:
    times = vector("times", times, count)
    if not is_traced(times) and np.isnan(times).any():
        raise InputError(f"times is NaN at position {np.isnan(times).argmax()}.")
    return times


def multiband(y: Any, times: Any, bands: Any, *, yerr: Any = None) -> Multiband:
    """The Gaussian log-density of several bands, for a `SharedCARMA` or a `CorrelatedCARMA`.

    ``bands`` holds each value's place on the model's band axis, counting from 0. The times may be
    in any order, and may repeat. NaN in y is a missing value. It is differentiable in the lags.
    """
    backend.require_float64()
    y = vector("y", y)
    times, index = checked_times(times, len(y)), checked_bands(bands, len(y))
    return Multiband(
        times - times[0],
        y,
        checked_errors(y, 0.0 if yerr is None else yerr) ** 2,
        index,
        bands=0 if is_traced(index) else int(index.max()) + 1,
        options=layout.Options(backend.tuning().parallel, ROUGHEST),
    )
