"""The exact Gaussian likelihood in the frequency domain. docs/exact.md derives it.

Given the jump X(N) - X(0) between the state's two ends, the Fourier coefficients are independent.
Integrating the jump out is a least-squares problem in p unknowns, whose sums over frequency are
smooth and so suit the quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.inputs import impossible_if_nan
from jaxcarma.likelihood.spectral import quadrature
from jaxcarma.likelihood.spectral.fourier import Fourier, transform
from jaxcarma.process import transfer
from jaxcarma.process.full_model import Model, process_alone
from jaxcarma.process.model import CARMA, Sampled, on_device, sample_model
from jaxcarma.process.polynomials import horner, namespace
from jaxcarma.process.state_space import multiply
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.backend import require_float64
from jaxcarma.runtime.pytree import pytree


@pytree
class Exact:
    """The data on nodes. The first node is frequency zero."""

    offset: Float[AnyArray, "2 node"]
    """Real and imaginary parts of s = e^(i omega delta) - 1."""
    count: Float[AnyArray, " node"]
    """How many of the N frequencies, of both signs, each node stands for."""
    coefficient: Float[AnyArray, "2 node"]
    """Real and imaginary parts of the Fourier coefficients' interpolating part."""
    scatter: Float[AnyArray, " node"]
    """The power that the interpolating part leaves out."""
    centre: Float[AnyArray, ""]
    n: float
    delta: float

    def __call__(self, model: Model | CARMA) -> Array:
        require_float64()
        return _log_density(self, on_device(process_alone(model)))

    @property
    def cost(self) -> int:
        return np.size(self.count)


class WithoutLeak(NamedTuple):
    log_determinant: Float[Array, ""]
    """Of 2 pi times the series' covariance."""
    columns: Float[Array, "column row"]
    weight: Float[Array, " row"]
    """The columns' weighted products are those under the inverse covariance, less the scatter's."""
    precision: Float[Array, " node"]
    """Of a Fourier coefficient."""
    leak: Float[Array, "p row"]
    """What was projected out, as orthonormal columns."""
    to_start: Float[Array, "p part"]
    """From a column's real and imaginary parts on the nodes to its last p rows."""


@jax.jit
def _log_density(data: Exact, model: CARMA) -> Array:
    level = (np.arange(data.cost) == 0) * jnp.sqrt(data.n) * (model.mean - data.centre)
    J = jax.lax.complex(data.coefficient[0] - level, data.coefficient[1])
    found = without_leak(data, model, J[None])
    squares = (found.columns[0] ** 2 * found.weight).sum() + (data.scatter * found.precision).sum()
    return impossible_if_nan(-(found.log_determinant + squares) / 2, model.noise)


