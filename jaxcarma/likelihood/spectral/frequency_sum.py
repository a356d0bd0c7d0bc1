"""The Whittle log-likelihood: a sum over frequencies, or over quadrature nodes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcarma.likelihood.inputs import impossible_if_nan
from jaxcarma.likelihood.spectral import quadrature
from jaxcarma.likelihood.spectral.fourier import Fourier, transform
from jaxcarma.likelihood.spectral.spectra import Spectrum, aliased
from jaxcarma.process.full_model import Model, process_alone
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.arrays import AnyArray, pad, padded_size
from jaxcarma.runtime.backend import require_float64
from jaxcarma.runtime.logarithm import log_positive
from jaxcarma.runtime.pytree import pytree
from jaxcarma.runtime.transforms import if_needed

_ROW = 1024


class Ordinates(NamedTuple):
    """Each entry stands for ``count`` frequencies whose periodogram adds up to ``power``."""

    abscissa: Float[AnyArray, "*frequency"]
    count: Float[AnyArray, "#*frequency"]
    power: Float[AnyArray, "*frequency"]


def whittle_terms(density: Array, ordinates: Ordinates) -> Array:
    """-(log f + I / f)."""
    return -(ordinates.count * log_positive(density) + ordinates.power / density)


@pytree
class Whittle:
    spectrum: Spectrum
    ordinates: Ordinates

    def terms(self, model: Any) -> Array:
        density = self.spectrum.at(process_alone(model))
        return whittle_terms(density(self.ordinates.abscissa), self.ordinates)

    @property
    def cost(self) -> int:
        return np.size(self.ordinates.power) * self.spectrum.cost

    def __call__(self, model: Any) -> Array:
        require_float64()
        if isinstance(model, CARMA | Model):
            return _compiled_sum(self, model)
        return _sum(self, model)


def _noise_of(model: Any) -> Any:
    """The parameters of a user's own spectrum have none that we know of."""
    return model.noise if isinstance(model, CARMA) else 0.0


def _sum(likelihood: Whittle, model: Any) -> Array:
    return impossible_if_nan(likelihood.terms(model).sum(), _noise_of(model))


_compiled_sum = jax.jit(_sum)


def every_frequency(fourier: Fourier, spectrum: Spectrum) -> Whittle:
    return Whittle(spectrum, Ordinates(spectrum.abscissa(fourier.omega()), 1.0, fourier.power()))


@pytree
class WhittleInRows:
    """The sum over every frequency, padded. Rows are taken in turn, which bounds the memory, and
    those that hold only padding cost no time."""

    spectrum: Spectrum
    abscissa: Float[AnyArray, "row frequency"]
    power: Float[AnyArray, "row frequency"]
    count: Int[AnyArray, ""]

    def _each_row(self, model: Any, reduce: Callable[[Array], Array]) -> Array:
        density, (rows, length) = self.spectrum.at(process_alone(model)), self.power.shape

        def evaluate(first: Array, abscissa: Array, power: Array) -> Array:
            row = Ordinates(abscissa, first + jnp.arange(length) < self.count, power)
            return reduce(whittle_terms(density(abscissa), row))

        def run(row: tuple) -> Array:
            return if_needed(row[0] < self.count, evaluate, reduce(jnp.zeros(length)), *row)

        return lax.map(run, (length * jnp.arange(rows), self.abscissa, self.power))

    def terms(self, model: Any) -> Float[Array, " frequency"]:
        """Each frequency's term, and then zeros."""
        return self._each_row(model, lambda terms: terms).ravel()

    def __call__(self, model: Any) -> Array:
        return impossible_if_nan(self._each_row(model, jnp.sum).sum(), _noise_of(model))

    @property
    def cost(self) -> int:
        return np.size(self.power) * self.spectrum.cost

    @property
    def ordinates(self) -> Ordinates:
        """Without the padding."""
        return Ordinates(self.abscissa.ravel()[: self.count], 1.0, self.power.ravel()[: self.count])


def in_rows(fourier: Fourier, spectrum: Spectrum, parallel: bool) -> WhittleInRows:
    """A ``parallel`` device gets rows long enough to fill it."""
    size, abscissa = padded_size(fourier.count, _ROW), spectrum.abscissa(fourier.omega())
    length = math.gcd(size, 2**18) if parallel else _ROW
    return WhittleInRows(
        spectrum,
        pad(abscissa, size, abscissa[0]).reshape(-1, length),
        pad(fourier.power(), size).reshape(-1, length),
        fourier.count,
    )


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
