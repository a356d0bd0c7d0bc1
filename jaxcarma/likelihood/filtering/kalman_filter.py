"""The Gaussian log-density by the Kalman filter: any times, holes and measurement errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from jaxcarma.checks import positive_number
from jaxcarma.errors import InputError
from jaxcarma.likelihood.filtering import kalman_scan
from jaxcarma.likelihood.filtering.kalman_step import (
    FilterState,
    Innovation,
    Step,
    dot,
    recursion_for,
)
from jaxcarma.likelihood.inputs import impossible_if_nan, vector
from jaxcarma.process.full_model import Model, process_of
from jaxcarma.process.model import CARMA, is_traced, ladder, on_device
from jaxcarma.process.polynomials import namespace
from jaxcarma.process.state_space import transition
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray, padded_size
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.transforms import batch_max, if_needed

CHUNK = 128
SHORTEST_PADDED = 1024
SETTLED = 1e-13
"""The relative change in the prediction variance, over a chunk, at which the gain is frozen."""


@pytree
class Kalman:
    """A series in rows of ``CHUNK`` values, padded with NaN."""

    values: Float[AnyArray, "row chunk"]
    error_variance: Float[AnyArray, "row chunk"] | None
    gaps: Float[AnyArray, "row chunk"] | float
    """The time since the previous value; one number if the times are regular."""
    rows_used: Int[AnyArray, ""] | None = None
    """Any later rows are padding, which costs no time. None if there are no such rows."""
    parallel: bool = static(default=False)

    def __call__(self, model: Model | CARMA) -> Array:
        backend.require_float64()
        return _log_density(*self.seen_by(model))

    def seen_by(self, model: Model | CARMA) -> tuple[Kalman, CARMA]:
        """The data that the model's process has to explain, and that process.

        The likelihood, the residuals and every prediction start here.
        """
        return self, on_device(process_of(model))

    @property
    def settles(self) -> bool:
        """Whether the filter can reach a steady state."""
        return self.error_variance is None and jnp.ndim(self.gaps) == 0

    @property
    def cost(self) -> int:
        return 20 * np.size(self.values)

    def needed(self) -> Bool[Array, " row"] | None:
        return None if self.rows_used is None else jnp.arange(len(self.values)) < self.rows_used

    def history(self, model: CARMA) -> tuple[Innovation, Array]:
        """Each value's prediction about the mean, still padded; and F, one or one for each."""
        return _filter(self, model, keep=True)[1]


@jax.jit
def _log_density(data: Kalman, model: CARMA) -> Array:
    def in_sequence() -> Array:
        return _filter(data, model, keep=False)[0]

    def in_parallel() -> Array:
        return kalman_scan.deviance(model, data.values, data.error_variance, data.gaps)

    if data.parallel:
        too_smooth = kalman_scan.is_too_smooth(model, data.values, data.error_variance, data.gaps)
        deviance = lax.cond(batch_max(too_smooth), in_sequence, in_parallel)
    else:
        deviance = in_sequence()
    count = (~jnp.isnan(data.values)).sum()
    # A NaN mean would otherwise pass for a series with nothing observed.
    return impossible_if_nan(-(deviance + count * math.log(2 * math.pi)) / 2 + 0 * model.mean)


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
    """``step`` and ``noise`` hold either one value or, along a first axis, one for each y."""
    recursion, fixed = recursion_for(len(b)), step.matrix.ndim == 2

    def observe(
        carry: tuple[FilterState, Array], entry: tuple
    ) -> tuple[tuple[FilterState, Array], Any]:
        value, own_step, own_noise = entry
        state, expected = recursion.assimilate(
            carry[0], step if fixed else own_step, b, value, own_noise if noise.ndim else noise
        )
        missing = jnp.isnan(value)
        innovation = jnp.where(missing, 0, value) - expected.prediction
        term = jnp.log(expected.variance) + innovation**2 / expected.variance
        total = carry[1] + jnp.where(missing, 0, term)
        return (state, total), expected if keep else None

    inputs = (y, None if fixed else step, noise if noise.ndim else None)
    scan = _flat_scan if recursion.scalar else lax.scan
    (state, total), kept = scan(observe, (state, jnp.zeros(())), inputs)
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


def _run_steady(
    start: FilterState, step: Step, b: Array, data: Kalman, model: CARMA, keep: bool
) -> tuple:
    """With regular times and one noise level the gain settles between holes, and is then reused."""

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

    def run(carry: tuple, chunk: tuple) -> tuple[tuple, tuple]:
        spare = carry, (jnp.zeros(()), _of_padding(len(b), keep))
        return if_needed(chunk[0], either, spare, carry, *chunk[1:])

    nothing = Innovation(jnp.zeros(()), jnp.zeros(()), jnp.zeros(len(b)))
    chunks = data.needed(), data.values, jnp.isnan(data.values).any(axis=1)
    return lax.scan(run, (start, nothing, jnp.array(True)), chunks)[1]


