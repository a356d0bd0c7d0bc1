"""The regression of a `CARMADistribution`, whose coefficients are integrated out."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.checks import whole_number
from jaxcarma.data import Series, seasons
from jaxcarma.data.containers import is_pandas
from jaxcarma.data.regressors import encode
from jaxcarma.data.terms import MAX_DEGREE, terms_of
from jaxcarma.errors import InputError
from jaxcarma.likelihood.batches import real_array
from jaxcarma.likelihood.filtering import kalman_filter
from jaxcarma.likelihood.filtering.with_columns import KalmanRegression
from jaxcarma.likelihood.regression import Prior, Products
from jaxcarma.likelihood.spectral import with_columns
from jaxcarma.parameters.coefficient_priors import Normal
from jaxcarma.process.model import CARMA, is_traced
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray

DEFAULT_WIDTH = 100.0
"""The sd of a column's effect, in the series' sds."""


def _in_time(delta: Any, n: int, times: Any, degree: Any, periods: Any) -> np.ndarray:
    if is_traced(delta, times) or np.ndim(delta) or np.ndim(times) > 1:
        raise InputError(
            "degree and seasons need one concrete delta or row of times. Otherwise make their "
            "columns yourself, and give them as regressors."
        )
    if times is None:
        series = Series(np.zeros(n), float(delta))
    else:
        times = np.asarray(times, dtype=float)
        series = Series(np.zeros(n), float(np.ptp(times) / n), times - times[0], start=times[0])
    if seasons.AUTO in (given := dict(seasons.parse(periods or ()))):
        raise InputError('seasons="auto" needs a fit. Run fit, and give the seasons that it took.')
    degree = whole_number("degree", degree or 0, 0, MAX_DEGREE)
    return terms_of(series, degree, given).own_columns(series)


def columns_of(
    delta: Any, n: int, times: Any, regressors: Any, degree: Any, periods: Any
) -> Float[AnyArray, "*batch time column"] | None:
    """The regressors, then the trend, then the seasons."""
    parts = []
    if is_pandas(regressors, "DataFrame", "Series") or isinstance(regressors, dict):
        encoded = encode(regressors, np.ones(n, bool))
        regressors = encoded and encoded.values
    if regressors is not None:
        array = real_array("regressors", regressors)
        parts.append(array[:, None] if array.ndim == 1 else array)
        if parts[0].shape[-2:-1] != (n,):
            raise InputError(f"regressors has shape {array.shape}, and needs ({n}, columns).")
    if degree or periods:
        timed = _in_time(delta, n, times, degree, periods)
        parts.append(
            np.broadcast_to(timed, (*(parts[0].shape[:-2] if parts else ()), *timed.shape))
        )
    return namespace(*parts).concatenate(parts, axis=-1) if parts else None


class Whitened(NamedTuple):
    """The coefficients are prior.mean + prior.axes u, and u is standard normal beforehand."""

    prior: Normal
    columns: Float[Array, "time column"]
    left: Float[Array, " time"]
    """The series less the prior's mean."""
    products: Products
    of_u: Prior

    def conditional(self) -> Normal:
        """Of u, given the series."""
        total = self.products.matrix + self.of_u.matrix
        axes = jnp.linalg.inv(jnp.linalg.cholesky(total[:-1, :-1])).T
        return Normal(axes @ (total[-1, :-1] @ axes), axes)


def whitened(
    model: CARMA,
    y: Array,
    gaps: Any,
    yerr: Any,
    columns: Array,
    prior: Normal | None,
    filtered: bool,
    sd: Array,
) -> Whitened:
    """``y`` is the series less the model's mean, and ``sd`` that of the series itself."""
    columns, count = jnp.where(jnp.isnan(y)[:, None], 0, columns), columns.shape[1]
    if prior is None:
        sizes = jnp.sqrt((columns**2).sum(axis=0) / (~jnp.isnan(y)).sum())
        prior = Normal(jnp.zeros(count), jnp.diag(lax.stop_gradient(DEFAULT_WIDTH * sd / sizes)))
    left, columns = y - columns @ prior.mean, columns @ prior.axes
    of_u = Prior(np.diag(np.arange(count + 1) < count).astype(float), 0.0)
    if filtered:
        data = kalman_filter.build(left, 1.0 if gaps is None else gaps, yerr)
        padded = jnp.pad(columns, [(0, data.values.size - len(y)), (0, 0)])
        products = KalmanRegression(data, padded, of_u).products(model)
    else:
        products = with_columns.on_every_frequency(left, columns, model)
    return Whitened(prior, columns, left, products, of_u)
