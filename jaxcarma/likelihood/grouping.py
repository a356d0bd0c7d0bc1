"""The Whittle likelihood cut into groups of frequencies, for the difference estimator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcarma.checks import whole_number
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.fourier import transform
from jaxcarma.likelihood.frequency_sum import Ordinates, every_frequency, whittle_terms
from jaxcarma.likelihood.spectra import Spectrum, aliased
from jaxcarma.runtime.pytree import pytree


def group_sums(density: Callable[[Array], Array], groups: Ordinates) -> Array:
    # All the groups' frequencies go in at once: one group is too short to vectorise well.
    return whittle_terms(density(groups.abscissa), groups).sum(axis=-1)


@pytree
class GroupTerms:
    spectrum: Spectrum
    model_of: Callable[[Any], Any]

    def __call__(self, position: Any) -> Callable[[Ordinates], Array]:
        density = self.spectrum.at(self.model_of(position))
        return functools.partial(group_sums, density)


def interleave(
    ordinates: Ordinates, groups: int, ranking: np.ndarray | None = None, always: int = 0
) -> Ordinates:
    """Group g holds frequencies g, g + G, g + 2G, ..., so that groups resemble one another.

    The first ``always`` groups take the frequencies that come first in ``ranking`` instead. Where
    G does not divide their number, the gaps have zero weight: no frequency is dropped.
    """
    n = len(ordinates.abscissa)
    length = -(-n // groups)
    slots = np.arange(groups * length)
    first, rest = slots[: always * length], slots[always * length :]
    slots = np.concatenate([first.reshape(always, length), rest.reshape(length, -1).T])
    real = slots < n
    rows = np.where(real, slots, 0) if ranking is None else ranking[np.where(real, slots, 0)]
    count = np.broadcast_to(ordinates.count, n)[rows] * real
    if not np.ndim(ordinates.count) and real.all():
        count = count[:, :1]
    return Ordinates(ordinates.abscissa[rows], count, ordinates.power[rows] * real)


def subsampled(
    y: Any,
    delta: float,
    model_of: Callable[[Any], Any],
    centre: Any,
    *,
    K: int | None = None,
    groups: int = 1000,
    subsample_size: int = 10,
) -> estimator.DifferenceEstimator:
    """The paper's estimator of the Whittle log-likelihood, from ``subsample_size`` of ``groups``.

    ``model_of`` maps a position, any pytree, to a `CARMA`; or, if ``K`` is given, to any function
    from frequency to spectral density. Control variates are built at the position ``centre``.
    """
    fourier = transform(y, delta)
    whole = every_frequency(fourier, aliased(fourier.delta, K))
    grouped = interleave(whole.ordinates, whole_number("groups", groups, 2, fourier.count))
    terms = GroupTerms(whole.spectrum, Partial(model_of))
    return estimator.from_terms(terms, grouped, centre, subsample_size)
