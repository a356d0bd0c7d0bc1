"""Findings about a fitted driver or a moving volatility."""

from __future__ import annotations

import math

import numpy as np

from jaxcarma.data import Series
from jaxcarma.errors import Finding
from jaxcarma.fitting.driver.search import SURE, Found
from jaxcarma.fitting.driver.starts import Gaussian
from jaxcarma.fitting.settings import Settings
from jaxcarma.report.findings import finding
from jaxcarma.runtime.stepping import Steps

_BROWNIAN = {"driver_shape": 15.0, "driver_share": -13.5, "volatility_share": -13.5}
"""Coordinates at which these parameters have no effect."""
_MANY_TIES = 0.05


def on_the_filter(found: Found) -> list[Finding]:
    if (bias := found.bias) is None:
        return []
    if shifts := bias.beyond(SURE):
        names = sorted(shifts, key=lambda name: -abs(shifts[name]))
        return [finding("filter_bias", parameters=names, shifts=[shifts[x] for x in names])]
    p, q = found.sweep.space.order
    name = "driver_shape" if "driver_shape" in bias.shifts else "driver_rate"
    values = {"parameter": name, "shift": bias.shifts[name], "error": bias.errors[name]}
    return [finding("smooth_process", **values)] * (p - q > 1)


def on_the_signs(found: Found, positions: np.ndarray) -> list[Finding]:
    space = found.sweep.space
    share = np.mean(space.choice(positions) == space.choice(found.modes[0].position))
    return [] if share > 0.95 else [finding("unknown_signs", share=share)]


def on_the_ties(series: Series) -> list[Finding]:
    """Rounding puts an atom into the increments, which passes for a very quiet driver."""
    changes = np.abs(np.diff(series.values[~np.isnan(series.values)]))
    if series.yerr is not None or (share := np.mean(changes == 0)) < _MANY_TIES:
        return []
    return [finding("tied_values", share=share, yerr=changes[changes > 0].min() / math.sqrt(12))]


def log_likelihoods(gaussian: Gaussian, found: Found) -> Steps[np.ndarray]:
    """In standard units: at the mode, and at the mode of the Gaussian fit."""
    sweep, plain = found.sweep, gaussian.search.space.split(gaussian.modes[0].position)
    brownian = sweep.space.join(plain | {name: np.full(1, x) for name, x in _BROWNIAN.items()})
    terms = yield from sweep.terms(np.array([found.modes[0].position, brownian]), sweep.n)
    return terms[:, 0]


def on_the_gain(gain: float, n: int, settings: Settings) -> list[Finding]:
    return [finding("nearly_brownian", gain=gain)] * (2 * gain < len(settings.law) * math.log(n))
