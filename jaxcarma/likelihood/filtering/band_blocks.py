"""The likelihood of several bands cut into blocks of time, as `time_blocks` cuts one series'."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxcarma.likelihood.filtering import layout
from jaxcarma.likelihood.filtering.deviance import deviances
from jaxcarma.likelihood.filtering.multiband import Multiband, system_of
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static


def window_length(length: AnyArray, overlap: AnyArray, lagged: bool) -> AnyArray:
    """Other lags can move later values in front of a block's own, so some of those are read too."""
    return overlap + length + lagged * (overlap // 2)


@pytree
class BandBlocks:
    """The rows are in order at the mode's lags. A group is the index of a block's first row, and a
    block keeps its rows at any lags."""

    data: Multiband
    model_of: Callable[[Any], Any]
    length: Int[AnyArray, ""]
    overlap: Int[AnyArray, ""]
    longest: int = static()
    """The longest that a window can be, without compiling again."""

    in_lanes = True

    @property
    def cost(self) -> int:
        return 4 * self.longest

    def _window(self, first: Array, lag: Array) -> layout.Data:
        data, places = self.data, jnp.arange(self.longest) - self.overlap
        count = window_length(self.length, self.overlap, data.lagged)
        inside = (first + places >= 0) & (first + places < len(data.values))
        window = data.take(jnp.clip(first + places, 0, len(data.values) - 1))
        window = dataclasses.replace(
            window,
            values=jnp.where(inside & (places + self.overlap < count), window.values, jnp.nan),
            counted=((places >= 0) & (places < self.length)).astype(float),
            count=count,
        )
        return jax.tree.map(lambda x: x[0], window.in_order(lag)[0].in_lanes())

    def __call__(self, position: Any) -> Callable[[Int[Array, " group"]], Float[Array, " group"]]:
        model = self.model_of(position)
        system = system_of(model)

        def terms(firsts: Array) -> Array:
            windows = jax.vmap(self._window, (0, None))(firsts, model.lag)
            each = jax.tree.map(lambda x: jnp.repeat(x, len(firsts), axis=0), system)
            return -deviances(each, windows, self.data.options)[:, 0] / 2

        return terms
