"""Control variates for a fit's groups of frequencies, built so that little is compiled.

Each group's expansion comes from ``jax.hessian``. The closed form's coefficients come out of
loops, and differentiating those twice takes longer to compile than the whole fit takes to run. So
the coefficients are first replaced by their own second-order expansion, which leaves every
group's expansion as it was.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxcarma.inference.priors import Space
from jaxcarma.inference.target import work_of
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.estimator import Taylor
from jaxcarma.likelihood.frequency_sum import Ordinates, Whittle
from jaxcarma.likelihood.grouping import GroupTerms, group_sums
from jaxcarma.likelihood.quadrature import sampled_on_host
from jaxcarma.likelihood.spectra import ClosedForm
from jaxcarma.process.transfer import Rational
from jaxcarma.runtime.programs import Effort, Program
from jaxcarma.runtime.pytree import pytree

_STEP = 1e-4
_LITTLE_WORK = 2**21
_brief, _long = (Program(estimator.control_variates, e) for e in (Effort.LOW, Effort.MEDIUM))


@pytree
class _ModelOf:
    space: Space

    def __call__(self, position: Any) -> Any:
        return self.space.model(position)


def group_terms(space: Space, whole: Whittle) -> GroupTerms:
    return GroupTerms(whole.spectrum, _ModelOf(space))


@pytree
class _NearbyTerms:
    centre: Any
    coefficients: Taylor

    def __call__(self, position: Array) -> Callable[[Ordinates], Array]:
        density = Rational(*self.coefficients(position - self.centre))
        return functools.partial(group_sums, density.__call__)


def _nearby(space: Space, delta: float, centre: np.ndarray) -> _NearbyTerms:
    def at(step: Any) -> np.ndarray:
        spectrum = sampled_on_host(space.model(centre + _STEP * step), delta).spectrum
        return np.stack([spectrum.numerator * delta / (2 * math.pi), spectrum.determinant])

    axes, value = np.eye(len(centre)), at(0)
    gradient = np.stack([at(a) - at(-a) for a in axes], axis=-1) / (2 * _STEP)
    hessian = np.zeros((*gradient.shape, len(centre)))
    for i, j in zip(*np.triu_indices(len(centre)), strict=True):
        both, apart = axes[i] + axes[j], axes[i] - axes[j]
        bend = at(both) + at(-both) - at(apart) - at(-apart)
        hessian[..., i, j] = hessian[..., j, i] = bend / (4 * _STEP**2)
    return _NearbyTerms(centre, Taylor(value, gradient, hessian))


def control_variates(space: Space, whole: Whittle, groups: Ordinates, centre: np.ndarray) -> Taylor:
    terms: estimator.Terms = group_terms(space, whole)
    if isinstance(whole.spectrum, ClosedForm):
        terms = _nearby(space, whole.spectrum.delta, centre)
    return (_brief if work_of(whole) < _LITTLE_WORK else _long)(terms, groups, centre)
