"""The Kalman filter in lanes. docs/uneven.md describes it.

A lane is one model on one stretch of one series, and all lanes step together. If there are too few
models and series to fill the device, a series is cut into blocks. Each block is filtered given its
unknown start, and the blocks are then joined in order, exactly (Särkkä and García-Fernández, 2021).
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcarma.likelihood.filtering.forms import (
    Factored,
    Form,
    Move,
    Observation,
    State,
    Surprise,
    from_pivots,
    identity,
)
from jaxcarma.likelihood.filtering.kalman_step import Innovation, dot, reciprocal
from jaxcarma.likelihood.filtering.layout import (
    Data,
    Layout,
    Options,
    System,
    chunks_used,
    in_lanes,
    layout_of,
    of_data,
    of_models,
)
from jaxcarma.likelihood.filtering.moves import transitions
from jaxcarma.likelihood.regression import Products
from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.logarithm import Product
from jaxcarma.runtime.transforms import if_needed


class _Totals(NamedTuple):
    information: Any
    """The sum of errors errors' / variance."""
    precisions: Product
    """Of 1 / (2 pi variance)."""
    roughness: Float[Array, " lane"]
    """Above zero, the plain form is not to be trusted."""


def of_band(each: list[Array], band: Int[Array, " lane"]) -> list[Array]:
    """Each lane's entry on the first axis. A gather would keep the step from being one kernel."""

    def pick(x: Array) -> Array:
        picked = jnp.zeros(())
        for k in range(len(x)):
            picked = jnp.where(band == k, x[k], picked)
        return picked

    return list(map(pick, each))


def _run(
    form: Form,
    system: System,
    data: Data,
    layout: Layout,
    start: State,
    options: Options,
    keep: bool,
) -> tuple[State, _Totals, Any]:
    hints, length = options.hints(system), data.values.shape[1]
    rates, *observed = (of_models(x, layout) for x in system[:4])
    used, regular = chunks_used(data, layout), data.gaps.shape[1] == 1 and data.band is None
    if regular:
        gap = of_models(jnp.broadcast_to(data.gaps, system.noise.shape), layout)
        fixed = jax.tree.map(lambda x: x[0], form.moves(rates, gap[None], hints))

    def step(carry: tuple[State, _Totals], entry: tuple) -> tuple[tuple[State, _Totals], Any]:
        (state, totals), (move, value, regressors, errors, band, counted) = carry, entry
        row, noise, mean = observed if band is None else hints.store(of_band(observed, band))
        seen, move = ~jnp.isnan(value), move or fixed
        value = (value - mean)[None]
        observation = Observation(
            row,
            jnp.where(seen, value if regressors is None else jnp.vstack([regressors, value]), 0),
            noise if errors is None else noise + errors,
            seen,
        )
        state, surprise = form.step(state, move, observation, hints)
        precision = surprise.precision if counted is None else surprise.precision * counted
        counts, variance = precision != 0, dot(observation.row, observation.row)
        totals = _Totals(
            form.inform(totals.information, surprise.errors, precision, hints),
            totals.precisions.times(jnp.where(counts, precision * (0.5 / math.pi), 1)),
            totals.roughness + variance * precision - options.roughest * counts,
        )
        kept = (
            observation.value[-1] - surprise.errors[-1],
            surprise,
            None if regular else move.matrix,
        )
        return (state, totals), kept if keep else None

    def chunk(carry: tuple, number: Array) -> tuple:
        time = number * layout.steps + jnp.arange(layout.steps)[:, None, None, None]
        index, counted = time + used * layout.steps * jnp.arange(layout.blocks), None
        inside = index < length
        if system.first is not None:
            index = time + system.first[..., None]
            inside = (index >= 0) & (index < length) & (time < data.used[:, None, None])  # type: ignore[index]
            counted = in_lanes(time >= data.uncounted[:, None, None], layout)  # type: ignore[index]

        def take(x: Array | None) -> Any:
            return None if x is None else of_data(x, index, layout)

        move = None if regular else form.moves(rates, hints.store(take(data.gaps)), hints)
        values = jnp.where(in_lanes(inside, layout), take(data.values), jnp.nan)
        counted = take(data.counted) if counted is None else counted
        entries = move, values, *map(take, (data.columns, data.error_variance, data.band)), counted
        return hints.fused(functools.partial(lax.scan, step), carry, entries)

    def unless_padding(carry: tuple, number: Array) -> tuple:
        if data.used is None:
            return chunk(carry, number)
        kept = jax.eval_shape(chunk, carry, number)[1] if keep else None
        spare = carry, jax.tree.map(lambda x: jnp.ones(x.shape), kept)
        return if_needed(number < used, chunk, spare, carry, number)

    # The start x is given a unit precision, which the join takes off again. Without it, a block
    # that says nothing of some direction would have a singular matrix, and unusable derivatives.
    columns, zero = start.means.shape[1], jnp.zeros(layout.lanes)
    totals = _Totals(
        form.information(columns - data.width, columns, layout.lanes),
        Product.one(layout.lanes),
        zero,
    )
    # The gradient repeats each chunk's work, so that its memory does not grow with the series.
    body = jax.checkpoint(unless_padding, prevent_cse=False)
    (state, totals), kept = lax.scan(body, (start, totals), jnp.arange(layout.chunks))
    return state, totals, kept


def _stationary(form: Form, p: int, width: int, lanes: int) -> State:
    return State(jnp.zeros((p, width, lanes)), form.covariance(p, lanes, known=False))


def _by_model(x: Array, blocks: int) -> Array:
    return x.reshape(*x.shape[:-1], -1, blocks).sum(axis=-1)


