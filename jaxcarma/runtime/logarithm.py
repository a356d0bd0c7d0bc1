"""Float64 logarithms for hot loops. XLA's own is the slowest part of a likelihood's term."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcarma.runtime import backend

_ROOT_HALF = 0x3FE6A09E667F3BCD
"""The bits of sqrt(1/2)."""
_MANTISSA_BITS, _BIAS = 52, 1023


@jax.custom_jvp
def _by_series(x: Array) -> Array:
    """x = 2^e m with m within sqrt(2) of one, and log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (m - 1) / (m + 1)
    square, series = s * s, jnp.full_like(s, 2 / 19)
    for k in range(17, 0, -2):
        series = series * square + 2 / k
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    return jnp.where((x > 0) & (x < math.inf), value, jnp.nan)


_by_series.defjvp(lambda primals, tangents: (_by_series(*primals), tangents[0] / primals[0]))


def log_positive(x: Array) -> Array:
    """Within three units in the last place. On a CPU it is NaN unless x is positive and finite."""
    return jnp.log(x) if backend.tuning().parallel or x.dtype != jnp.float64 else _by_series(x)


class Product(NamedTuple):
    """A running product that cannot overflow, so that a sum of logs takes one logarithm."""

    mantissa: Array
    exponent: Array

    @staticmethod
    def one(size: int) -> Product:
        return Product(jnp.ones(size), jnp.zeros(size, jnp.int64))

    def times(self, x: Array) -> Product:
        """A negative factor makes it NaN."""
        product = self.mantissa * jnp.where(x > 0, x, jnp.nan)
        bits = lax.bitcast_convert_type(lax.stop_gradient(product), jnp.int64)
        biased = lax.shift_right_logical(bits, jnp.int64(_MANTISSA_BITS))
        scale = lax.bitcast_convert_type((2 * _BIAS - biased) << _MANTISSA_BITS, jnp.float64)
        return Product(product * scale, self.exponent + biased - _BIAS)

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.exponent * math.log(2)
