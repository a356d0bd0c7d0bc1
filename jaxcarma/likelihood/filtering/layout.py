"""What the filter in lanes reads, and how it is laid out over lanes, blocks and chunks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcarma.runtime.fusion import Hints
from jaxcarma.runtime.transforms import batch_max

CPU_LANES, _ENOUGH_LANES, _FEWEST_BLOCKS = 64, 16, 8
_NUMBERS_ON_CPU, _NUMBERS_ON_ACCELERATOR = 2**14, 2**24
"""In the transitions that are made at once."""


class System(NamedTuple):
    """Models, as the filter reads them. With bands, the row, the noise and the mean have a band
    axis after the model's."""

    rates: Float[Array, "series model p"]
    row: Float[Array, "series model p"]
    """From the state to the process."""
    noise: Float[Array, "series model"]
    mean: Float[Array, "series model"]
    first: Int[Array, "series model"] | None = None
    """Where each model's window starts, if it does not read the whole series."""
    stationary: Float[Array, "series model p p"] | None = None
    """The state's covariance, if it has a ladder for each band."""


class Data(NamedTuple):
    values: Float[Array, "series time"]
    error_variance: Float[Array, "series time"] | None
    gaps: Float[Array, "series time"]
    band: Int[Array, "series time"] | None = None
    """It picks each value's observation row, noise and mean."""
    used: Int[Array, " series"] | None = None
    """Any later values, of the series or of a window, are left out and cost no time."""
    uncounted: Int[Array, " series"] | None = None
    """So many of a window's first values only warm the filter up."""
    columns: Float[Array, "series time column"] | None = None
    """Regressors, which are filtered as the values are."""
    counted: Float[Array, "series time"] | None = None
    """Zero at any other values that only warm the filter up."""

    @property
    def width(self) -> int:
        return 1 if self.columns is None else 1 + self.columns.shape[-1]


class Options(NamedTuple):
    parallel: bool
    roughest: float
    """The plain form is trusted if the process variance is on average at most so many times the
    prediction variance. Each value's term then has an error of about 1e-16 times this."""
    window: int = 0
    """The longest that a window can be."""
    differentiated: bool = False

    def hints(self, system: System) -> Hints:
        return Hints(self.parallel, not self.differentiated).armed(system.rates)


class Layout(NamedTuple):
    """Lanes run over series, then models, then blocks."""

    series: int
    models: int
    blocks: int
    chunks: int
    steps: int
    """In each chunk."""

    @property
    def lanes(self) -> int:
        return self.series * self.models * self.blocks


def _room_in_cache(p: int, width: int) -> int:
    """A small state leaves a CPU's cache room for more lanes."""
    return 4 if p * width <= 2 else 1


def block_count(length: int, p: int, others: int, parallel: bool, width: int = 1) -> int:
    """A block costs 2p + 1 serial steps to join, so the depth is least near the square root."""
    balanced = math.isqrt(length // (2 * p + 1))
    if not parallel:
        wanted = min(CPU_LANES * _room_in_cache(p, width) // others, 2 * balanced)
        wanted *= others < _ENOUGH_LANES
        balanced = wanted // _FEWEST_BLOCKS * _FEWEST_BLOCKS * (length > 2048)
    return balanced if balanced >= _FEWEST_BLOCKS else 1


def layout_of(system: System, data: Data, options: Options) -> Layout:
    (series, models, p), length = system.rates.shape, options.window or data.values.shape[1]
    whole = options.window or data.counted is not None or system.stationary is not None
    blocks = 1 if whole else block_count(length, p, series * models, options.parallel, data.width)
    each, room = (
        -(-length // blocks),
        _NUMBERS_ON_ACCELERATOR
        if options.parallel
        else _NUMBERS_ON_CPU * _room_in_cache(p, data.width),
    )
    fitting = 2 ** (room // (series * models * blocks * p**2) or 1).bit_length() // 2
    steps = min(fitting, 128 if options.parallel else 32, -(-each // 4))
    return Layout(series, models, blocks, -(-each // steps), steps)


def of_models(x: Array, layout: Layout) -> Array:
    """From (series, model, ...) to (..., lane). A single model is left to broadcast."""
    x = jnp.moveaxis(x.reshape(-1, *x.shape[2:]), 0, -1)
    return x if x.shape[-1] == 1 else jnp.repeat(x, layout.blocks, axis=-1)


def of_data(x: Array, index: Int[Array, "step series model block"], layout: Layout) -> Array:
    """From (series, time, ...) to (step, ..., lane). The index's later axes may broadcast."""
    index = jnp.clip(index, 0, x.shape[1] - 1) + x.shape[1] * np.arange(len(x))[:, None, None]
    flat = x.reshape(-1, *x.shape[2:])
    taken = flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return in_lanes(jnp.moveaxis(taken, (1, 2, 3), (-3, -2, -1)), layout)


def in_lanes(x: Array, layout: Layout) -> Array:
    return jnp.broadcast_to(x, (*x.shape[:-3], *layout[:3])).reshape(*x.shape[:-3], -1)


def chunks_used(data: Data, layout: Layout) -> Any:
    if data.used is None:
        return layout.chunks
    return -(-batch_max(data.used.max()) // (layout.blocks * layout.steps))
