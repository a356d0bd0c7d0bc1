"""The filter over windows of a series, one in each lane; and its rules for vmap and grad."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from jaxcarma.likelihood.mixture import step
from jaxcarma.likelihood.mixture.nodes import Lanes, nodes_of, pieces_of
from jaxcarma.likelihood.mixture.rules import Rule
from jaxcarma.runtime.arrays import AnyArray, pad, padded_size
from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.transforms import if_needed, with_derivatives_of

CHUNK = 32
"""Values whose nodes are prepared together."""
CPU_LANES = 32
"""So many keep a step's arrays in the cache."""


class Rows(NamedTuple):
    """A series. A NaN is passed over, so the next value's gap must include its own."""

    values: Float[AnyArray, " time"]
    error_variance: Float[AnyArray, " time"]
    gaps: Float[AnyArray, "*time"]
    """One number if the times are regular."""
    columns: Float[AnyArray, "time column"] = None
    """These and the errors may be None."""


def padded(rows: Rows, least: int = 1024) -> Rows:
    size = padded_size(len(rows.values), least)
    filled = zip(rows, (np.nan, 0.0, 1.0, 0.0), strict=True)
    return Rows(*(pad(x, size, fill, axis=0) if np.ndim(x) else x for x, fill in filled))


class Windows(NamedTuple):
    """What differs between lanes."""

    models: Lanes
    coefficients: Float[Array, "column lane"] | None
    first: Int[Array, " lane"] | None
    """The row at which the filter starts, which may be negative. None is zero."""


class Span(NamedTuple):
    """Within each window, the terms from ``skipped`` up to ``used`` count."""

    skipped: Int[AnyArray, ""]
    used: Int[AnyArray, ""]


class Options(NamedTuple):
    rule: Rule
    longest: int
    """The most that can be used of a window, without compiling again."""
    parallel: bool
    each_term: bool = False
    """Whether to return each value's term, (time, lane), and not their sum."""


def walker(lanes: Lanes, interval: Any, rule: Rule, hints: Hints) -> Any:
    """``walk(visit, carry, gaps, entries)`` scans ``visit(carry, nodes, pieces, entry)`` over some
    rows. If all have one ``interval``, their nodes are made here, once, and ``gaps`` is None."""
    count = len(lanes.noise)

    def pieces(gaps: Array) -> tuple:
        return pieces_of(lanes, jnp.broadcast_to(gaps, (len(gaps), count)), rule, hints)

    def law(own: tuple) -> tuple:
        return nodes_of(own[0], own[1], lanes.row, rule, hints), own

    fixed = interval is not None and law(jax.tree.map(lambda x: x[0], pieces(interval[None, None])))

    def walk(visit: Any, carry: Any, gaps: Any, entries: Any, reverse: bool = False) -> tuple:
        def one(carry: Any, both: tuple) -> tuple:
            return visit(carry, *(fixed or law(both[0])), both[1])

        return lax.scan(one, carry, (None if fixed else pieces(gaps), entries), reverse=reverse)

    return walk


def _terms(options: Options, windows: Windows, rows: Rows, span: Span) -> Array:
    lanes, regular = windows.models, jnp.ndim(rows.gaps) == 0
    hints, count = Hints(options.parallel).armed(lanes.rates), len(lanes.noise)
    walk = walker(lanes, jnp.asarray(rows.gaps) if regular else None, options.rule, hints)

    def visit(state: step.State, nodes: Any, _: Any, entry: tuple) -> tuple:
        return step.step(lanes, state, nodes, entry[0], entry[1], hints)

    @jax.checkpoint
    def chunk(state: step.State, start: Array) -> tuple:
        offsets = (start + jnp.arange(CHUNK))[:, None]
        index = offsets if windows.first is None else offsets + windows.first

        def taken(x: Any) -> Array:
            return jnp.take(x, index, axis=0, mode="clip")

        values = taken(rows.values)
        seen = (
            (index >= 0) & (index < len(rows.values)) & (offsets < span.used) & ~jnp.isnan(values)
        )
        values = jnp.where(seen, values, 0) - lanes.mean
        if windows.coefficients is not None:
            values -= (taken(rows.columns) * windows.coefficients.T).sum(axis=-1)
        errors = (
            jnp.zeros((CHUNK, 1)) if rows.error_variance is None else taken(rows.error_variance)
        )
        entries = jnp.where(seen, values, jnp.nan), lanes.noise + errors
        state, terms = walk(visit, state, None if regular else taken(rows.gaps), entries)
        # A NaN mean or coefficient must not pass for a series with nothing observed.
        terms = jnp.where(offsets >= span.skipped, terms + 0 * values, 0)
        return state, terms if options.each_term else terms.sum(axis=0)

    def if_used(state: step.State, start: Array) -> tuple:
        nothing = jnp.zeros((CHUNK, count) if options.each_term else count)
        return if_needed(start < span.used, chunk, (state, nothing), state, start)

    first = step.stationary(len(lanes.rates), options.rule, count)
    terms: Array = lax.scan(if_used, first, jnp.arange(0, options.longest, CHUNK))[1]
    return terms.reshape(-1, count) if options.each_term else terms.sum(axis=0)


def _in_groups(options: Options, windows: Windows, rows: Rows, span: Span) -> Array:
    count = len(windows.models.noise)
    if options.parallel or count < 2 * CPU_LANES:
        return _terms(options, windows, rows, span)
    groups = count // CPU_LANES
    index = jnp.arange(count + -count % groups).reshape(groups, -1) % count

    def of_group(own: Array) -> Array:
        return _terms(options, jax.tree.map(lambda x: x[..., own], windows), rows, span)

    terms = jnp.moveaxis(lax.map(of_group, index), 0, -2)
    return terms.reshape(*terms.shape[:-2], -1)[..., :count]


@functools.cache
def _sharing_lanes(options: Options) -> Any:
    """Under ``vmap`` models go into lanes. JAX would put them first, which vectorises badly."""
    plain = functools.partial(_in_groups, options)
    batched = custom_vmap(plain)

    @batched.def_vmap
    def into_lanes(size: int, mapped: list, windows: Windows, *shared: Any) -> tuple[Array, bool]:
        if any(jax.tree.leaves(mapped[1:])):
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            return jax.vmap(plain, axes)(windows, *shared), True

        def widened(x: Array, is_mapped: bool) -> Array:
            x = jnp.moveaxis(x if is_mapped else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], -1)

        terms = wrapped(jax.tree.map(widened, windows, mapped[0]), *shared)
        return jnp.moveaxis(terms.reshape(*terms.shape[:-1], size, -1), -2, 0), True

    # custom_vmap has no rule for reverse mode.
    wrapped = with_derivatives_of(plain, batched)
    return wrapped


def log_densities(windows: Windows, rows: Rows, span: Span, options: Options) -> Array:
    """For each lane."""
    return _sharing_lanes(options)(*jax.tree.map(jnp.asarray, (windows, rows, span)))
