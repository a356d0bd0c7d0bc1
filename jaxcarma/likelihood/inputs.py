"""Checks on the arrays that a likelihood is built from. A traced array has only its shape."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.checks import positive_number
from jaxcarma.errors import InputError
from jaxcarma.process.model import is_traced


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
    return y, positive_number("delta", delta)


def impossible_if_nan(log_likelihood: Array) -> Array:
    """A model outside the stationary region computes to NaN; samplers expect minus infinity."""
    return jnp.where(jnp.isnan(log_likelihood), -jnp.inf, log_likelihood)
