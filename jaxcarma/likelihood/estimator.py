"""The grouped difference estimator of a log-likelihood that is a sum over groups of data.

Nothing here knows of spectra or CARMA. ``terms(position)`` returns a function from several groups
to their log-likelihoods, so that work shared by all groups is done once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.transforms import forward_differentiable

Terms = Callable[[Any], Callable[[Any], Array]]

_NUMBERS_AT_ONCE = 2**21
_LANES_AT_ONCE = {False: 64, True: 1024}
"""On a CPU, and on an accelerator."""


class Estimate(NamedTuple):
    value: Array
    """The estimate less half its variance, so that its exponential is nearly unbiased."""
    variance: Array


class Taylor(NamedTuple):
    """Second-order expansions; any leading axis runs over groups."""

    value: Float[AnyArray, "*group"]
    gradient: Float[AnyArray, "*group axis"]
    hessian: Float[AnyArray, "*group axis axis"]

    def __call__(self, step: Any) -> Any:
        slope = self.gradient + (self.hessian * step).sum(axis=-1) / 2
        return self.value + (slope * step).sum(axis=-1)


def control_variates(terms: Terms, groups: Any, centre: Any) -> Taylor:
    """Each group's value, gradient and Hessian at ``centre``, in batches that bound the memory."""
    flat, unravel = ravel_pytree(centre)

    def expand(group: Any) -> Taylor:
        # The Hessian of t l(x), at t = 1, holds the gradient of l too: one pass gives all three.
        def scaled(point: Array) -> tuple[Array, Array]:
            level = terms(unravel(point[1:]))(jax.tree.map(lambda x: x[None], group))[0]
            return point[0] * level, level

        hessian, level = jax.hessian(scaled, has_aux=True)(jnp.append(1.0, flat))
        return Taylor(level, hessian[0, 1:], hessian[1:, 1:])

    def expand_in_lanes(groups: Any) -> Taylor:
        # These terms run all groups side by side, so the Hessian is of their whole vector.
        levels = forward_differentiable(lambda x, terms, groups: terms(unravel(x))(groups))

        def scaled(point: Array) -> tuple[Array, Array]:
            level = levels(point[1:], terms, groups)
            return point[0] * level, level

        hessian, level = jax.hessian(scaled, has_aux=True)(jnp.append(1.0, flat))
        return Taylor(level, hessian[:, 0, 1:], hessian[:, 1:, 1:])

    in_lanes = getattr(terms, "in_lanes", False)
    several = expand_in_lanes if in_lanes else jax.vmap(expand)
    count = len(jax.tree.leaves(groups)[0])
    per_group = max(leaf.size for leaf in jax.tree.leaves(groups)) // count * len(flat) ** 2
    batches = -(-count * per_group // _NUMBERS_AT_ONCE)
    if in_lanes:
        batches = -(-count // _LANES_AT_ONCE[backend.tuning().parallel])
    if batches == 1:
        return several(groups)
    # The last batch wraps round, so that all have one shape and one copy is compiled.
    size = -(-count // batches)
    index = (jnp.arange(batches * size) % count).reshape(batches, size)
    stacked = lax.map(lambda rows: several(_take(groups, rows)), index)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def _take(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda x: jnp.asarray(x).at[rows].get(mode="promise_in_bounds"), tree)


@pytree
class DifferenceEstimator:
    """sum(q) + (G / m) sum over a sample of (l - q), where q are the control variates.

    The first ``always`` groups are summed in full, and ``size`` groups are drawn from the rest.
    Those two numbers are data, so changing them compiles nothing; both are multiples of ``chunk``.
    """

    terms: Terms
    groups: Any
    centre: Any
    variates: Taylor
    total: Taylor
    count: Int[AnyArray, ""]
    """The number of groups. Any later entries of the arrays are padding."""
    always: Int[AnyArray, ""] | None
    """None for an estimator that is a single chunk, drawn from all the groups."""
    size: Int[AnyArray, ""]
    chunk: int = static()
    num_auxiliary: int = static()
    """The length of ``uniforms``; the first ``size`` are used."""

    def __call__(self, position: Any, uniforms: Array) -> Estimate:
        """The bias-corrected estimate from the groups that ``uniforms``, in [0, 1), pick out."""
        value, variance = self.unbiased(position, uniforms)
        return Estimate(value - variance / 2, variance)

    def unbiased(self, position: Any, uniforms: Array) -> tuple[Array, Array]:
        """Unbiased estimates of the log-likelihood, and of that estimate's variance."""
        step = ravel_pytree(position)[0] - ravel_pytree(self.centre)[0]
        term, always = self.terms(position), 0 if self.always is None else self.always
        pool = self.count - always
        drawn = always + jnp.minimum((uniforms * pool).astype(int), pool - 1)

        def residuals(rows: Array) -> Array:
            return term(_take(self.groups, rows)) - _take(self.variates, rows)(step)

        def add_chunk(number: Array, sums: Array) -> Array:
            first = number * self.chunk
            sampled = first >= always
            sample = lax.dynamic_slice(drawn, [jnp.maximum(first - always, 0)], [self.chunk])
            residual = residuals(jnp.where(sampled, sample, first + jnp.arange(self.chunk)))
            parts = jnp.stack([~sampled * residual, sampled * residual, sampled * residual**2])
            return sums + parts.sum(axis=1)

        if self.always is None:
            residual = residuals(drawn)
            certain, linear, squares = 0.0, residual.sum(), (residual**2).sum()
        else:
            chunks = (always + self.size) // self.chunk
            certain, linear, squares = lax.fori_loop(0, chunks, add_chunk, jnp.zeros(3))
        spread = jnp.maximum(squares - linear**2 / self.size, 0) / (self.size - 1)
        return self.total(step) + certain + pool * linear / self.size, pool**2 * spread / self.size


def assemble(
    terms: Terms, groups: Any, centre: Any, variates: Taylor, size: int
) -> DifferenceEstimator:
    """The paper's estimator: ``size`` groups drawn from all of them."""
    total = Taylor(*(part.sum(axis=0) for part in variates))
    count = len(variates.value)
    return DifferenceEstimator(
        terms, groups, centre, variates, total, count, None, size, size, size
    )


@pytree
class _Curried:
    function: Callable[[Any, Any], Array] = static()

    def __call__(self, position: Any) -> Callable[[Any], Array]:
        return jax.vmap(lambda group: self.function(position, group))


def from_terms(terms: Terms, groups: Any, centre: Any, subsample_size: int) -> DifferenceEstimator:
    backend.require_float64()
    size = whole_number("subsample_size", subsample_size, 2)
    groups, centre = jax.tree.map(jnp.asarray, groups), jax.tree.map(lambda x: x * 1.0, centre)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(groups)}
    if len(lengths) != 1 or () in lengths:
        raise InputError("Every array in groups needs the same first axis, one entry for a group.")
    # A fresh function, or jit would reuse its trace of a user's function that has since changed.
    variates = jax.jit(functools.partial(control_variates))(terms, groups, centre)
    return assemble(terms, groups, centre, variates, size)


def difference_estimator(
    log_likelihood: Callable[[Any, Any], Array], groups: Any, centre: Any, subsample_size: int = 10
) -> DifferenceEstimator:
    """A subsampling estimator of the sum of ``log_likelihood(position, group)`` over all groups.

    ``groups`` is a pytree whose first axis runs over groups, and ``centre`` the position, any
    pytree, at which control variates are built: use the posterior mode. The result maps
    ``(position, uniforms)`` to ``(value, variance)``, which is what `pseudo_marginal` takes.
    """
    return from_terms(_Curried(log_likelihood), groups, centre, subsample_size)
