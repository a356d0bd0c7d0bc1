"""How two bands' processes are related at each frequency."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.likelihood.inputs import vector
from jaxcarma.process import polynomials
from jaxcarma.process.bands import Bands, SharedCARMA
from jaxcarma.report.band_result import BandResult

_DRAWS, _FREQUENCIES = 1000, 60


def frequencies(post: BandResult) -> np.ndarray:
    """From one cycle in the whole span to the Nyquist frequency of the densest band."""
    times = post.series.pooled().times
    return np.geomspace(2 * math.pi / np.ptp(times), math.pi / post.series.delta, _FREQUENCIES)


def _delay(models: Bands, b: int, omega: np.ndarray) -> np.ndarray:
    """The angle by which a band follows its driver. As a sum over the roots, it never wraps."""
    own = models.marginals
    poles, zeros = polynomials.roots(own.alpha[:, b]), 1 / polynomials.roots(own.beta[:, b])
    behind, ahead = (np.angle(1 - 1j * omega / x[..., None]).sum(axis=1) for x in (poles, zeros))
    return behind - ahead + omega * models.lag[:, b, None]


def between(models: Any, b: int, other: int, omega: np.ndarray) -> dict[str, np.ndarray]:
    """For each model and frequency."""
    if isinstance(models, SharedCARMA):
        correlation = np.sign(models.gain[:, b] * models.gain[:, other])
    else:
        correlation = models.correlation[:, b, other]
    delay = _delay(models, b, omega) - _delay(models, other, omega)
    return {
        "coherence": correlation[:, None] ** 2 + 0 * omega,
        "phase": delay + math.pi * (correlation < 0)[:, None],
        "delay": delay / omega,
    }


def columns(post: BandResult, b: int, other: int, omega: Any = None) -> dict[str, np.ndarray]:
    """The medians, and the ends of 95% intervals."""
    omega = frequencies(post) if omega is None else vector("omega", np.atleast_1d(omega))
    if not (omega > 0).all():
        raise InputError("omega must hold positive frequencies, in radians per time unit.")
    table = {"omega": omega}
    for name, values in between(post.models(_DRAWS), b, other, omega).items():
        levels = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
        table |= dict(zip((name, f"{name}_low", f"{name}_high"), levels, strict=True))
    return table