def _filter(data: Kalman, model: CARMA, keep: bool) -> tuple[Array, Any]:
    rates, b = ladder(model)
    recursion, y = recursion_for(len(b)), data.values
    start, regular = recursion.stationary(len(b)), jnp.ndim(data.gaps) == 0
    fixed = recursion.step(*transition(rates * data.gaps, jnp.ones(()))) if regular else None

    # Steps are made a chunk at a time, so memory does not grow with the series, and one very long
    # gap slows only its own chunk.
    def filter_chunk(state: FilterState, chunk: tuple) -> tuple[FilterState, tuple]:
        values, errors, gaps = chunk
        step = fixed or jax.vmap(recursion.step, in_axes=-1)(*transition(rates, gaps))
        noise = model.noise + (0 if errors is None else errors)
        state, total, kept = _run_chunk(state, step, b, values - model.mean, noise, keep)
        return state, (total, kept, step.matrix if keep and not fixed else None)

    def run(state: FilterState, chunk: tuple) -> tuple[FilterState, tuple]:
        matrices = jnp.zeros((CHUNK, len(b), len(b))) if keep and not fixed else None
        spare = state, (jnp.zeros(()), _of_padding(len(b), keep), matrices)
        return if_needed(chunk[0], filter_chunk, spare, state, chunk[1:])

    chunks = (data.needed(), y, data.error_variance, None if regular else data.gaps)
    if data.settles:
        assert fixed is not None
        (totals, expected), matrices = _run_steady(start, fixed, b, data, model, keep), None
    else:
        totals, expected, matrices = lax.scan(run, start, chunks)[1]
    expected, matrices = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (expected, matrices))
    return totals.sum(), (expected, fixed.matrix if fixed else matrices)


def build(y: Any, gaps: Any, yerr: Any = None, padded: bool = False) -> Kalman:
    """From checked arrays. If ``padded``, series of nearby lengths have the same shapes."""
    used = math.ceil(len(y) / CHUNK)
    total = padded_size(len(y), SHORTEST_PADDED) if padded else used * CHUNK

    def rows(array: Any, fill: float) -> Any:
        longer = namespace(array).pad(array, (0, total - len(y)), constant_values=fill)
        return longer.reshape(-1, CHUNK)

    return Kalman(
        values=rows(y, np.nan),
        error_variance=None if yerr is None else rows(yerr**2, 0.0),
        gaps=rows(gaps, gaps[0]) if np.ndim(gaps) else gaps,
        rows_used=used if padded else None,
        parallel=backend.tuning().parallel,
    )


def gaps_before(times: np.ndarray) -> np.ndarray:
    """The first value has no predecessor, and any gap leaves the stationary state as it is."""
    gaps = np.diff(times)
    return np.concatenate([gaps[:1] if len(gaps) else [1.0], gaps])


def checked_gaps(n: int, delta: Any, times: Any) -> Any:
    if (delta is None) == (times is None):
        raise InputError("Give either delta, for regular times, or times; not both or neither.")
    if times is None:
        return positive_number("delta", delta)
    if is_traced(times):
        raise InputError(
            "times must be concrete: build the likelihood outside the traced function."
        )
    gaps = gaps_before(vector("times", times, n))
    if not (gaps > 0).all():
        where = 1 + np.argmin(gaps[1:] > 0)
        raise InputError(f"times must increase strictly, but they do not at position {where}.")
    return gaps


def checked_errors(y: Any, yerr: Any) -> Any:
    if yerr is None:
        return None
    yerr = vector("yerr", yerr, len(y))
    xp = namespace(y, yerr)
    yerr = xp.where(xp.isnan(y), 0.0, yerr)
    if not is_traced(yerr) and not (yerr >= 0).all():
        where = np.argmin(yerr >= 0)
        raise InputError(f"yerr must be zero or more, but it is {yerr[where]} at position {where}.")
    return yerr


def kalman(y: Any, delta: float | None = None, *, times: Any = None, yerr: Any = None) -> Kalman:
    """The Gaussian log-density, in O(N) time. NaN in y is a missing value.

    Choose it for holes, uneven ``times`` or known measurement errors ``yerr`` (standard
    deviations). For a long complete series `exact` gives the same number much faster.
    """
    backend.require_float64()
    y = vector("y", y)
    return build(y, checked_gaps(len(y), delta, times), checked_errors(y, yerr))
