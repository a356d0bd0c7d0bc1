"""Checks on the arrays that a likelihood is built from. A traced array has only its shape."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.checks import positive_number
from jaxcarma.errors import Finding, InputError, warn_of
from jaxcarma.process.model import is_traced

_COARSE = 0.01


def vector(name: str, values: Any, length: int | None = None) -> Any:
    """One axis of real numbers, NaN where masked, and none infinite."""
    if is_traced(values):
        array: Any = jnp.asarray(values, dtype=float)
    else:
        try:
            if np.asarray(values).dtype.kind in "cmM":
                raise TypeError
            array = np.asarray(np.ma.asarray(values, dtype=np.float64).filled(np.nan))
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold real numbers.") from None
        if np.isinf(array).any():
            raise InputError(f"{name} is infinite at position {np.isinf(array).argmax()}.")
    if length is not None and array.ndim == 0:
        return array + np.zeros(length)
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{name} must have one axis and some values; its shape is {array.shape}.")
    if length is not None and len(array) != length:
        raise InputError(f"{name} has {len(array)} values, but y has {length}.")
    return array


def complete_series(y: Any, delta: Any) -> tuple[Any, float]:
    y = vector("y", y)
    if len(y) < 3:
        raise InputError(f"y is too short: it has {len(y)} values, and one frequency needs 3.")
    if not is_traced(y) and np.isnan(y).any():
        raise InputError(
            f"y has {np.isnan(y).sum()} missing values, and a Fourier transform needs a complete "
            "series. Use the Kalman likelihood, which handles them exactly."
        )
    return y, concrete_interval(delta)


def concrete_interval(delta: Any) -> float:
    if is_traced(delta):
        raise InputError(
            "delta cannot be traced here: mark it as static. jaxcarma.numpyro.CARMADistribution "
            "takes a traced one."
        )
    return positive_number("delta", delta)


def require_order(gaps: np.ndarray, ties: bool) -> None:
    """``gaps`` are the differences of the times, along the last axis."""
    if (right := gaps >= 0 if ties else gaps > 0).all():
        return
    first = tuple(np.argwhere(~right)[0].tolist())
    where = (*first[:-1], first[-1] + 1) if gaps.ndim > 1 else first[0] + 1
    if gaps[first] == 0:
        raise InputError(f"The time at position {where} repeats. Repeated times need yerr.")
    raise InputError(f"times must increase, but they do not at position {where}. Sort the rows.")


def impossible_if_nan(log_likelihood: Array, noise: Any = 0.0) -> Array:
    """A model outside the stationary region computes to NaN; samplers expect minus infinity.

    A slightly negative ``noise`` variance computes to a number, which an optimiser may prefer.
    """
    return jnp.where(jnp.isnan(log_likelihood) | jnp.any(noise < 0), -jnp.inf, log_likelihood)


def warn_of_rounding(times: Any) -> None:
    """An array that JAX made before float64 was switched on keeps its seven digits."""
    if is_traced(times) or getattr(times, "dtype", None) != np.float32 or np.size(times) < 2:
        return
    times = np.asarray(times).ravel()
    step, gaps = float(np.spacing(np.abs(times).max())), np.diff(np.unique(times))
    if (times % 1).any() and gaps.size and step > _COARSE * np.median(gaps):
        message = (
            f"The times are float32, and so are rounded to about {step:.2g}, beside a median gap "
            f"of {np.median(gaps):.2g}. Make them in float64, or subtract the first beforehand."
        )
        warn_of([Finding("rounded_times", message, {"step": step})], stacklevel=5)
