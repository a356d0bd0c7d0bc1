"""Function transformations that make loops of data-dependent length fast and differentiable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")


def forward_differentiable(function: Callable[..., T]) -> Callable[..., T]:
    """Give ``function(vector, *data)`` derivatives of every order and mode, by forward mode.

    Reverse mode cannot pass through a ``while_loop``. A short vector's Jacobian is cheap, and
    multiplying by it can be transposed. ``data`` is treated as constant.
    """

    def with_jacobian(vector: Array, *data: Any) -> tuple[T, T]:
        jacobian, value = jax.jacfwd(lambda x: (function(x, *data),) * 2, has_aux=True)(vector)
        return value, jacobian

    @jax.custom_jvp
    def wrapped(vector: Array, *data: Any) -> T:
        return function(vector, *data)

    @wrapped.defjvp
    def push_forward(primals: Any, tangents: Any) -> tuple[T, T]:
        value, jacobian = forward_differentiable(with_jacobian)(*primals)
        return value, jax.tree.map(lambda columns: columns @ tangents[0], jacobian)

    return wrapped


def forward_differentiable_in_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """The same for ``function(*vectors)``, where lanes do not affect one another.

    A vector's first axis is short. Its other axes are lanes, and broadcast against the results.
    """

    @jax.custom_jvp
    def wrapped(*vectors: Array) -> T:
        return function(*vectors)

    def push_forward(vectors: Any, tangents: Any) -> tuple[T, T]:
        moved = [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        directions = [(k, row) for k in moved for row in range(len(vectors[k]))]

        def with_jacobian(*vectors: Array) -> tuple[T, T]:
            def shifted(steps: Array) -> tuple[T, T]:
                there = list(vectors)
                for k in moved:
                    own = steps[np.array([which == k for which, _ in directions])]
                    there[k] += own.reshape(-1, *[1] * (there[k].ndim - 1))
                return (function(*there),) * 2

            def along(steps: Array) -> tuple[T, T]:
                return jax.jvp(shifted, [jnp.zeros(len(steps))], [steps], has_aux=True)[1:]

            return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(directions)))

        jacobian, value = forward_differentiable_in_lanes(with_jacobian)(*vectors)

        def applied(columns: Array) -> Array:
            terms = [columns[j] * tangents[k][row] for j, (k, row) in enumerate(directions)]
            return sum(terms[1:], terms[0])

        return value, jax.tree.map(applied, jacobian)

    wrapped.defjvp(push_forward, symbolic_zeros=True)
    return wrapped


def with_derivatives_of(plain: Callable[..., T], function: Callable[..., T]) -> Callable[..., T]:
    """``function``, differentiated as ``plain``, which computes the same in another way."""

    @jax.custom_jvp
    def wrapped(*arguments: Any) -> T:
        return function(*arguments)

    def push_forward(primals: tuple, tangents: tuple) -> tuple[T, T]:
        leaves, structure = jax.tree.flatten(primals)
        moved = {
            k: t for k, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero
        }

        def of_moved(own: dict[int, Array]) -> T:
            return plain(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values()))

        return jax.jvp(of_moved, [{k: leaves[k] for k in moved}], [moved])

    wrapped.defjvp(push_forward, symbolic_zeros=True)
    return wrapped


@custom_vmap
def batch_max(count: Array) -> Array:
    """``count`` itself, or under ``vmap`` its maximum over the batch.

    A loop bound or a branch taken from this stays a true loop or branch in batched code.
    """
    return count


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(count, axis=0) if batched[0] else count), False


def if_needed(needed: Array | None, function: Callable[..., T], spare: T, *arguments: Any) -> T:
    """``function(*arguments)``, or ``spare`` at no cost: this is how a loop passes over padding.

    ``needed=None`` says that there is no padding. Under ``vmap`` the function runs if any member
    needs it, so running it on padding must do no harm.
    """
    if needed is None:
        return function(*arguments)
    return lax.cond(batch_max(needed), function, lambda *_: spare, *arguments)
