"""A regression whose coefficients are integrated out. docs/seasons.md gives the formulas.

A Gaussian likelihood is bilinear in the data. So all that the coefficients need of a model is the
products of the columns and the series under its inverse covariance.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.likelihood.inputs import impossible_if_nan
from jaxcarma.runtime import pool
from jaxcarma.runtime.arrays import AnyArray, pad, padded_size

_PANEL = 12


class Products(NamedTuple):
    """For a covariance C, and columns Z of which the series is the last."""

    log_determinant: Float[AnyArray, "*batch"]
    """Of 2 pi C."""
    matrix: Float[AnyArray, "*batch column column"]
    """Z' C^-1 Z."""

    @property
    def deviance(self) -> AnyArray:
        """With every coefficient at zero."""
        return self.log_determinant + self.matrix[..., -1, -1]


class Prior(NamedTuple):
    """A normal prior for u, under which R u - r is standard normal."""

    matrix: Float[AnyArray, "column column"]
    """[R r]' [R r]."""
    log_scale: Float[AnyArray, ""]
    """log |det R|."""


def _pivots(matrix: Float[Array, "size size"]) -> Float[Array, " size"]:
    """The diagonal of L D L'. Rows are eliminated in panels, so that most of the work is a matrix
    product. A program with LAPACK's Cholesky could not be kept on disk."""

    def eliminate(k: Array, rows: Array) -> Array:
        later = jnp.arange(len(rows)) > k
        return rows - jnp.where(later, rows[k, : len(rows)] / rows[k, k], 0)[:, None] * rows[k]

    pivots = []
    while size := min(max(_PANEL, len(matrix) // 8), len(matrix)):
        rows = lax.fori_loop(0, size - 1, eliminate, matrix[:size])
        pivots.append(jnp.diag(rows))
        matrix = matrix[size:, size:] - (rows[:, size:].T / pivots[-1]) @ rows[:, size:]
    return jnp.concatenate(pivots)


def log_gain(products: Products, prior: Prior, profiled: AnyArray = 0.0) -> Array:
    """What integrating the coefficients out adds to the log-likelihood at u = 0. With ``profiled``
    at one, it is what maximising over them adds."""
    pivots = _pivots(products.matrix + (1 - profiled) * prior.matrix)
    volume = prior.log_scale - jnp.log(pivots[:-1]).sum() / 2
    return impossible_if_nan((products.matrix[-1, -1] - pivots[-1]) / 2 + (1 - profiled) * volume)


def integrated(products: Products, prior: Prior, profiled: AnyArray = 0.0) -> Array:
    return impossible_if_nan(log_gain(products, prior, profiled) - products.deviance / 2)


class Conditional(NamedTuple):
    """The coefficients' normal law, given a model and the series."""

    mean: Float[np.ndarray, "*batch coefficient"]
    axes: Float[np.ndarray, "*batch coefficient coefficient"]
    """The covariance is axes axes'."""


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """Uncorrelated columns with a mean square of one. The first is the constant."""

    columns: Float[np.ndarray, "column time"]
    """Zero at holes."""
    to_user: Float[np.ndarray, "coefficient column"]
    """From their coefficients in standard units to the user's, of which the mean is the first."""
    padded: bool = True

    @property
    def width(self) -> int:
        """With the series, and padded so that nearby numbers of columns share their programs."""
        needed = len(self.columns) + 1
        if not self.padded:
            return needed
        return needed + -needed % 4 if needed <= 32 else padded_size(needed, 32, fine=True)

    @functools.cached_property
    def spectra(self) -> np.ndarray:
        """(column, frequency), as in `Fourier`."""
        transform = functools.partial(np.fft.rfft, norm="ortho")
        return np.array(pool.spread(transform, list(self.columns)))


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """A first estimate has been taken out of the series, and u is what it leaves."""

    basis: Basis
    removed: Float[np.ndarray, " coefficient"]
    """That estimate, in the user's units."""
    prior_rows: Float[np.ndarray, "column column"]
    prior_values: Float[np.ndarray, " column"]
    """R and r of the `Prior`."""

    @functools.cached_property
    def prior(self) -> Prior:
        """The padding's coefficients are standard normal, and change nothing."""
        count, room = len(self.removed), self.basis.width - 1
        rows = np.eye(room, room + 1)
        rows[:count, :count], rows[:, -1] = self.prior_rows, pad(self.prior_values, room)
        return Prior(rows.T @ rows, np.linalg.slogdet(self.prior_rows)[1])

    def less(self, u: np.ndarray) -> Regression:
        values = self.prior_values - self.prior_rows @ u
        return Regression(self.basis, self.in_user_units(u), self.prior_rows, values)

    def in_user_units(self, u: np.ndarray) -> np.ndarray:
        return self.removed + u @ self.basis.to_user.T

    def conditional(self, matrices: Float[np.ndarray, "*batch column column"]) -> Conditional:
        total, count = matrices + self.prior.matrix, len(self.removed)
        axes = np.linalg.inv(np.linalg.cholesky(total[..., :count, :count])).swapaxes(-1, -2)
        white = total[..., -1:, :count] @ axes
        return Conditional((axes * white).sum(axis=-1), axes)
