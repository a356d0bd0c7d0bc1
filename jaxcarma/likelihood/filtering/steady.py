"""The filter for a long regular series with one noise level, on a CPU.

Its gain settles between holes, and is then reused. That costs less than any work in lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxcarma.likelihood.filtering.kalman_step import (
    FilterState,
    Innovation,
    Step,
    dot,
    recursion_for,
)
from jaxcarma.process.model import CARMA, ladder
from jaxcarma.process.state_space import transition
from jaxcarma.runtime.transforms import batch_max, if_needed

CHUNK = 128
SETTLED = 1e-13
"""The relative change in the prediction variance, over a chunk, at which the gain is frozen."""


def _flat_scan(step: Callable, start: Any, inputs: Any) -> tuple[Any, Any]:
    """``lax.scan`` over one flat vector, which lets a CPU fuse a small step into one operation.

    XLA does so for at most eight entries.
    """
    flat, unravel = ravel_pytree(start)

    def flat_step(carry: Array, entry: Any) -> tuple[Array, Any]:
        state, output = step(unravel(carry), entry)
        return ravel_pytree(state)[0], output

    flat, outputs = lax.scan(flat_step, flat, inputs)
    return unravel(flat), outputs


def _run_chunk(
    state: FilterState, step: Step, b: Array, y: Array, noise: Array, keep: bool
) -> tuple:
    recursion = recursion_for(len(b))

    def observe(
        carry: tuple[FilterState, Array], value: Array
    ) -> tuple[tuple[FilterState, Array], Any]:
        state, expected = recursion.assimilate(carry[0], step, b, value, noise)
        missing = jnp.isnan(value)
        innovation = jnp.where(missing, 0, value) - expected.prediction
        term = jnp.log(expected.variance) + innovation**2 / expected.variance
        total = carry[1] + jnp.where(missing, 0, term)
        return (state, total), expected if keep else None

    scan = _flat_scan if recursion.scalar else lax.scan
    (state, total), kept = scan(observe, (state, jnp.zeros(())), y)
    return state, total, kept


def _run_settled_chunk(
    mean: Array, expected: Innovation, step: Step, b: Array, y: Array
) -> tuple[Array, Array, Array]:
    row = dot(b, step.matrix)

    def observe(mean: Array, value: Array) -> tuple[Array, Array]:
        prediction = dot(row, mean)
        return dot(step.matrix.T, mean) + expected.gain * (value - prediction), prediction

    mean, predictions = lax.scan(observe, mean, y)
    squares = ((y - predictions) ** 2).sum()
    return mean, len(y) * jnp.log(expected.variance) + squares / expected.variance, predictions


def _of_padding(p: int, keep: bool) -> Innovation | None:
    return Innovation(jnp.zeros(CHUNK), jnp.ones(CHUNK), jnp.zeros((CHUNK, p))) if keep else None


def run(
    values: Float[Array, "row chunk"], needed: Array | None, gap: Any, model: CARMA, keep: bool
) -> tuple[Array, Innovation, Array]:
    """The deviance; with ``keep``, each value's prediction about the mean; and F."""
    rates, b = ladder(model)
    start = recursion_for(len(b)).stationary(len(b))
    step = recursion_for(len(b)).step(*transition(rates * gap, jnp.ones(())))

    def in_full(state: FilterState, before: Innovation, values: Array, holed: Array) -> tuple:
        state, deviance, kept = _run_chunk(state, step, b, values - model.mean, model.noise, keep)
        expected = recursion_for(len(b)).assimilate(state, step, b, jnp.zeros(()), model.noise)[1]
        moving = jnp.abs(expected.variance - before.variance) > SETTLED * expected.variance
        return (state, expected, moving | holed), (deviance, kept)

    def settled(state: FilterState, expected: Innovation, values: Array, holed: Array) -> tuple:
        mean, deviance, predictions = _run_settled_chunk(
            state.mean, expected, step, b, values - model.mean
        )
        kept = Innovation(
            predictions, *(jnp.broadcast_to(x, (CHUNK, *x.shape)) for x in expected[1:])
        )
        return (state._replace(mean=mean), expected, holed), (deviance, kept if keep else None)

    def either(carry: tuple, values: Array, holed: Array) -> tuple[tuple, tuple]:
        return lax.cond(batch_max(carry[2] | holed), in_full, settled, *carry[:2], values, holed)

    def unless_padding(carry: tuple, chunk: tuple) -> tuple[tuple, tuple]:
        spare = carry, (jnp.zeros(()), _of_padding(len(b), keep))
        return if_needed(chunk[0], either, spare, carry, *chunk[1:])

    nothing = Innovation(jnp.zeros(()), jnp.zeros(()), jnp.zeros(len(b)))
    chunks = needed, values, jnp.isnan(values).any(axis=1)
    totals, expected = lax.scan(unless_padding, (start, nothing, jnp.array(True)), chunks)[1]
    return totals.sum(), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), expected), step.matrix
