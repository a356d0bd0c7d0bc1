"""The Kalman filter's likelihood, with a regression's coefficients integrated out."""

from __future__ import annotations

import dataclasses

import jax
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood import regression
from jaxcarma.likelihood.filtering.deviance import products_of
from jaxcarma.likelihood.filtering.kalman_filter import Kalman, system_of
from jaxcarma.likelihood.regression import Prior, Products
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree


@pytree
class KalmanRegression:
    """Each column is filtered as the series is, with the same gains."""

    data: Kalman
    columns: Float[AnyArray, "time column"]
    prior: Prior

    def products(self, model: Model | CARMA) -> Products:
        data, process = self.data.seen_by(model)
        series = data.in_lanes()._replace(columns=self.columns[None])
        found = products_of(system_of(process), series, data.options)
        return jax.tree.map(lambda x: x[0, 0], found)

    def __call__(self, model: Model | CARMA) -> Array:
        return regression.integrated(self.products(model), self.prior)

    def first(self, count: int) -> KalmanRegression:
        return dataclasses.replace(self, data=self.data.first(count))

    @property
    def cost(self) -> int:
        return self.data.cost * (1 + self.columns.shape[1] ** 2 // 64)
