"""The device in use, its precision, and the settings that suit it."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import jax

from jaxcarma.errors import InputError


@dataclass(frozen=True)
class Tuning:
    """Choices that change speed and memory on a kind of device, never the answer."""

    shift_block: int
    """Aliasing shifts evaluated at once."""
    grid_cells: int
    """Most (frequency, shift) pairs that one evaluation holds in memory."""
    parallel: bool
    """Whether to reduce whole arrays and use associative scans, instead of short loops."""
    series_at_once: int
    """How many series of a survey share one vmapped call."""
    starts_at_once: int
    """How many starts of a search share one vmapped call. A CPU gives each call one core."""


CPU = Tuning(shift_block=10, grid_cells=2**22, parallel=False, series_at_once=4, starts_at_once=8)
ACCELERATOR = Tuning(
    shift_block=128, grid_cells=2**22, parallel=True, series_at_once=64, starts_at_once=16
)


def device() -> Any:
    """The device that new arrays go to; it follows ``jax.default_device``."""
    chosen = getattr(jax.config, "jax_default_device", None)
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def tuning() -> Tuning:
    return CPU if device().platform == "cpu" else ACCELERATOR


def host() -> Any:
    """A CPU device, or the current one where JAX was told to start no other."""
    try:
        return device() if device().platform == "cpu" else jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return device()


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_threads() -> int:
    """How many programs are worth running at once on the current device."""
    return 1 if tuning().parallel else cores()


def memory() -> float:
    """The current device's memory in bytes; infinite if it cannot be found."""
    if device().platform != "cpu":
        return (device().memory_stats() or {}).get("bytes_limit", math.inf)
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def require_memory(needed: float) -> None:
    if needed > (available := memory()):
        raise MemoryError(
            f"it needs at least {needed / 1e9:,.1f} GB, and the device has {available / 1e9:,.1f}"
        )


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise InputError(
            "A likelihood needs float64: in float32 its rounding error is larger than the "
            'posterior\'s detail. Call jax.config.update("jax_enable_x64", True) first, or build '
            "and use it inside `with jax.enable_x64(True):`."
        )
