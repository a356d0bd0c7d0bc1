"""The Gaussian log-density by the Kalman filter: any times, holes and measurement errors."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcarma.errors import InputError
from jaxcarma.likelihood.filtering import lanes, layout, steady
from jaxcarma.likelihood.filtering.deviance import deviances
from jaxcarma.likelihood.filtering.kalman_step import Innovation
from jaxcarma.likelihood.filtering.steady import CHUNK
from jaxcarma.likelihood.inputs import (
    concrete_interval,
    impossible_if_nan,
    require_order,
    vector,
    warn_of_rounding,
)
from jaxcarma.process.full_model import Model, process_of
from jaxcarma.process.model import CARMA, is_traced, ladder, on_device
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import AnyArray, padded_size
from jaxcarma.runtime.pytree import pytree, static

SHORTEST_PADDED = 1024
ROUGHEST = 1e5
"""See `layout.Options`."""
_FEW_HOLES = 0.25
"""Of the rows. With more, the gain has no time to settle."""


@pytree
class Kalman:
    """A series in rows of ``CHUNK`` values, padded with NaN."""

    values: Float[AnyArray, "row chunk"]
    error_variance: Float[AnyArray, "row chunk"] | None
    gaps: Float[AnyArray, "row chunk"] | float
    """The time since the previous value; one number if the times are regular."""
    count: Int[AnyArray, ""] | None = None
    """Any later values are padding, which costs no time. None if there is next to none."""
    settles: bool = static(default=False)
    """Whether the steady-state filter runs, and not the one in lanes."""
    options: layout.Options = static(default=layout.Options(False, ROUGHEST))

    def __call__(self, model: Model | CARMA) -> Array:
        backend.require_float64()
        return _log_density(*self.seen_by(model))

    def seen_by(self, model: Model | CARMA) -> tuple[Kalman, CARMA]:
        """The data that the model's process has to explain, and that process.

        The likelihood, the residuals and every prediction start here.
        """
        return self, on_device(process_of(model))

    @property
    def cost(self) -> int:
        return 20 * np.size(self.values)

    def first(self, count: int) -> Kalman:
        """The same compiled code, on about the first ``count`` values alone."""
        return dataclasses.replace(self, count=count)

    def needed(self) -> Bool[Array, " row"] | None:
        return None if self.count is None else CHUNK * jnp.arange(len(self.values)) < self.count

    def in_lanes(self) -> layout.Data:
        values, errors, gaps = jax.tree.map(
            lambda x: jnp.reshape(x, (1, -1)), (self.values, self.error_variance, self.gaps)
        )
        return layout.Data(values, errors, gaps, used=jax.tree.map(jnp.atleast_1d, self.count))

    def history(self, model: CARMA) -> tuple[Innovation, Array]:
        """Each value's prediction about the mean, still padded; and F, one or one for each."""
        if self.settles:
            return steady.run(self.values, self.needed(), self.gaps, model, keep=True)[1:]
        return lanes.history(system_of(model), self.in_lanes(), self.options)


def system_of(model: CARMA) -> layout.System:
    return layout.System(*(x[None, None] for x in (*ladder(model), model.noise, model.mean)))


@jax.jit
def _log_density(data: Kalman, model: CARMA) -> Array:
    if data.settles:
        deviance = steady.run(data.values, data.needed(), data.gaps, model, keep=False)[0]
        deviance += (~jnp.isnan(data.values)).sum(dtype=float) * math.log(2 * math.pi)
    else:
        deviance = deviances(system_of(model), data.in_lanes(), data.options)[0, 0]
    # A NaN mean would otherwise pass for a series with nothing observed.
    return impossible_if_nan(-deviance / 2 + 0 * model.mean, model.noise)


def build(
    y: Any, gaps: Any, yerr: Any = None, padded: bool = False, roughest: float = ROUGHEST
) -> Kalman:
    """From checked arrays. If ``padded``, series of nearby lengths have the same shapes."""
    used = math.ceil(len(y) / CHUNK)
    total = padded_size(len(y), SHORTEST_PADDED) if padded else used * CHUNK

    def rows(array: Any, fill: float) -> Any:
        longer = namespace(array).pad(array, (0, total - len(y)), constant_values=fill)
        return longer.reshape(-1, CHUNK)

    parallel = backend.tuning().parallel
    settles = yerr is None and not np.ndim(gaps) and not parallel
    if settles and not is_traced(y):
        settles = np.isnan(rows(np.asarray(y), 0.0)[:used]).any(axis=1).mean() <= _FEW_HOLES
    return Kalman(
        values=rows(y, np.nan),
        error_variance=None if yerr is None else rows(yerr**2, 0.0),
        gaps=rows(gaps, 0.0) if np.ndim(gaps) else gaps,
        count=len(y) if padded else None,
        settles=bool(settles),
        options=layout.Options(parallel, roughest),
    )


def gaps_before(times: Any) -> Any:
    """The first value has no predecessor, and any gap leaves the stationary state as it is."""
    xp = namespace(times)
    gaps = xp.diff(times)
    return xp.concatenate(
        [gaps.mean(axis=-1, keepdims=True) if gaps.size else 0 * times + 1, gaps], axis=-1
    )


def checked_gaps(n: int, delta: Any, times: Any, ties: bool) -> Any:
    if (delta is None) == (times is None):
        raise InputError("Give either delta, for regular times, or times; not both or neither.")
    if times is None:
        return concrete_interval(delta)
    warn_of_rounding(times)
    gaps = gaps_before(vector("times", times, n))
    if is_traced(gaps):
        # Times out of order then give a density of zero, and not a wrong one.
        return jnp.where(gaps >= 0, gaps, jnp.nan)
    require_order(gaps[1:], ties)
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
    ``times`` may be traced and differentiated, and with ``yerr`` they may repeat.
    """
    backend.require_float64()
    y = vector("y", y)
    return build(y, checked_gaps(len(y), delta, times, yerr is not None), checked_errors(y, yerr))
