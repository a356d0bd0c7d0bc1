"""The search for resonances at uneven times, and for their aliases.

Values taken nightly, at varying hours, resolve periods far below a day. The likelihood then has a
narrow peak at each alias of a resonance, a whole number of cycles a day apart.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from jaxcarma.fitting.plan import Search
from jaxcarma.likelihood.filtering import innovations
from jaxcarma.likelihood.observations import Observations, informative
from jaxcarma.likelihood.spectral import uneven
from jaxcarma.parameters import starts
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.process import polynomials
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import newton
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import Target, log_densities

CYCLES_RESOLVED = 10
"""In each period of the sampling. For nightly values the search reaches periods of 2.4 hours."""
_SPARSEST = 64
"""The most periods of the sampling in a median gap."""
_WINDOW_PEAK = (0.3, 0.997)
"""Below, the sampling has no period. Above, it is so regular that aliases cannot be told apart."""
_MOST_TIMES, _MOST_VALUES = 300, 100_000
_PEAKS, _GRID, _REFINED, _ROUNDS = 24, 160, 6, 3
_WORTH_A_WIDER_PRIOR = 0.01


def sampling_frequency(times: np.ndarray) -> float | None:
    """The frequency at which the times repeat, if they roughly do: once a day for nightly ones."""
    times = np.unique(times)
    times = times[uneven.densest(times, 8 * _MOST_TIMES)][:_MOST_TIMES]
    # Several values in each night shorten the median gap, and the period is then many gaps long.
    window = uneven.at_times(times, np.ones(len(times)), 2 * math.pi * _SPARSEST, 2)
    amplitude = np.abs(window.sums) / math.sqrt(len(times))
    chance = math.sqrt((math.log(len(amplitude)) + 5) / len(times))
    # A peak at a low frequency, such as that of the seasons, has no alias beyond the usual reach.
    amplitude[window.omega * CYCLES_RESOLVED < math.pi] = 0
    peak = int(np.argmax(amplitude >= 0.9 * amplitude.max()))
    near = window.omega[peak] + window.omega[1] * np.linspace(-1, 3, 65)
    exact = np.abs(np.exp(1j * near[:, None] * times).mean(axis=1))
    if not max(_WINDOW_PEAK[0], chance) < exact.max() < _WINDOW_PEAK[1]:
        return None
    return float(near[exact.argmax()])


def resonance(space: CarmaSpace, positions: np.ndarray) -> np.ndarray:
    """The sharpest of the roots, with a positive frequency; that is zero if all are real."""
    roots = polynomials.roots(space.process(positions).alpha)
    sharpest = np.argmax(roots.imag / -roots.real, axis=-1)
    return np.take_along_axis(roots, sharpest[..., None], -1)[..., 0]


def _periodogram_peaks(observations: Observations, values: np.ndarray, reach: float) -> np.ndarray:
    """The frequencies of the highest peaks in the classical periodogram at these times."""
    used = np.flatnonzero(informative(observations.values, observations.yerr))[:_MOST_VALUES]
    times = used * 1.0 if observations.times is None else observations.times[used]
    transform = uneven.at_times(times, values[used] - values[used].mean(), reach, 4)
    power = transform.power()
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    return transform.omega[peaks[np.argsort(-power[peaks])[:_PEAKS]]]


def _best_apart(
    target: Target, roots: np.ndarray, positions: np.ndarray, span: float
) -> Steps[np.ndarray]:
    """The highest candidates, no two of them on one peak."""
    usable = np.isfinite(positions).all(axis=1)
    roots, positions, kept = roots[usable], positions[usable], np.zeros(0, int)
    for k in np.argsort(-(yield from log_densities(target, positions))) if usable.any() else ():
        widths = np.minimum(-roots[kept].real, -roots[k].real) * 2 + 2 * math.pi / span
        if (np.abs(roots[kept].imag - roots[k].imag) > widths).all():
            kept = np.append(kept, k)
        if len(kept) == _REFINED:
            break
    return positions[kept]


def _find_resonances(
    search: Search,
    target: Target,
    known: list[Mode],
    sampling: float | None,
    rng: np.random.Generator,
) -> Steps[list[Mode]]:
    """``sampling`` is the frequency at which the times repeat."""
    observations, space = search.observations, target.space
    assert isinstance(space, CarmaSpace)
    reach, span = math.exp(space["alpha"].fastest), observations.span

    def tried(
        roots: np.ndarray, origin: np.ndarray, found: list[Mode], variance: float
    ) -> Steps[list[Mode]]:
        roots = roots[(roots.imag > 0) & (roots.imag < reach)]
        positions = starts.with_resonances(space, origin, roots, variance, rng)
        best = yield from _best_apart(target, roots, positions, span)
        evaluate = functools.partial(log_densities, target)
        return (yield from newton.refine(evaluate, best, _REFINED, found)) if len(best) else found

    errors = yield from innovations.residuals(observations, space.model(known[0].position))
    peaks = np.append(
        *(_periodogram_peaks(observations, x, reach) for x in (observations.values, errors))
    )
    roots = (1j * peaks[:, None] - np.geomspace(1 / span, reach / 200, 4)).ravel()
    if sampling is not None:
        # A broad resonance makes no single high peak in a periodogram.
        roots = np.append(roots, 1j * np.linspace(0, reach, _GRID) - reach / _GRID)
    found = yield from tried(roots, known[0].position, known, 1.0)
    if sampling is None:
        return found
    for _ in range(_ROUNDS):
        best = found[0]
        root = complex(resonance(space, best.position))
        shifts = np.arange(-2 * CYCLES_RESOLVED, 2 * CYCLES_RESOLVED + 1) * sampling
        aliases = root.real + 1j * np.abs(root.imag + shifts[shifts != 0])
        found = yield from tried(
            aliases, best.position, found, float(space.process(best.position).variance)
        )
        if found[0].log_density < best.log_density + 0.5:
            break
    return found


def extended(
    search: Search, target: Target, known: list[Mode], rng: np.random.Generator
) -> Steps[tuple[Target, list[Mode]]]:
    """The modes after a search for resonances, and the target that they belong to.

    The default prior reaches as far as the search only if a resonance out there holds some of the
    posterior. So a fit without one is not changed.
    """
    space, times = search.space, search.observations.times
    sampling = 2 * math.pi if times is None else sampling_frequency(times)
    usual = math.exp(space["alpha"].fastest)
    if sampling is None or search.settings.min_period or CYCLES_RESOLVED * sampling <= usual:
        return target, (yield from _find_resonances(search, target, known, sampling, rng))
    wide = dataclasses.replace(target, space=space.reaching(CYCLES_RESOLVED * sampling))
    positions = np.array([mode.position for mode in known])
    log_density = yield from log_densities(wide, positions)
    moved = [mode._replace(log_density=x) for mode, x in zip(known, log_density, strict=True)]
    found = yield from _find_resonances(
        search, wide, sorted(moved, key=lambda mode: -mode.log_density), sampling, rng
    )
    roots = resonance(space, positions := np.array([mode.position for mode in found]))
    beyond = (roots.imag > usual) & (roots.imag > -2 * roots.real)
    masses = np.exp((logs := np.array([mode.log_mass for mode in found])) - logs.max())
    if masses[beyond].sum() > _WORTH_A_WIDER_PRIOR * masses.sum():
        return wide, found
    evaluate = functools.partial(log_densities, target)
    return target, (yield from newton.refine(evaluate, positions, 4, known))
