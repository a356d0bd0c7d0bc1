"""The values of several bands as a numpyro distribution."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxcarma.errors import InputError
from jaxcarma.likelihood.batches import common_shape, over_batch, real_array
from jaxcarma.likelihood.filtering import multiband
from jaxcarma.likelihood.inputs import vector
from jaxcarma.process import bands as models
from jaxcarma.process.bands import Bands
from jaxcarma.process.joint_state import gaussian_values, state_size
from jaxcarma.process.model import is_traced
from jaxcarma.process.paths import square_root
from jaxcarma.runtime import backend


def _own_axes(model: Bands) -> Bands:
    return jax.tree.map(lambda leaf: leaf.ndim - model.lag.ndim + 1, model)


def _on_device(tree: Any) -> Any:
    return jax.tree.map(jnp.asarray, tree)


@functools.partial(jax.jit, static_argnums=3)
def _sample(model: Bands, design: tuple, normals: Array, parallel: bool) -> Array:
    times, band, yerr = design

    def of_one(model: Bands, own: Array) -> Array:
        process = gaussian_values(model, times, band, own[1:], parallel)
        return model.mean[band] + process + square_root(model.noise[band] + yerr**2) * own[0]

    return over_batch(of_one, (model, normals), (_own_axes(model), 2))


class MultibandDistribution(Distribution):
    """The values of several bands, under a Gaussian `SharedCARMA` or `CorrelatedCARMA`.

    Args:
        model: The model, or a batch of them.
        times: Each value's time, in any order.
        bands: Each value's place on the model's band axis, counting from 0.
        yerr: Standard deviations of known measurement errors: one, or one for each value.
        trend: Added to the bands' means: one number, or one for each value.
    """

    support = constraints.real_vector
    pytree_data_fields = ("model", "_design", "_trend")

    def __init__(
        self,
        model: Bands,
        times: Any,
        bands: Any,
        *,
        yerr: Any = None,
        trend: Any = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        models.check_kind(model)
        times = multiband.checked_times(times)
        band = multiband.checked_bands(bands, len(times))
        models.check_band_count(model, 0 if is_traced(band) else int(band.max()) + 1)
        yerr = vector("yerr", 0.0 if yerr is None else yerr, len(times))
        if not is_traced(yerr) and (yerr < 0).any():
            raise InputError(f"yerr must be zero or more, but it is {np.nanmin(yerr):g}.")
        self.model, self._design = model, (times - times[0], band, yerr)
        self._trend = vector("trend", trend, len(times))
        super().__init__(model.lag.shape[:-1], (len(times),), validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws from the stationary distribution."""
        *batch, n = self.shape(tuple(sample_shape))
        normals = jax.random.normal(key, (*batch, state_size(self.model) + 1, n))
        return self._trend + _sample(self.model, self._design, normals, backend.tuning().parallel)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log-density of the values that are not NaN. It needs float64."""
        value, (times, band, yerr) = real_array("The values", value), self._design
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"The values have shape {value.shape}, but there are {len(times)} times."
            )
        common_shape(distribution=self.batch_shape, values=value.shape[:-1])
        if not is_traced(value, self._trend) and (np.isnan(self._trend) > np.isnan(value)).any():
            raise InputError("trend is NaN beside a value.")

        def of_one(model: Bands, y: Any) -> Array:
            return multiband.multiband(y - self._trend, times, band, yerr=yerr)(model)

        return over_batch(of_one, (self.model, value), (_own_axes(self.model), 1))

    @property
    def mean(self) -> Array:
        return _on_device(self.model.mean)[..., self._design[1]] + self._trend

    @property
    def variance(self) -> Array:
        each = _on_device(self.model.marginals.variance + self.model.noise)
        return each[..., self._design[1]] + self._design[2] ** 2
