"""Paths beyond the last value, drawn from the filter's own nodes, in standard units."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.filtering.kalman_step import dot
from jaxcarma.likelihood.filtering.moves import times_transposed
from jaxcarma.likelihood.mixture import history, step
from jaxcarma.likelihood.mixture.history import Batch, chosen, pick
from jaxcarma.likelihood.mixture.lanes import CHUNK
from jaxcarma.likelihood.mixture.nodes import Lanes, Nodes, apply
from jaxcarma.likelihood.mixture.rules import Rule
from jaxcarma.likelihood.mixture.step import State
from jaxcarma.process.paths import correlate
from jaxcarma.process.state_space import multiply
from jaxcarma.runtime import backend, pool
from jaxcarma.runtime.arrays import AnyArray, pad, padded_size
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.programs import Program

_LANES = {False: 64, True: 4096}
"""On a CPU, and on an accelerator."""


class Start(NamedTuple):
    """A normal law for the state in each lane, and the filter that a moving volatility needs."""

    mean: Float[AnyArray, "p lane"]
    covariance: Float[AnyArray, "p p lane"]
    state: State


class Ahead(NamedTuple):
    """Of the process about its mean. Axes: (time, lane)."""

    path: AnyArray
    centre: AnyArray
    spread: AnyArray
    """The path's mean and variance, given its last state and the node that was drawn."""
    mean: AnyArray
    variance: AnyArray
    """The same, given only the start and the volatility's path."""


@Program
def _ahead(batch: Batch, start: Start, uniforms: Array, normals: Array) -> Ahead:
    lanes, hints, row = batch.lanes, batch.hints, batch.lanes.row

    def visit(carry: tuple, nodes: Nodes, pieces: tuple, entry: tuple) -> tuple:
        (x, mean, covariance, state), (uniform, normal), F = carry, entry, nodes.transition
        scale, cells = step.scale_of(lanes.law, state.activity), pieces[0]
        weight, shifts, covariances = (
            part.reshape(*part.shape[:-3], -1, len(uniform)) for part in nodes[1:4]
        )
        node = pick(weight, uniform)
        process_noise, centre = (
            scale**2 * chosen(covariances, node),
            apply(F, x) + scale * chosen(shifts, node),
        )
        x, mean = hints.store((centre + correlate(process_noise, normal[1:]), apply(F, mean)))
        covariance = times_transposed(multiply(F, covariance), F)
        covariance += scale**2 * (cells.older + cells.recent * cells.square.mean(axis=2))
        if "volatility_share" in lanes.law:
            value = dot(x, row) + jnp.sqrt(lanes.noise) * normal[0]
            state = step.step(lanes, state, nodes, value, lanes.noise, hints)[0]
        seen = [
            dot(part, row)
            for part in (x, centre, dot(process_noise, row), mean, dot(covariance, row))
        ]
        return (x, mean, covariance, state), Ahead(*seen)

    x = start.mean + correlate(start.covariance, normals[0, 1:])
    return batch.scan(visit, (x, *start), (uniforms, normals[1:]))[1]


def start_from(state: State, rng: np.random.Generator) -> Start:
    gaussian = pick(state.weight, rng.random(len(state.activity)))  # type: ignore[arg-type]
    return Start(chosen(state.mean, gaussian), chosen(state.covariance, gaussian), state)


def ahead(lanes: Lanes, start: Start, gaps: np.ndarray, rule: Rule, key: Key) -> Ahead:
    """At each step the lanes' uniforms are stratified, so that rare jumps are drawn as often as
    they should be."""
    (p, count), n, size = lanes.row.shape, len(gaps), _LANES[backend.tuning().parallel]
    steps, rng = padded_size(n, CHUNK, fine=n > 4 * CHUNK), key.generator()
    strata = rng.permuted(np.tile(np.arange(count, dtype=np.int32), (steps, 1)), axis=1)
    even = np.allclose(gaps, gaps[0], rtol=1e-9, atol=0)
    each: Any = float(gaps[0]) if even else pad(gaps, steps, 1.0)[:, None]

    def of_group(first: int) -> Ahead:
        own, rng = np.minimum(first + np.arange(size), count - 1), key.child(first).generator()
        models, begin = jax.tree.map(lambda x: x[..., own], (lanes, start))
        uniforms = (strata[:, own] + rng.random((steps, size))) / count
        normals = rng.standard_normal((steps + 1, p + 1, size))
        found = _ahead(Batch(models, None, None, each, rule), begin, uniforms, normals)
        return Ahead(*(x[:n, : count - first] for x in found))

    return history.joined([of_group(0), *pool.spread(of_group, range(size, count, size))])
