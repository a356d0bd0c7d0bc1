"""The Whittle likelihood cut into groups of frequencies, for the difference estimator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jaxcarma.checks import whole_number
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.spectral.fourier import transform
from jaxcarma.likelihood.spectral.frequency_sum import Ordinates, every_frequency, whittle_terms
from jaxcarma.likelihood.spectral.spectra import Spectrum, aliased
from jaxcarma.process.full_model import process_alone
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree


class Groups(NamedTuple):
    abscissa: Float[AnyArray, "group member"]
    power: Float[AnyArray, "group member"]
    filled: Int[AnyArray, " group"]
    """How many members are real. The rest are padding, with no power."""


def group_sums(density: Callable[[Array], Array], groups: Groups) -> Float[Array, " group"]:
    real = np.arange(groups.power.shape[-1]) < groups.filled[..., None]
    # All the groups' frequencies go in at once: one group is too short to vectorise well.
    terms = whittle_terms(density(groups.abscissa), Ordinates(groups.abscissa, real, groups.power))
    return terms.sum(axis=-1)


@pytree
class GroupTerms:
    spectrum: Spectrum
    model_of: Callable[[Any], Any]

    def __call__(self, position: Any) -> Callable[[Groups], Array]:
        density = self.spectrum.at(process_alone(self.model_of(position)))
        return functools.partial(group_sums, density)


def interleave(
    ordinates: Ordinates,
    groups: int,
    ranking: np.ndarray | None = None,
    always: int = 0,
    length: int | None = None,
) -> Groups:
    """Group g holds frequencies g, g + G, g + 2G, ..., so that groups resemble one another.

    The first ``always`` groups take the frequencies that come first in ``ranking`` instead. Groups
    are padded to one ``length``, by default the least that drops no frequency.
    """
    n = len(ordinates.abscissa)
    length = length or -(-n // groups)
    slots = np.arange(groups * length)
    first, rest = slots[: always * length], slots[always * length :]
    slots = np.concatenate([first.reshape(always, length), rest.reshape(length, -1).T])
    real = slots < n
    rows = np.where(real, slots, 0) if ranking is None else ranking[np.where(real, slots, 0)]
    return Groups(ordinates.abscissa[rows], ordinates.power[rows] * real, real.sum(axis=1))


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
    full = every_frequency(fourier, aliased(fourier.delta, K))
    grouped = interleave(full.ordinates, whole_number("groups", groups, 2, fourier.count))
    terms = GroupTerms(full.spectrum, Partial(model_of))
    return estimator.from_terms(terms, grouped, centre, subsample_size)
