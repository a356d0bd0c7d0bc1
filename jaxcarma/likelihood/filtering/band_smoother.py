"""Each band's process given all the bands, by de Jong's backward recursion. Models fill lanes."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.likelihood.filtering import coupled, lanes, layout
from jaxcarma.likelihood.filtering.deviance import coupled_form
from jaxcarma.likelihood.filtering.forms import Factored
from jaxcarma.likelihood.filtering.kalman_step import dot, reciprocal
from jaxcarma.likelihood.filtering.multiband import Multiband, system_of
from jaxcarma.process.bands import Bands
from jaxcarma.runtime.fusion import Hints

Each = Float[Array, "model time"]


class Filtered(NamedTuple):
    """A value's prediction from those before it, on the reference's clock."""

    residual: Each
    """In standard deviations; NaN at a hole."""
    variance: Each


class Smoothed(NamedTuple):
    mean: Each
    variance: Each
    """These two are of the process without its noise."""
    left_out: Each
    """The log-density of each value given all the others."""


class _Forward(NamedTuple):
    """In each model's order, with the axes (time, ..., model)."""

    prediction: Array
    variance: Array
    noise: Array
    precision: Array
    pull: Array
    gain: Array
    row: Array
    blocks: Array


def _forward(data: Multiband, models: Bands, values: Each) -> tuple[_Forward, Array, Hints]:
    def of_one(model: Bands, own: Array) -> tuple:
        moved, rows = dataclasses.replace(data, values=own, count=None).in_order(model.lag)
        both = jax.tree.map(lambda x: x[0], (system_of(model), moved.in_lanes()))
        return *both, jnp.arange(len(own)) if rows is None else rows

    system, each, rows = jax.vmap(of_one)(models, values)
    options = data.options._replace(window=values.shape[1])
    form = Factored if system.stationary is None else coupled_form(options, system, each)
    prediction, surprise, matrices = lanes.kept_steps(
        form, system, each, layout.layout_of(system, each, options), options
    )
    noise, row = (jax.vmap(lambda x, band: x[0, band])(x, each.band) for x in system[2:0:-1])
    steps = _Forward(
        prediction,
        surprise.variance,
        (noise + each.error_variance).T,
        surprise.precision,
        surprise.errors[:, 0] * surprise.precision,
        surprise.cross_covariance * reciprocal(surprise.variance)[:, None],
        jnp.moveaxis(row, 0, -1),
        matrices if matrices.ndim == 5 else matrices[:, :, :, None],
    )
    return steps, rows, options.hints(system)


def _as_given(tree: tuple, rows: Array) -> tuple:
    return jax.tree.map(
        lambda x: jax.vmap(lambda own, order: own.at[order].set(own))(x.T, rows), tree
    )


def filtered(data: Multiband, models: Bands, values: Each) -> Filtered:
    """Each model has its own values, in place of the data's."""
    steps, rows, _ = _forward(data, models, values)
    residual = jnp.where(steps.precision != 0, steps.pull * jnp.sqrt(steps.variance), jnp.nan)
    return Filtered(*_as_given((residual, steps.variance), rows))


def _back(hints: Hints, carry: tuple[Array, Array], step: tuple) -> tuple[tuple, tuple]:
    """From the later values' score and information for the state, to those one step earlier."""
    (score, information), (precision, pull, gain, row, transposed) = carry, step
    seen, along = precision != 0, hints.store(dot(information, gain))
    shift, weight = hints.store((dot(gain, score), dot(gain, along)))
    half = hints.store(row * (precision + seen * weight) / 2 - seen * along)
    information = hints.store(information + row[:, None] * half + half[:, None] * row)
    score = hints.store(score + row * (pull - seen * shift))
    earlier = coupled.applied(transposed, score[:, None])[:, 0]
    return (earlier, coupled.on_both_sides(transposed, information, hints)), (shift, weight)


def smoothed(data: Multiband, models: Bands, values: Each) -> Smoothed:
    """About each band's mean. To ask about another time, put a NaN there."""
    steps, rows, hints = _forward(data, models, values)
    size, count = steps.row.shape[1:]
    entries = steps.precision, steps.pull, steps.gain, steps.row, steps.blocks.swapaxes(1, 2)
    backwards = functools.partial(lax.scan, functools.partial(_back, hints), reverse=True)
    nothing = jnp.zeros((size, count)), jnp.zeros((size, size, count))
    shift, weight = hints.fused(backwards, nothing, entries)[1]
    seen, signal = steps.precision != 0, steps.variance - steps.noise
    # An observed value is corrected by its own noise's share; a missing one, by all of S.
    share = jnp.where(seen, steps.noise, steps.variance)
    mean = steps.prediction + signal * steps.pull + share * shift
    left = jnp.where(seen, signal * steps.noise * steps.precision, signal) - share**2 * weight
    precision = jnp.where(seen, steps.precision + weight, jnp.nan)
    logs = (jnp.log(precision / (2 * jnp.pi)) - (steps.pull - shift) ** 2 / precision) / 2
    return Smoothed(*_as_given((mean, jnp.maximum(left, 0), logs), rows))