def without_leak(data: Exact, model: CARMA, J: Array) -> WithoutLeak:
    """``J`` has the Fourier coefficients of one or more columns, on the data's nodes."""
    sampled = sample_model(model, data.delta, data.n)
    p, root_n = len(sampled.observation), jnp.sqrt(data.n)
    s = jax.lax.complex(*data.offset)
    u = -2 * data.offset[0]
    numerator = horner(sampled.spectrum.numerator, u)
    determinant = horner(sampled.spectrum.determinant, s)
    gain = 1 / (determinant.real**2 + determinant.imag**2)
    precision = 1 / (numerator * gain)

    # Columns over the nodes: how a jump leaks into each coefficient, the coefficient itself, and
    # the covariance of the state with it.
    response = horner(_row_times(sampled.observation, sampled.adjugate)[..., None], s)
    leak = response * ((1 + s) * determinant.conj() * (gain / root_n))
    noise_response = multiply(sampled.covariance, response.conj())
    adjugate = horner(sampled.adjugate[..., None], s)
    cross_covariance = multiply(adjugate, noise_response[:, None])[:, 0].conj() * (gain / root_n)
    design, cross_covariance = (
        _real_columns(jnp.concatenate([leak, J])),
        _real_columns(cross_covariance),
    )
    weight = jnp.tile(data.count * precision, 2)

    # The state's start, given the coefficients and the jump.
    sums = (
        (cross_covariance * weight)[:, None] * jnp.concatenate([cross_covariance, design])[None]
    ).sum(axis=-1)
    start_covariance = (
        np.eye(p) + _state_power(sampled, s, data.count * gain / data.n) - sums[:, :p]
    )
    start = jnp.pad(_inverse(sampled.forgetting), ((0, 0), (0, len(J)))) - sums[:, p:]
    both, start_variances = _decorrelate(start_covariance, jnp.hstack([start, -np.eye(p)]))
    start, to_start = (
        both[:, :-p],
        multiply(both[:, -p:, None], (cross_covariance * weight)[:, None])[:, 0],
    )

    weight = jnp.concatenate([weight, 1 / start_variances])
    norms, leak, columns = _gram_schmidt(jnp.concatenate([design, start.T], axis=1), weight, p)
    # The sum of log |determinant|^2 over all frequencies is 2 log |I - F^N|, so the sum of log c
    # needs only the numerator; that term also cancels the Jacobian from the jump to the start.
    total = (data.count * jnp.log(numerator)).sum() + jnp.log(start_variances * norms).sum()
    return WithoutLeak(
        total + data.n * math.log(2 * math.pi), columns, weight, precision, leak, to_start
    )


def _row_times(row: Any, matrices: Any) -> Any:
    return (row[:, None] * matrices).sum(axis=-2)


def _real_columns(columns: Any) -> Any:
    return namespace(columns).concatenate([columns.real, columns.imag], axis=-1)


def _state_power(sampled: Sampled, s: Array, weight: Array) -> Array:
    """The weighted sum over nodes of adjugate(s) Q adjugate(s)*."""
    adjugate = sampled.adjugate
    powers = jnp.stack([s**k for k in range(len(adjugate))])
    moments = ((powers[:, None] * powers.conj()[None]).real * weight).sum(axis=-1)
    left = (moments[:, :, None, None] * adjugate[:, None]).sum(axis=0)
    left = (left[..., None] * sampled.covariance).sum(axis=-2)
    return (left[:, :, None] * adjugate[:, None]).sum(axis=(0, 3))


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination. A positive definite symmetric part makes pivoting needless."""
    p = len(matrix)
    rows = jnp.concatenate([matrix, jnp.eye(p)], axis=1)
    for k in range(p):
        scaled = rows[k] / rows[k, k]
        rows = jnp.where((np.arange(p) == k)[:, None], scaled, rows - rows[:, k, None] * scaled)
    return rows[:, p:]


def _decorrelate(covariance: Array, right: Array) -> tuple[Array, Array]:
    """L^(-1) right and d, where covariance = L diag(d) L'."""
    p = len(covariance)
    rows = jnp.concatenate([covariance, right], axis=1)
    for k in range(p - 1):
        rows = rows - ((np.arange(p) > k) * rows[:, k] / rows[k, k])[:, None] * rows[k]
    return rows[:, p:], (rows[:, :p] * np.eye(p)).sum(axis=1)


def _gram_schmidt(columns: Array, weight: Array, count: int) -> tuple[Array, Array, Array]:
    """The first columns' squared norms and directions, and the others, with earlier ones taken out.

    Normal equations would lose the answer: on a smooth series the leak is many orders of
    magnitude above what is left without it.
    """
    norms, directions = [], []
    for _ in range(count):
        products = (columns * (weight * columns[0])).sum(axis=-1)
        norms.append(products[0])
        directions.append(columns[0] * jax.lax.rsqrt(products[0]))
        columns = columns[1:] - (products[1:] / products[0])[:, None] * columns[0]
    return jnp.stack(norms), jnp.stack(directions), columns


