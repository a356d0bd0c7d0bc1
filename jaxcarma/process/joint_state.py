"""The state that several bands observe: one ladder, or a ladder for each band side by side.

Entry k of ladder b is at place k * ladders + b.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcarma.process import paths, state_space
from jaxcarma.process.bands import Bands, CorrelatedCARMA, SharedCARMA
from jaxcarma.process.model import ladder, unchecked
from jaxcarma.process.state_space import multiply


class JointState(NamedTuple):
    rates: Float[Array, " state"]
    rows: Float[Array, "band state"]
    """From the state to each band's process."""
    stationary: Float[Array, "state state"] | None
    """Its covariance; None for one ladder, which has the identity."""


def _solve(augmented: Float[Array, "row column b c"]) -> Float[Array, "row b c"]:
    """Gauss-Jordan elimination. The matrix dissipates, so it needs no pivoting, and a program
    with LAPACK's solver could not be kept on disk."""
    places = jnp.arange(len(augmented)).reshape(-1, *[1] * (augmented.ndim - 1))

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k]
        return jnp.where(places == k, pivot, rows - rows[:, k][:, None] * pivot)

    return lax.fori_loop(0, len(augmented), eliminate, augmented, unroll=len(augmented) == 1)[:, -1]


def _stationary(rates: Float[Array, "band p"], correlation: Array) -> Array:
    """Each block S solves A_b S + S A_c' + correlation_bc B_b B_c' = 0."""
    bands, p = rates.shape
    drift, eye = jnp.moveaxis(state_space.drift(rates), 0, -1), np.eye(p)[..., None]
    left, right = drift[:, None, :, None] * eye[:, None], eye[:, None, :, None] * drift[:, None]
    operator = -(left[..., None] + right[..., None, :]).reshape(p * p, p * p, bands, bands)
    loading = jnp.sqrt(2 * rates[:, 0])
    source = np.eye(p * p, 1)[..., None, None] * (correlation * loading * loading[:, None])
    blocks = _solve(jnp.concatenate([operator, source], axis=1)).reshape(p, p, bands, bands)
    blocks = jnp.where(np.eye(bands, dtype=bool), eye[..., None], blocks)
    return blocks.swapaxes(1, 2).reshape(p * bands, p * bands)


def joint_state(model: Bands) -> JointState:
    rates, row = ladder(unchecked(model.alpha, model.beta, model.sigma2, 0.0, 0.0))
    if isinstance(model, SharedCARMA):
        return JointState(rates, model.gain[:, None] * row, None)
    assert isinstance(model, CorrelatedCARMA)
    rows = (row[:, :, None] * np.eye(len(row))[:, None]).reshape(len(row), -1)
    return JointState(rates.T.ravel(), rows, _stationary(rates, model.correlation))


def _states(state: JointState, gaps: Array, normals: Array, parallel: bool) -> Array:
    size, stationary = len(state.rates), state.stationary
    if stationary is None:
        change, covariance = state_space.transition(state.rates, gaps)
        process_noise = paths.correlate(covariance, normals).at[:, 0].set(normals[:, 0])
        return paths.propagate(change, process_noise, parallel)
    each = jax.vmap(state_space.transition, (1, None), 1)
    blocks = each(state.rates.reshape(-1, len(state.rows)), gaps).change
    change = blocks[:, :, :, None] * np.eye(len(state.rows))[:, None, :, None]
    change = change.reshape(size, size, -1)
    # P - F P F', without subtracting P from itself.
    moved = multiply(change, stationary[..., None])
    covariance = -(moved + moved.swapaxes(0, 1) + multiply(moved, change.swapaxes(0, 1)))
    process_noise = paths.correlate(covariance.at[..., 0].set(stationary), normals)
    return paths.propagate(change, process_noise, parallel)


def gaussian_values(
    model: Bands,
    times: Float[Array, " value"],
    band: Int[Array, " value"],
    normals: Float[Array, "state value"],
    parallel: bool = False,
) -> Float[Array, " value"]:
    """Each band's process at its times, in any order, about its mean and without its noise."""
    state, shifted = joint_state(model), times - model.lag[band]
    order = jnp.argsort(shifted)
    gaps = jnp.diff(shifted[order], prepend=shifted[order[:1]])
    states = _states(state, gaps, normals, parallel)
    return jnp.zeros_like(gaps).at[order].set((state.rows[band[order]].T * states).sum(axis=0))


def state_size(model: Bands) -> int:
    return model.order[0] * (1 if isinstance(model, SharedCARMA) else model.lag.shape[-1])
