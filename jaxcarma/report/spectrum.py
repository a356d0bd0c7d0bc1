"""The binned periodogram and the posterior's spectrum, in the user's units, for drawing."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcarma.likelihood.observations import Observations
from jaxcarma.likelihood.spectral import bins, fourier, uneven
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA, spectral_density
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.stepping import in_batches

_POINTS, _LEVELS = 1024, (0.025, 0.5, 0.975)
_VISIBLE_LEAK = 5.0
_BELOW_THE_BREAK = 10.0


class View(NamedTuple):
    label: str
    bins: np.ndarray
    power: np.ndarray
    omega: np.ndarray
    band: np.ndarray
    """The spectrum's 2.5%, 50% and 97.5% points at each of ``omega``."""
    folded: tuple[np.ndarray, np.ndarray] | None = None
    """At uneven times, the band is of the process itself, which they can show at any frequency.
    These are then the frequencies and the median of the spectrum that the points should follow."""


@Program
def _spectra(omega: Array, models: CARMA) -> Array:
    return jax.vmap(lambda model: model.aliased_spectrum(omega, 1.0))(models)


def _frequencies(mode: CARMA, lowest: float, folded: bool = True) -> np.ndarray:
    """Evenly spaced in the logarithm from below the slowest break, and close together across each
    resonance. If the spectrum is not ``folded``, they reach beyond the fastest resonance."""
    roots = polynomials.roots(mode.alpha)
    lowest = min(lowest, np.abs(roots).min() / _BELOW_THE_BREAK)
    peaks = np.abs((roots.imag + math.pi) % (2 * math.pi) - math.pi if folded else roots.imag)
    highest = math.pi if folded else max(math.pi, 3 * peaks.max())
    near = peaks[:, None] + roots.real[:, None] * np.sinh(np.linspace(-5, 5, 41))
    near = near[(near > lowest) & (near < highest)]
    return np.sort(np.append(near, np.geomspace(lowest, highest, _POINTS - len(near))))


def _of_residuals(observations: Observations, errors: np.ndarray) -> fourier.Fourier:
    """Each residual is put at the nearest point of a grid. Under the model the result is white."""
    seen = ~np.isnan(errors)
    times = np.flatnonzero(seen) if observations.times is None else observations.times
    # Shortening the gaps would move the lowest frequencies, so a long grid is cut instead.
    used = uneven.densest(times, uneven.LARGEST_GRID if observations.times is not None else np.inf)
    cells, errors = np.rint(times[used] - times[used][0]).astype(int), errors[seen][used]
    grid = np.bincount(cells, errors, minlength=8)
    return fourier.transform(grid * math.sqrt(2 * math.pi * len(grid) / len(errors)), 1.0)


def view(observations: Observations, mode: CARMA, models: CARMA, errors: np.ndarray) -> View:
    mode, models = observations.units.to_standard(mode), observations.units.to_standard(models)
    if observations.irregularity:
        # Holes and uneven times distort a periodogram, but not that of white residuals.
        label, transform = (
            "periodogram of the residuals, recoloured",
            _of_residuals(observations, errors),
        )
    elif observations.leakage > _VISIBLE_LEAK:
        label, transform = "tapered periodogram, binned", observations.fourier.tapered()
    else:
        label, transform = "periodogram, binned", observations.fourier
    omega = _frequencies(mode, transform.omega()[0])
    band = np.quantile(in_batches(_spectra, omega, models, 16), _LEVELS, axis=0)
    if observations.yerr is not None:
        band += np.median(observations.yerr[~np.isnan(observations.values)] ** 2) / (2 * math.pi)
    power = transform.power()
    if observations.irregularity:
        power = power * np.interp(transform.omega(), omega, band[1])
    edges = bins.edges_around(bins.spikes(transform), transform.count)
    edges = np.unique(np.append(edges[:: 1 + len(edges) // 130], edges[-1]))
    centres = transform.omega((edges[:-1] + edges[1:] - 1) / 2)
    power = np.add.reduceat(power, edges[:-1] - 1) / np.diff(edges)
    delta, scale, _ = dataclasses.astuple(observations.units)
    height, folded = delta * scale**2, None
    if observations.times is not None:
        folded = omega / delta, band[1] * height
        omega = _frequencies(mode, omega[0], folded=False)
        band = np.quantile(spectral_density(models, omega[:, None]), _LEVELS, axis=1)
    return View(label, centres / delta, power * height, omega / delta, band * height, folded)
