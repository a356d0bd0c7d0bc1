"""Ending a stage of array work, so that XLA stores its result and does not compute it again.

On a CPU, XLA copies cheap operations into each of their users, and ignores its own barrier in
doing so. Through the stages of a filter's step that multiplies the work: twenty-fold at p = 5.
It never copies a division, so a stage ends by dividing by a one that it cannot see to be one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Store = Callable[[Any], Any]


def storing(unknown: Array, parallel: bool) -> Store:
    """The identity on pytrees. ``unknown`` is any array whose values are not known until it runs."""
    if parallel:
        return lambda tree: tree
    one = jnp.where(lax.stop_gradient(unknown).ravel()[0] == -jnp.inf, 2.0, 1.0)
    return lambda tree: jax.tree.map(lambda x: x / one, tree)
