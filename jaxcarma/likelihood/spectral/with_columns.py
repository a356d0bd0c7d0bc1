"""The exact likelihood, with a regression's coefficients integrated out.

The columns' cross-periodograms fold into the quadrature weights once, as the periodogram does.
"""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood import regression
from jaxcarma.likelihood.regression import Prior, Products, Regression
from jaxcarma.likelihood.spectral import circulant, quadrature
from jaxcarma.likelihood.spectral.circulant import Exact
from jaxcarma.likelihood.spectral.fourier import Fourier, transform
from jaxcarma.process.full_model import Model, process_alone
from jaxcarma.process.model import CARMA, on_device
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree


@pytree
class ExactRegression:
    """The process has mean zero. The series is the last column."""

    nodes: Exact
    """Only its frequencies are read."""
    coefficients: Float[AnyArray, "2 column node"]
    scatter: Float[AnyArray, "node column column"] | None
    """As in `Exact`."""
    prior: Prior

    def products(self, model: Model | CARMA) -> Products:
        J = jax.lax.complex(*self.coefficients)
        found = circulant.without_leak(self.nodes, on_device(process_alone(model)), J)
        matrix = (found.columns * found.weight) @ found.columns.T
        if self.scatter is not None:
            matrix += jnp.tensordot(found.precision, self.scatter, 1)
        return Products(found.log_determinant, matrix)

    def __call__(self, model: Model | CARMA) -> Array:
        return regression.integrated(self.products(model), self.prior)

    @property
    def count(self) -> AnyArray:
        return self.nodes.count

    @property
    def cost(self) -> int:
        return self.nodes.cost * (1 + len(self.prior.matrix) ** 2 // 64)


def every_frequency(
    y: Any, columns: Float[AnyArray, "time column"], prior: Prior
) -> ExactRegression:
    """Both may be traced."""
    fourier = transform(y, 1.0)
    J = jnp.fft.rfft(jnp.column_stack([columns, y]).T, norm="ortho")
    J = J[:, np.r_[0, -1, 1 : fourier.count + 1]]
    return ExactRegression(
        circulant.every_frequency(fourier), jnp.stack([J.real, J.imag]), None, prior
    )


def on_nodes(
    fourier: Fourier, fitted: Regression, rule: quadrature.Rule, near: CARMA, size: int = 0
) -> ExactRegression:
    def transforms(k: np.ndarray) -> np.ndarray:
        series = fourier.coefficients[k] + (k == 0) * math.sqrt(fourier.n) * fourier.centre
        return np.vstack([fitted.basis.spectra[:, k], series])

    k, count = rule.nodes, rule.counts[:, None]
    leak = circulant.fitted_leak(fourier, rule, near, transforms)
    mean, products = rule.fold_products(lambda k: transforms(k) - leak(k))
    scatter = products - (mean[:, :, None] * mean.conj()[:, None]).real / count[..., None]
    J = np.hstack([transforms(np.array([0, fourier.n // 2])), (mean / count).T + leak(k)])
    nodes = circulant.assemble(fourier, k, rule.counts, 0j * k, 0 * k, size)

    # The padding goes between the columns and the series.
    width, room = fitted.basis.width, len(nodes.count)
    places = np.append(np.arange(len(J) - 1), width - 1)
    coefficients, wide = np.zeros((2, width, room)), np.zeros((room, width, width))
    coefficients[:, places, : J.shape[1]] = J.real, J.imag
    wide[2 : J.shape[1], places[:, None], places] = 2 * scatter
    return ExactRegression(nodes, coefficients, wide, fitted.prior)
