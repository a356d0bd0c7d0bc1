"""The filter's one-step prediction errors, for host code. Models are in standard units."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.filtering.kalman_filter import Kalman
from jaxcarma.likelihood.observations import Observations
from jaxcarma.process.full_model import Model
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.stepping import Each, Steps, rows_of


@Program
def program(data: Kalman, model: Model) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    data, process = data.seen_by(model)
    expected, y = data.history(process)[0], data.values.ravel()
    residual = (y - process.mean - expected.prediction) / jnp.sqrt(expected.variance)
    term = -(jnp.log(2 * np.pi * expected.variance) + residual**2) / 2
    return residual, jnp.where(jnp.isnan(y), 0, term)


def residuals(observations: Observations, model: Model) -> Steps[Float[np.ndarray, " time"]]:
    """In standard deviations; NaN at holes."""
    [(errors, _)] = yield Each(program, observations.kalman, [model])
    return errors[: len(observations.values)]


def log_densities(
    observations: Observations, models: Model
) -> Steps[list[Float[np.ndarray, " time"]]]:
    """For each model, of each value given the earlier ones; zero at holes. Their sum is the
    log-likelihood."""
    each = [rows_of(models, k) for k in range(len(models.process.sigma2))]
    results = yield Each(program, observations.kalman, each)
    return [terms[: len(observations.values)] for _, terms in results]
