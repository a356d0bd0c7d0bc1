"""The paper's aliasing sum, for any continuous-time spectral density."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcarma.checks import whole_number
from jaxcarma.runtime import backend

MAX_SHIFTS = 1_000_000


def check_truncation(K: Any) -> int:
    return whole_number("K", K, 0, MAX_SHIFTS)


def aliasing_sum(density: Callable[[Array], Array], omega: Any, delta: Any, K: int) -> Array:
    """The sum of ``density(omega + 2 pi j / delta)`` over |j| <= K.

    ``density`` maps one frequency to one number, and is vmapped over the (frequency, shift)
    grid. The grid is taken in blocks of shifts, so its memory does not grow with K.
    """
    K, tuning = check_truncation(K), backend.tuning()
    omega = jnp.asarray(omega, dtype=float)
    frequencies, period = omega.ravel(), 2 * math.pi / delta
    # At least two blocks: a loop of one is fused into the caller's sum, and is then not vectorised.
    block = max(1, min(tuning.shift_block, K, tuning.grid_cells // max(omega.size, 1)))

    def row(j: Array) -> Array:
        return jax.vmap(density)(frequencies + j * period)

    def block_sum(first: Any, count: int) -> Array:
        if tuning.parallel:
            return jax.vmap(row)(first + jnp.arange(count)).sum(axis=0)
        # A CPU reduces a stored grid 30 times more slowly than it adds rows in one fused pass.
        rows = [row(first + j) for j in range(count)]
        return sum(rows[1:], rows[0])

    # Without the checkpoint, reverse mode would keep every block, and so the whole grid.
    @jax.checkpoint
    def add_block(total: Array, first: Array) -> tuple[Array, None]:
        return total + block_sum(first, block), None

    blocks, spare = divmod(2 * K, block)
    total = block_sum(float(K - spare), spare + 1)
    if blocks:
        total, _ = lax.scan(add_block, total, -K + block * jnp.arange(blocks, dtype=omega.dtype))
    return total.reshape(omega.shape)
