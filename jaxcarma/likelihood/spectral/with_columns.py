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
from jaxcarma.likelihood.filtering.kalman_step import dot
from jaxcarma.likelihood.regression import Prior, Products, Regression
from jaxcarma.likelihood.spectral import circulant, quadrature
from jaxcarma.likelihood.spectral.circulant import Exact
from jaxcarma.likelihood.spectral.fourier import Fourier, transform
from jaxcarma.process.full_model import Model, process_alone
from jaxcarma.process.model import CARMA, on_device
from jaxcarma.runtime.arrays import AnyArray, pad
from jaxcarma.runtime.pytree import pytree


def _product(left: Array, right: Array) -> Array:
    """Over a short axis, where a library's product costs more to call than to run."""
    return dot(left.T[..., None], right)


@pytree
class ExactRegression:
    """The process has mean zero. The series is the last column.

    Each column is a jump times the leak of a nearby model, plus a remainder. Only that leak is
    large enough to need Gram-Schmidt, so a model costs two products with fixed matrices.
    """

    nodes: Exact
    """Only its frequencies are read."""
    leak: Float[AnyArray, "2 p node"]
    jumps: Float[AnyArray, "column p"]
    remainder: Float[AnyArray, "part column"]
    """On the nodes: the real parts, and then the imaginary ones."""
    cross: Float[AnyArray, "node pair"]
    """The remainders' cross-periodograms: the lower triangle, row by row."""
    prior: Prior

    def products(self, model: Model | CARMA) -> Products:
        process = on_device(process_alone(model))
        found = circulant.without_leak(self.nodes, process, jax.lax.complex(*self.leak))
        p, rows = process.order[0], np.arange(len(self.jumps))
        weighted = jnp.vstack([found.leak, found.columns]) * found.weight
        sums = jnp.vstack([weighted[:, :-p], found.to_start]) @ self.remainder
        start = sums[-p:]
        along, left = jnp.split(sums[:-p] + _product(weighted[:, -p:], start), 2)
        left += _product((weighted[p:, None] * found.columns).sum(axis=-1), self.jumps.T) / 2
        high, low = np.maximum.outer(rows, rows), np.minimum.outer(rows, rows)
        matrix = (found.precision @ self.cross)[high * (high + 1) // 2 + low]
        first = jnp.vstack([start * found.weight[-p:, None], -along, left, self.jumps.T])
        matrix += _product(first.T, jnp.vstack([start, along, self.jumps.T, left]))
        return Products(found.log_determinant, matrix)

    def __call__(self, model: Model | CARMA) -> Array:
        return regression.integrated(self.products(model), self.prior)

    @property
    def count(self) -> AnyArray:
        return self.nodes.count

    @property
    def cost(self) -> int:
        return self.nodes.cost * (1 + len(self.prior.matrix) ** 2 // 256)


def on_every_frequency(y: Any, columns: Float[AnyArray, "time column"], model: CARMA) -> Products:
    """All three may be traced."""
    fourier = transform(y, 1.0)
    J = jnp.fft.rfft(jnp.column_stack([columns, y]).T, norm="ortho")
    J = J[:, np.r_[0, -1, 1 : fourier.count + 1]]
    found = circulant.without_leak(circulant.every_frequency(fourier), on_device(model), J)
    return Products(found.log_determinant, (found.columns * found.weight) @ found.columns.T)


def on_nodes(
    fourier: Fourier, fitted: Regression, rule: quadrature.Rule, near: CARMA, size: int = 0
) -> ExactRegression:
    def transforms(k: np.ndarray) -> np.ndarray:
        series = fourier.coefficients[k] + (k == 0) * math.sqrt(fourier.n) * fourier.centre
        return np.vstack([fitted.basis.spectra[:, k], series])

    def remainder(k: np.ndarray) -> np.ndarray:
        return transforms(k) - jumps @ leak(k)

    leak, jumps = circulant.fitted_leak(fourier, rule, near, transforms)
    k, ends = rule.nodes, np.array([0, fourier.n // 2])
    nodes = circulant.assemble(fourier, k, rule.counts, 0j * k, 0 * k, size)
    # At frequency zero the leak's pole may be close, so nothing is taken out at the two ends.
    J, (sums, products) = transforms(ends).T, rule.fold_products(remainder)
    products = np.concatenate(
        [(J[:, None] * J.conj()[..., None]).real * nodes.count[:2, None, None], 2 * products]
    )
    J = np.vstack([J, sums / rule.counts[:, None]])
    room, basis = len(nodes.count), np.pad(leak(k), [(0, 0), (2, 0)])

    def widened(x: np.ndarray) -> np.ndarray:
        """The padding goes between the columns and the series."""
        return np.insert(x, [-1] * (fitted.basis.width - x.shape[-1]), 0, axis=-1)

    products = widened(widened(products).swapaxes(1, 2))
    return ExactRegression(
        nodes,
        pad(np.stack([basis.real, basis.imag]), room),
        widened(jumps.T).T,
        np.vstack([pad(widened(part), room, axis=0) for part in (J.real, J.imag)]),
        pad(products[:, *np.tril_indices(fitted.basis.width)], room, axis=0),
        fitted.prior,
    )
