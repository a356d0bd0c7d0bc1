"""The search and the plan for a user's own spectral density."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.fitting import modes
from jaxcarma.fitting.methods import METHODS, spectral, subsampled
from jaxcarma.fitting.plan import Plan, Search
from jaxcarma.likelihood.spectral import bins, frequency_sum
from jaxcarma.likelihood.spectral.spectra import Truncated
from jaxcarma.parameters.custom import CustomSpace, Density, parameters
from jaxcarma.process.truncation import truncation_errors
from jaxcarma.report.findings import finding
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling.bfgs import maximise
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import BATCH, Target

_SEARCH_K, _LARGEST_CHOSEN_K = 8, 1024
_UNSAFE_LEAK = 6.0


def _errors(space: CustomSpace, mode: Mode) -> np.ndarray:
    density = Density(parameters(space, mode.position), space.units, space.density)
    return truncation_errors(density, 1.0)


def plan(search: Search, tolerance: float, key: Key) -> Steps[Plan]:
    """The search's basins are draws from the prior."""
    space, settings, fourier = search.space, search.settings, search.observations.fourier
    edges = bins.edges_around(bins.spikes(fourier), fourier.count)

    def binned(K: int) -> Target:
        return Target(space, frequency_sum.on_bins(fourier, Truncated(1.0, K), edges, bins.SIZE))

    K, starts = _SEARCH_K if settings.K is None else settings.K, space.join(search.basins)
    log_density = (yield from maximise(binned(K), starts, 1)).log_density
    starts = starts[np.argsort(-log_density)[: 2 * BATCH]]
    optima = yield from maximise(binned(K), starts, 60 + 30 * space.size)
    if not np.isfinite(optima.log_density).any():
        raise InputError(
            "The spectral density was not positive and finite at any draw of the prior."
        )
    peaks = yield from modes.refine(binned(K), optima.position, 8)
    # Truncation moves the mode, and the mode decides K.
    while (errors := _errors(space, peaks[0]))[K] > tolerance:
        if settings.K is not None or K == _LARGEST_CHOSEN_K:
            break
        K = max(int(np.argmax(np.append(errors[:_LARGEST_CHOSEN_K], 0) <= tolerance / 1.2)), K + 1)
        peaks = yield from modes.refine(binned(K), modes.positions_of(peaks), 4)

    target = Target(space, spectral.in_full(search.observations, Truncated(1.0, K)))
    peaks = yield from modes.refine(target, modes.positions_of(modes.worth_sampling(peaks)), 4)
    made = modes.Found(target, modes.worth_sampling(peaks)).plan(settings.method, K=K)
    if METHODS[settings.method].random:
        made = subsampled.estimated(made, subsampled.first_design(search, made, key))
    findings = []
    if errors[K] > tolerance:
        findings.append(finding("truncation", K=K, error=errors[K], tolerance=tolerance))
    if search.observations.leakage > _UNSAFE_LEAK:
        findings.append(finding("leakage"))
    return dataclasses.replace(made, findings=tuple(findings))
