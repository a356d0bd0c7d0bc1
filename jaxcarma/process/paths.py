"""Stationary Gaussian paths as a function of standard normals: traceable and differentiable."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcarma.process.model import CARMA, ladder
from jaxcarma.process.state_space import multiply, transition


def square_root(variance: Array) -> Array:
    """With a derivative of zero at zero, where the true one is infinite. NaN stays NaN."""
    zero = variance == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))


def correlate(covariance: Array, normals: Array) -> Array:
    """The Cholesky factor times ``normals``. Axes: (state, state, gap) and (state, gap).

    A pivot that is lost in rounding belongs to a state that the earlier ones determine. A library
    factorisation would return NaN for it.
    """
    p, process_noise, rest = len(normals), jnp.zeros_like(normals), covariance
    for k in range(p):
        lost = rest[k, k] <= p * jnp.finfo(rest.dtype).eps * covariance[k, k]
        scale = jnp.where(lost, 0, lax.rsqrt(jnp.where(lost, 1, rest[k, k])))
        column = rest[k] * scale * (np.arange(p) >= k)[:, None]
        process_noise, rest = process_noise + column * normals[k], rest - column[:, None] * column
    return process_noise


def _in_sequence(change: Array, process_noise: Array) -> Array:
    fixed = change.shape[-1] == 1

    def step(x: Array, entry: tuple) -> tuple[Array, Array]:
        D = change[..., 0] if fixed else entry[0]
        return (x + (D * x).sum(axis=1) + entry[1],) * 2

    entries = (None if fixed else jnp.moveaxis(change, -1, 0), process_noise.T)
    return lax.scan(step, jnp.zeros_like(process_noise[:, 0]), entries)[1].T


def _in_parallel(change: Array, process_noise: Array) -> Array:
    def join(first: tuple, second: tuple) -> tuple:
        return tuple(a + multiply(second[0], a) + b for a, b in zip(first, second, strict=True))

    change = jnp.broadcast_to(change, (len(process_noise), *process_noise.shape))
    return lax.associative_scan(join, (change, process_noise[:, None]), axis=2)[1][:, 0]


def propagate(change: Array, process_noise: Array, parallel: bool) -> Array:
    """The states, (state, time), that this process noise gives from a start of zero."""
    return (_in_parallel if parallel else _in_sequence)(change, process_noise)


def gaussian_path(model: CARMA, gaps: Array, normals: Array, parallel: bool = False) -> Array:
    """The process about its mean and without its noise, from normals of shape (p, n).

    ``gaps`` holds the time before each value, or one time for all. The first value's is unused:
    the ladder's stationary covariance is the identity, so the first normals are the first state.
    """
    rates, observation = ladder(model)
    change, covariance = transition(rates, jnp.atleast_1d(gaps))
    process_noise = correlate(covariance, normals).at[:, 0].set(normals[:, 0])
    return (observation[:, None] * propagate(change, process_noise, parallel)).sum(axis=0)
