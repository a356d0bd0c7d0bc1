"""The Kalman filter as an associative scan, for devices on which a long loop is slow.

The elements and their product are those of Särkkä and García-Fernández (2021), "Temporal
parallelization of Bayesian smoothers".
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcarma.process.model import CARMA, ladder
from jaxcarma.process.state_space import transition

_BLOCK = 4096
"""Values scanned at once. Blocks follow one another, which bounds the memory."""

_SMOOTHEST = 1e-7
"""The product subtracts numbers of the size of the process variance. Below this ratio of a step's
new variance to that one, too few digits are left."""


class Element(NamedTuple):
    """Over a stretch of time: end | start, y ~ N(A start + c, C), and y's information on start."""

    A: Array
    c: Array
    C: Array
    eta: Array
    J: Array


def _element(F: Array, Q: Array, b: Array, y: Array, noise: Array) -> Element:
    seen = ~jnp.isnan(y)
    y, precision = jnp.where(seen, y, 0), jnp.where(seen, 1 / (b @ Q @ b + noise), 0)
    gain, row = Q @ b * precision, b @ F
    keep = jnp.eye(len(b)) - jnp.outer(gain, b)
    covariance = keep @ Q @ keep.T + noise * jnp.outer(gain, gain)
    return Element(
        keep @ F, gain * y, covariance, row * y * precision, jnp.outer(row, row) * precision
    )


def _join(first: Element, second: Element) -> Element:
    p = len(first.c)
    solved = jnp.linalg.solve(
        jnp.eye(p) + first.C @ second.J,
        jnp.column_stack([first.A, first.C, first.c + first.C @ second.eta]),
    )
    A, C, c = solved[:, :p], solved[:, p:-1], solved[:, -1]
    return Element(
        second.A @ A,
        second.A @ c + second.c,
        second.A @ C @ second.A.T + second.C,
        A.T @ (second.eta - second.J @ first.c) + first.eta,
        A.T @ second.J @ first.A + first.J,
    )


def _prefixes(elements: Element) -> Element:
    """Recursive doubling in a loop: one copy of the product to compile, whatever the length."""
    size = len(elements.c)

    def extend(current: Element, reach: Array) -> tuple[Element, None]:
        earlier = jax.tree.map(lambda x: jnp.roll(x, reach, axis=0), current)
        joined = jax.vmap(_join)(earlier, current)
        inside = jnp.arange(size) >= reach
        pick = jax.vmap(jnp.where)
        return jax.tree.map(lambda new, old: pick(inside, new, old), joined, current), None

    return lax.scan(extend, elements, 2 ** jnp.arange((size - 1).bit_length()))[0]


def is_too_smooth(model: CARMA, values: Array, error_variance: Any, gaps: Any) -> Array:
    """Whether the scan would be inaccurate, so that the sequential filter must run instead."""
    rates, b = ladder(lax.stop_gradient(model))
    errors = (
        0.0 if error_variance is None else jnp.where(jnp.isnan(values), jnp.inf, error_variance)
    )
    floor = b @ transition(rates, jnp.min(gaps)).covariance @ b + model.noise + jnp.min(errors)
    return floor < _SMOOTHEST * (b @ b)


def deviance(model: CARMA, values: Array, error_variance: Any, gaps: Any) -> Array:
    """The sum of log S + e^2 / S over the innovations e and their variances S."""
    rates, b = ladder(model)
    p, size = len(b), min(values.size, _BLOCK)

    def blocks(array: Any, **padding: Any) -> Array:
        flat = jnp.broadcast_to(array, values.shape).ravel()
        return jnp.pad(flat, (0, -len(flat) % size), **padding).reshape(-1, size)

    def run(start: Element, block: tuple[Array, Array, Array]) -> tuple[Element, Array]:
        y, noise, gap = block
        moves = transition(rates, gap if jnp.ndim(gaps) else gap[:1])
        D, Q = (jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (size, p, p)) for x in moves)
        F = jnp.eye(p) + D
        elements = jax.vmap(_element, (0, 0, None, 0, 0))(F, Q, b, y, noise)
        filtered = _prefixes(
            jax.tree.map(lambda a, z: jnp.concatenate([a[None], z]), start, elements)
        )
        row, seen = b @ F, ~jnp.isnan(y)
        innovation = jnp.where(seen, y, 0) - (row * filtered.c[:-1]).sum(axis=1)
        variance = jnp.einsum("ti,tij,tj->t", row, filtered.C[:-1], row) + b @ Q @ b + noise
        terms = jnp.where(seen, jnp.log(variance) + innovation**2 / variance, 0)
        return start._replace(c=filtered.c[-1], C=filtered.C[-1]), terms.sum()

    zero = jnp.zeros((p, p))
    data = (
        blocks(values - model.mean, constant_values=jnp.nan),
        blocks(model.noise + (0 if error_variance is None else error_variance)),
        blocks(gaps, mode="edge"),
    )
    start = Element(zero, zero[0], jnp.eye(p), zero[0], zero)
    return lax.scan(run, start, data)[1].sum() + 0 * model.mean
