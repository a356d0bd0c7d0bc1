"""Arrays with any leading axes, and functions of one series mapped over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.errors import InputError
from jaxcarma.likelihood.inputs import vector
from jaxcarma.process.model import is_traced


def real_array(name: str, values: Any) -> Any:
    """Real numbers of any shape, NaN where masked. Concrete ones are NumPy float64."""
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    try:
        array = np.ma.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length.") from None
    if values is None:
        raise InputError(f"{name} must hold real numbers, but it is None.")
    return vector(name, array.ravel()).reshape(array.shape)


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"The batch shapes do not agree: {listed}.") from None


def over_batch(function: Callable[..., Array], arguments: tuple, own_axes: tuple) -> Array:
    """``function(*arguments)`` for each entry of the broadcast leading axes.

    ``own_axes`` has the structure of ``arguments``, and counts each leaf's trailing axes. A leaf
    is not copied along an axis that it lacks, so work that a batch shares is done once.
    """
    leaves, structure = jax.tree.flatten(arguments)
    counts = jax.tree.leaves(own_axes)
    shapes = [leaf.shape[: leaf.ndim - own] for leaf, own in zip(leaves, counts, strict=True)]
    batch = np.broadcast_shapes(*shapes)
    if not batch:
        return function(*arguments)
    # A leaf either varies along the batch's first axis, or loses that axis.
    axes = [0 if len(shape) == len(batch) and shape[0] == batch[0] else None for shape in shapes]
    leaves = [
        leaf[0] if axis is None and len(shape) == len(batch) else leaf
        for leaf, axis, shape in zip(leaves, axes, shapes, strict=True)
    ]

    def one(*entry: Any) -> Array:
        return over_batch(function, jax.tree.unflatten(structure, entry), own_axes)

    return jax.vmap(one, tuple(axes))(*leaves)
