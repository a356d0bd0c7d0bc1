"""How many shifts the aliasing sum needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcarma.checks import positive_number
from jaxcarma.errors import InputError
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.isolation import isolated

_SHIFTS = 2**14
_PROBES = np.array([0.0001, 0.01, 0.1, 0.25, 0.5, 0.75, 1.0]) * math.pi


def truncation_errors(density: Callable[[Any], Any], delta: float) -> np.ndarray:
    """For K = 0, 1, ...: the sum's largest relative error over frequencies across the band."""
    shifts = 2 * math.pi * np.arange(-_SHIFTS, _SHIFTS + 1)
    with isolated():
        grid = (_PROBES[:, None] + shifts) / delta
        values = np.asarray(jax.jit(jax.vmap(density))(grid.ravel()))
    if values.shape != (grid.size,) or np.iscomplexobj(values):
        raise InputError("The spectral density must map one frequency to one real number.")
    if not (values >= 0).all() or np.isinf(values).any():
        raise InputError("The spectral density must be finite and not negative at every frequency.")
    values = values.reshape(grid.shape)
    pairs = values[:, _SHIFTS + 1 :] + values[:, _SHIFTS - 1 :: -1]
    # Beyond the grid, each octave of shifts is taken to shrink as the last one did.
    last, before = (
        pairs[:, _SHIFTS // 2 :].sum(axis=1),
        pairs[:, _SHIFTS // 4 : _SHIFTS // 2].sum(axis=1),
    )
    if ((last > 0) & (last >= 0.999 * before)).any():
        raise InputError("The spectral density does not decay fast enough to have a variance.")
    beyond = last**2 / np.where(last > 0, before - last, 1)
    tails = np.cumsum(pairs[:, ::-1], axis=1)[:, ::-1] + beyond[:, None]
    return (tails / np.maximum(values.sum(axis=1) + beyond, 1e-300)[:, None]).max(axis=0)


def choose_K(density: CARMA | Callable[[Any], Any], delta: float, tolerance: float = 1e-3) -> int:
    """The least K for which the sum over |j| <= K is within a relative ``tolerance``.

    ``density`` is a model, or a function from one frequency to the spectral density there.
    """
    function = density.spectrum if isinstance(density, CARMA) else density
    errors = truncation_errors(function, positive_number("delta", delta))
    if errors[-1] > positive_number("tolerance", tolerance):
        raise InputError(
            f"This spectrum decays so slowly that K = {len(errors) - 1:,} still leaves an error of "
            f"{errors[-1]:.2g}. Raise the tolerance."
        )
    return int(np.argmax(errors <= tolerance))
