"""The Whittle log-likelihood: a sum over frequencies, or over quadrature nodes."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcarma.likelihood import quadrature
from jaxcarma.likelihood.fourier import Fourier, transform
from jaxcarma.likelihood.inputs import impossible_if_nan
from jaxcarma.likelihood.spectra import Spectrum, aliased
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.backend import require_float64
from jaxcarma.runtime.logarithm import log_positive
from jaxcarma.runtime.pytree import pytree


class Ordinates(NamedTuple):
    """Each entry stands for ``count`` frequencies whose periodogram adds up to ``power``."""

    abscissa: Any
    count: Any
    power: Any


def whittle_terms(density: Array, ordinates: Ordinates) -> Array:
    """-(log f + I / f)."""
    return -(ordinates.count * log_positive(density) + ordinates.power / density)


@pytree
class Whittle:
    spectrum: Spectrum
    ordinates: Ordinates

    def terms(self, model: Any) -> Array:
        return whittle_terms(self.spectrum.at(model)(self.ordinates.abscissa), self.ordinates)

    def __call__(self, model: Any) -> Array:
        require_float64()
        if isinstance(model, CARMA):
            return _compiled_sum(self, model)
        return _sum(self, model)


def _sum(likelihood: Whittle, model: Any) -> Array:
    return impossible_if_nan(likelihood.terms(model).sum())


_compiled_sum = jax.jit(_sum)


def every_frequency(fourier: Fourier, spectrum: Spectrum, size: int = 0) -> Whittle:
    """``size`` pads it with frequencies of no weight."""
    omega = quadrature.padded(fourier.omega(), size, fill=float(fourier.omega(1)))
    count = quadrature.padded(np.ones(fourier.count), size) if size else 1.0
    power = quadrature.padded(fourier.power(), size)
    return Whittle(spectrum, Ordinates(spectrum.abscissa(omega), count, power))


def on_nodes(fourier: Fourier, spectrum: Spectrum, rule: quadrature.Rule, size: int = 0) -> Whittle:
    power = fourier.power()
    ordinates = Ordinates(
        spectrum.abscissa(fourier.omega(quadrature.padded(rule.nodes, size, fill=1))),
        quadrature.padded(rule.counts, size),
        quadrature.padded(rule.fold(lambda k: power[k - 1]), size),
    )
    return Whittle(spectrum, ordinates)


def on_bins(fourier: Fourier, spectrum: Spectrum, edges: np.ndarray, size: int) -> Whittle:
    """The crudest rule, one node to a panel. No weight is negative, so it is bounded above."""
    ordinates = Ordinates(
        spectrum.abscissa(
            fourier.omega(quadrature.padded((edges[:-1] + edges[1:] - 1) / 2, size, fill=1))
        ),
        quadrature.padded(np.diff(edges).astype(float), size),
        quadrature.padded(np.add.reduceat(fourier.power(), edges[:-1] - 1), size),
    )
    return Whittle(spectrum, ordinates)


def build(fourier: Fourier, spectrum: Spectrum, near: CARMA | None) -> Whittle:
    if near is None:
        return every_frequency(fourier, spectrum)
    return on_nodes(fourier, spectrum, quadrature.rule_for(fourier, [near]))


def whittle(y: Any, delta: float, K: int | None = None, *, near: CARMA | None = None) -> Whittle:
    """The Whittle log-likelihood, -sum(log f + I / f), with f the aliased spectrum.

    Choose it to follow the paper. On smooth series leakage makes it wrong: see `exact`.

    ``K=None`` is the exact aliased spectrum, and an integer the sum over |j| <= K. With an integer,
    the result also takes any function from frequency to spectral density in place of a model.
    With ``near``, the sum is taken on quadrature nodes placed around that model's peaks.
    """
    require_float64()
    fourier = transform(y, delta)
    return build(fourier, aliased(fourier.delta, K), near)
