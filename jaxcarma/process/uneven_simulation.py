"""Gaussian values at any times: of one series, or of several bands."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array

from jaxcarma.errors import InputError
from jaxcarma.process.bands import Bands, check_band_count, check_one
from jaxcarma.process.joint_state import gaussian_values, state_size
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import pad, padded_size
from jaxcarma.runtime.programs import sequential_program

_SHORTEST_PADDED = 1024


@sequential_program
def _values(model: Bands, times: Array, band: Array, normals: Array) -> Array:
    return gaussian_values(model, times, band, normals)


def elapsed_times(times: Any) -> np.ndarray:
    """A user's times, checked, and measured from the earliest."""
    array = np.asarray(times)
    if (
        array.dtype.kind not in "iuf"
        or array.ndim != 1
        or not array.size
        or not np.isfinite(array).all()
    ):
        raise InputError("times must be a list of finite numbers.")
    return (array - array.min()).astype(np.float64)


def simulate_at(model: Bands, times: Any, bands: Any, rng: np.random.Generator) -> np.ndarray:
    """With ``bands``, a value for each time; without, (time, band)."""
    check_one(model)
    times, count = elapsed_times(times), len(model.lag)
    if bands is None:
        every = np.repeat(times, count), np.tile(np.arange(count), len(times))
        return simulate_at(model, *every, rng).reshape(-1, count)
    band, n = np.asarray(bands), len(times)
    if band.shape != (n,) or band.dtype.kind not in "iu" or band.min() < 0:
        raise InputError(
            "bands needs each time's place on the model's band axis: whole numbers from 0."
        )
    check_band_count(model, int(band.max()) + 1)
    size, states = padded_size(n, _SHORTEST_PADDED), state_size(model)
    backend.require_memory(64 * size * states**2)
    # The padding comes after every value, whatever the lags.
    later = pad(times, size, times.max() + np.ptp(model.lag) + 1), pad(band.astype(int), size)
    process = _values(model, *later, pad(rng.standard_normal((states, n)), size))[:n]
    return model.mean[band] + process + np.sqrt(model.noise[band]) * rng.standard_normal(n)
