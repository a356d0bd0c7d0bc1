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

from jaxcarma.checks import positive_number
from jaxcarma.errors import InputError
from jaxcarma.likelihood import kalman_scan
from jaxcarma.likelihood.inputs import impossible_if_nan, vector
from jaxcarma.likelihood.kalman_step import Belief, News, Step, dot, recursion_for
from jaxcarma.process.model import CARMA, is_traced, ladder, on_device
from jaxcarma.process.polynomials import namespace
from jaxcarma.process.state_space import transition
from jaxcarma.runtime import backend
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.transforms import batch_max

CHUNK = 128
SETTLED = 1e-13
"""The relative change in the prediction variance, over a chunk, at which the gain is frozen."""


@pytree
class Kalman:
    """A series in rows of ``CHUNK`` values, padded with NaN."""

    values: Any
    error_variance: Any
    """None without measurement errors."""
    gaps: Any
    """The time since the previous value; one number if the times are regular."""
    parallel: bool = static(default=False)

    def __call__(self, model: CARMA) -> Array:
        backend.require_float64()
        return _log_density(self, on_device(model))

    @property
    def settles(self) -> bool:
        """Whether the filter can reach a steady state."""
        return self.error_variance is None and jnp.ndim(self.gaps) == 0

    def history(self, model: CARMA) -> tuple[News, Array]:
        """Each value's prediction about the mean, still padded; and F, one or one for each."""
        return _filter(self, on_device(model), keep=True)[1]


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


def _run_chunk(belief: Belief, step: Step, b: Array, y: Array, noise: Array, keep: bool) -> tuple:
    """``step`` and ``noise`` hold either one value or, along a first axis, one for each y."""
    recursion, fixed = recursion_for(len(b)), step.matrix.ndim == 2

    def observe(carry: tuple[Belief, Array], entry: tuple) -> tuple[tuple[Belief, Array], Any]:
        value, own_step, own_noise = entry
        belief, news = recursion.assimilate(
            carry[0], step if fixed else own_step, b, value, own_noise if noise.ndim else noise
        )
        missing = jnp.isnan(value)
        innovation = jnp.where(missing, 0, value) - news.prediction
        term = jnp.log(news.variance) + innovation**2 / news.variance
        total = carry[1] + jnp.where(missing, 0, term)
        return (belief, total), news if keep else None

    inputs = (y, None if fixed else step, noise if noise.ndim else None)
    scan = _flat_scan if recursion.scalar else lax.scan
    (belief, total), kept = scan(observe, (belief, jnp.zeros(())), inputs)
    return belief, total, kept


def _run_settled_chunk(
    mean: Array, news: News, step: Step, b: Array, y: Array
) -> tuple[Array, Array, Array]:
    row = dot(b, step.matrix)

    def observe(mean: Array, value: Array) -> tuple[Array, Array]:
        prediction = dot(row, mean)
        return dot(step.matrix.T, mean) + news.gain * (value - prediction), prediction

    mean, predictions = lax.scan(observe, mean, y)
    squares = ((y - predictions) ** 2).sum()
    return mean, len(y) * jnp.log(news.variance) + squares / news.variance, predictions


def _run_steady(start: Belief, step: Step, b: Array, y: Array, model: CARMA, keep: bool) -> tuple:
    """With regular times and one noise level the gain settles between holes, and is then reused."""

    def in_full(belief: Belief, before: News, values: Array, holed: Array) -> tuple:
        belief, deviance, kept = _run_chunk(belief, step, b, values - model.mean, model.noise, keep)
        news = recursion_for(len(b)).assimilate(belief, step, b, jnp.zeros(()), model.noise)[1]
        moving = jnp.abs(news.variance - before.variance) > SETTLED * news.variance
        return (belief, news, moving | holed), (deviance, kept)

    def settled(belief: Belief, news: News, values: Array, holed: Array) -> tuple:
        mean, deviance, predictions = _run_settled_chunk(
            belief.mean, news, step, b, values - model.mean
        )
        kept = News(predictions, *(jnp.broadcast_to(x, (CHUNK, *x.shape)) for x in news[1:]))
        return (belief._replace(mean=mean), news, holed), (deviance, kept if keep else None)

    def run(carry: tuple, chunk: tuple[Array, Array]) -> tuple[tuple, tuple]:
        return lax.cond(batch_max(carry[2] | chunk[1]), in_full, settled, *carry[:2], *chunk)

    nothing = News(jnp.zeros(()), jnp.zeros(()), jnp.zeros(len(b)))
    return lax.scan(run, (start, nothing, jnp.array(True)), (y, jnp.isnan(y).any(axis=1)))[1]


def _filter(data: Kalman, model: CARMA, keep: bool) -> tuple[Array, Any]:
    rates, b = ladder(model)
    recursion, y = recursion_for(len(b)), data.values
    start, regular = recursion.stationary(len(b)), jnp.ndim(data.gaps) == 0
    fixed = recursion.step(*transition(rates * data.gaps, jnp.ones(()))) if regular else None

    # Steps are made a chunk at a time, so memory does not grow with the series, and one very long
    # gap slows only its own chunk.
    def run(belief: Belief, chunk: tuple) -> tuple[Belief, tuple]:
        values, errors, gaps = chunk
        step = fixed or jax.vmap(recursion.step, in_axes=-1)(*transition(rates, gaps))
        noise = model.noise + (0 if errors is None else errors)
        belief, total, kept = _run_chunk(belief, step, b, values - model.mean, noise, keep)
        return belief, (total, kept, step.matrix if keep and not fixed else None)

    chunks = (y, data.error_variance, None if regular else data.gaps)
    if data.settles:
        assert fixed is not None
        (totals, news), matrices = _run_steady(start, fixed, b, y, model, keep), None
    else:
        totals, news, matrices = lax.scan(run, start, chunks)[1]
    news, matrices = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (news, matrices))
    return totals.sum(), (news, fixed.matrix if fixed else matrices)


def build(y: Any, gaps: Any, yerr: Any = None, length: int = 0) -> Kalman:
    """From checked arrays, padded to at least ``length``."""
    total = CHUNK * math.ceil(max(len(y), length) / CHUNK)

    def rows(array: Any, fill: float) -> Any:
        padded = namespace(array).pad(array, (0, total - len(y)), constant_values=fill)
        return padded.reshape(-1, CHUNK)

    return Kalman(
        values=rows(y, np.nan),
        error_variance=None if yerr is None else rows(yerr**2, 0.0),
        gaps=rows(gaps, gaps[0]) if np.ndim(gaps) else gaps,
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
