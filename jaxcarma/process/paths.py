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
    p, shocks, rest = len(normals), jnp.zeros_like(normals), covariance
    for k in range(p):
        lost = rest[k, k] <= p * jnp.finfo(rest.dtype).eps * covariance[k, k]
        scale = jnp.where(lost, 0, lax.rsqrt(jnp.where(lost, 1, rest[k, k])))
        column = rest[k] * scale * (np.arange(p) >= k)[:, None]
        shocks, rest = shocks + column * normals[k], rest - column[:, None] * column
    return shocks


def _in_sequence(change: Array, shocks: Array) -> Array:
    fixed = change.shape[-1] == 1

    def step(x: Array, entry: tuple) -> tuple[Array, Array]:
        D = change[..., 0] if fixed else entry[0]
        return (x + (D * x).sum(axis=1) + entry[1],) * 2

    entries = (None if fixed else jnp.moveaxis(change, -1, 0), shocks.T)
    return lax.scan(step, jnp.zeros_like(shocks[:, 0]), entries)[1].T


def _in_parallel(change: Array, shocks: Array) -> Array:
    def join(first: tuple, second: tuple) -> tuple:
        return tuple(a + multiply(second[0], a) + b for a, b in zip(first, second, strict=True))

    change = jnp.broadcast_to(change, (len(shocks), *shocks.shape))
    return lax.associative_scan(join, (change, shocks[:, None]), axis=2)[1][:, 0]


def propagate(change: Array, shocks: Array, parallel: bool) -> Array:
    """The states, (state, time), that these shocks give from a start of zero."""
    return (_in_parallel if parallel else _in_sequence)(change, shocks)


def gaussian_path(model: CARMA, gaps: Array, normals: Array, parallel: bool = False) -> Array:
    """The process about its mean and without its noise, from normals of shape (p, n).

    ``gaps`` holds the time before each value, or one time for all. The first value's is unused:
    the ladder's stationary covariance is the identity, so the first normals are the first state.
    """
    rates, observation = ladder(model)
    change, covariance = transition(rates, jnp.atleast_1d(gaps))
    shocks = correlate(covariance, normals).at[:, 0].set(normals[:, 0])
    return (observation[:, None] * propagate(change, shocks, parallel)).sum(axis=0)