def assemble(fourier: Fourier, k: Any, count: Any, mean: Any, scatter: Any, size: int) -> Exact:
    """Add frequency zero and the Nyquist frequency, which have no mirror image."""
    xp, even = namespace(mean), 1.0 - fourier.n % 2
    ends = fourier.coefficients[np.array([0, -1])]
    k = quadrature.padded(np.concatenate([[0, fourier.n / 2], k]), size, fill=1)
    offset = transfer.offset(fourier.omega(k) * fourier.delta)
    coefficient = xp.concatenate([ends, mean])
    return Exact(
        offset=np.stack([offset.real, offset.imag]),
        count=quadrature.padded(np.concatenate([[1.0, even], 2 * count]), size),
        coefficient=quadrature.padded(xp.stack([coefficient.real, coefficient.imag]), size),
        scatter=quadrature.padded(np.concatenate([[0.0, 0.0], 2 * scatter]), size),
        centre=fourier.centre,
        n=float(fourier.n),
        delta=fourier.delta,
    )


def every_frequency(fourier: Fourier) -> Exact:
    k = np.arange(1, fourier.count + 1)
    return assemble(fourier, k, np.ones(len(k)), fourier.interior, np.zeros(len(k)), 0)


def fitted_leak(
    fourier: Fourier, rule: quadrature.Rule, near: CARMA, data: Callable
) -> tuple[Callable, np.ndarray]:
    """Under ``near``: each state's leak as a function of k, and the jump that best explains the
    coefficients ``data(k)``. Those may have a first axis over columns, which the jump has too."""
    sampled = quadrature.sampled_on_host(near, fourier.delta)
    response = _row_times(sampled.observation, sampled.adjugate)

    def leak(k: np.ndarray) -> np.ndarray:
        s = transfer.offset(fourier.omega(k) * fourier.delta)
        return horner(response[..., None], s) * ((1 + s) / horner(sampled.spectrum.determinant, s))

    k, count = rule.nodes, rule.counts
    scale = np.sqrt(count / sampled.spectrum(transfer.chord(fourier.omega(k) * fourier.delta)))
    design = _real_columns(leak(k) * scale).T
    target = _real_columns(rule.fold(lambda k: data(k).T).T / count * scale).T
    lengths = np.linalg.norm(design, axis=0) + np.finfo(float).tiny
    return leak, np.linalg.lstsq(design / lengths, target)[0].T / lengths


def on_nodes(fourier: Fourier, rule: quadrature.Rule, near: CARMA, size: int = 0) -> Exact:
    # The leak is smooth, so it is taken out before folding and put back on the nodes. Folded with
    # the rest, its interpolation error would swamp a smooth series' high frequencies.
    leak, jump = fitted_leak(fourier, rule, near, fourier.coefficients.take)

    def remainder(k: np.ndarray) -> np.ndarray:
        J = fourier.coefficients[k] - np.einsum("i,ik", jump, leak(k))
        return np.stack([J.real, J.imag, J.real**2 + J.imag**2], axis=1)

    k, count = rule.nodes, rule.counts
    real, imaginary, power = rule.fold(remainder).T
    scatter = power - (real**2 + imaginary**2) / count
    return assemble(
        fourier, k, count, (real + 1j * imaginary) / count + jump @ leak(k), scatter, size
    )


def exact(y: Any, delta: float, near: CARMA | None = None) -> Exact:
    """The Gaussian log-density of a complete regular series: the Kalman filter's value, faster.

    With ``near``, it is computed on a few hundred frequencies placed around that model's peaks and
    troughs, at a cost that does not grow with N. It holds across a posterior around ``near``; for
    a model with a sharp peak or trough somewhere else, build it again. Without ``near`` it uses
    every frequency, holds for every model, and y may be traced.
    """
    require_float64()
    fourier = transform(y, delta)
    if near is None:
        return every_frequency(fourier)
    return on_nodes(fourier, quadrature.rule_for(fourier, [near]), near)