def _join(
    form: Form, ends: State, totals: _Totals, blocks: int, hints: Hints
) -> tuple[Products, State]:
    """What the blocks' starts add to each model's sums, and the state before each block.

    This is the filter again. What a block says of its start counts as p observations; p more, of
    variance -1, take off the unit precision; and then the state moves to the block's end.
    """
    p, lanes = len(ends.means), ends.means.shape[-1]
    pivots, rest = form.split(totals.information, p, hints)
    (columns, weights), nothing = from_pivots(pivots, hints), jnp.zeros((p, len(rest), lanes))
    eye, zero = identity(p, lanes), jnp.zeros((p, lanes))
    observations = Observation(
        jnp.concatenate([columns[:p, :p].swapaxes(0, 1), eye, zero[None]]),
        jnp.concatenate([-columns[p:].swapaxes(0, 1), nothing, nothing[:1]]),
        jnp.concatenate([1 / weights, zero - 1, zero[:1]]),
        jnp.broadcast_to(np.arange(2 * p + 1)[:, None] < 2 * p, (2 * p + 1, lanes)),
    )
    moves = jax.tree.map(
        lambda stay, go: jnp.stack([stay] * 2 * p + [go]),
        form.across(eye, form.covariance(p, lanes, known=True)),
        form.across(ends.means[:, :p], ends.covariance),
    )
    shifts = jnp.stack([nothing] * 2 * p + [ends.means[:, p:]])

    def in_order(x: Array) -> Array:
        x = jnp.moveaxis(x.reshape(*x.shape[:-1], -1, blocks), -1, 0)
        return x.reshape(-1, *x.shape[2:])

    def step(state: State, entry: tuple[Move, Observation, Array]) -> tuple[State, tuple]:
        after, surprise = form.step(state, entry[0], entry[1], hints)
        return after._replace(means=after.means + entry[2]), (state, surprise)

    entries = jax.tree.map(in_order, (moves, observations, shifts))
    start = _stationary(form, p, len(rest), lanes // blocks)
    states, surprise = hints.fused(functools.partial(lax.scan, step), start, entries)[1]
    errors, precision = surprise.errors, surprise.precision
    logs = _by_model(jnp.log(weights).sum(axis=0), blocks)
    logs -= jnp.log(jnp.where(precision, abs(precision), 1)).sum(axis=0)
    products = (errors[:, None] * (errors * precision[:, None])[:, :, None]).sum(axis=0)
    starts = jax.tree.map(
        lambda x: jnp.moveaxis(x[:: 2 * p + 1], 0, -1).reshape(*x.shape[1:-1], -1), states
    )
    return Products(logs, products + _by_model(rest, blocks)), starts


def _in_blocks(form: Form, system: System, data: Data, layout: Layout, options: Options) -> tuple:
    p, lanes = system.rates.shape[-1], layout.lanes
    start = State(identity(p, lanes, p + data.width), form.covariance(p, lanes, known=True))
    ends, totals, _ = _run(form, system, data, layout, start, options, keep=False)
    return totals, *_join(form, ends, totals, layout.blocks, options.hints(system))


def run_in_form(form: Form, options: Options, system: System, data: Data) -> tuple[Products, Array]:
    """The sums and the roughness, for each series and model."""
    layout = layout_of(system, data, options)
    if layout.blocks > 1:
        totals, (logs, matrix), _ = _in_blocks(form, system, data, layout, options)
    else:
        start = _stationary(form, system.rates.shape[-1], data.width, layout.lanes)
        totals = _run(form, system, data, layout, start, options, keep=False)[1]
        logs, matrix = 0.0, form.split(totals.information, 0, Hints(options.parallel))[1]
    logs -= _by_model(totals.precisions.log(), layout.blocks)
    matrix = jnp.moveaxis(matrix, -1, 0).reshape(*layout[:2], data.width, data.width)
    roughness = _by_model(totals.roughness, layout.blocks)
    return Products(logs.reshape(layout[:2]), matrix), roughness.reshape(layout[:2])


def kept_steps(
    form: Form, system: System, data: Data, layout: Layout, options: Options
) -> tuple[Array, Surprise, Array]:
    """Each value's prediction, its surprise and F, with the axes (step, ..., lane)."""
    start = _stationary(form, system.rates.shape[-1], 1, layout.lanes)
    kept = _run(form, system, data, layout, start, options, keep=True)[2]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: data.values.shape[1]], kept)


def history(system: System, data: Data, options: Options) -> tuple[Innovation, Array]:
    """For one model on one series: each value's prediction about the mean; and F, one or one for
    each value."""
    layout, p = layout_of(system, data, options), system.rates.shape[-1]
    start = _stationary(Factored, p, 1, 1)
    if layout.blocks > 1:
        start = _in_blocks(Factored, system, data, layout, options)[2]
    prediction, surprise, matrices = _run(Factored, system, data, layout, start, options, True)[2]
    block, step = jnp.divmod(
        jnp.arange(data.values.shape[1]), chunks_used(data, layout) * layout.steps
    )

    def in_time(x: Array) -> Array:
        return x.reshape(-1, *x.shape[2:])[step, ..., jnp.minimum(block, layout.blocks - 1)]

    variance = in_time(surprise.variance)
    gain = in_time(surprise.cross_covariance) * reciprocal(variance)[:, None]
    expected = Innovation(in_time(prediction), variance, gain)
    if matrices is None:
        matrix, _ = transitions(system.rates[0].T, data.gaps, False, options.hints(system))
        return expected, matrix[0, ..., 0]
    return expected, in_time(matrices)
