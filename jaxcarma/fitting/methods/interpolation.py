"""A polynomial for a term of the log-likelihood that is costly, and varies slowly."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import BATCH

TOLERANCE = 0.05
_REACH = 12.0
"""Standard deviations beyond which the polynomial levels off, so that it makes no false mode."""


@pytree
class Cubic:
    centre: Float[AnyArray, " axis"]
    whitening: Float[AnyArray, "axis axis"]
    coefficients: Float[AnyArray, " monomial"]

    def monomials(self, position: Any) -> Any:
        xp = namespace(position)
        white = (self.whitening * (position - self.centre)).sum(axis=1)
        white = xp.concatenate([xp.ones(1), _REACH * xp.tanh(white / _REACH)])
        return white[_triples(len(white))].prod(axis=1)

    def __call__(self, position: Any) -> Any:
        return (self.monomials(position) * self.coefficients).sum()


@functools.cache
def _triples(size: int) -> np.ndarray:
    return np.array(list(itertools.combinations_with_replacement(range(size), 3)))


def regress(points: np.ndarray, values: np.ndarray, centre: np.ndarray, cubic: bool) -> Cubic:
    usable = np.isfinite(values)
    points, values = points[usable], values[usable]
    offsets = points - centre
    axes = np.linalg.cholesky(offsets.T @ offsets / len(points) + 1e-20 * np.eye(len(centre)))
    shape = Cubic(centre, np.linalg.inv(axes), None)
    design = np.array([shape.monomials(x) for x in points])
    design *= cubic | (_triples(len(centre) + 1)[:, 0] == 0)
    return Cubic(centre, shape.whitening, np.linalg.lstsq(design, values, rcond=1e-8)[0])


def points(modes: list[Mode], draws: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Where to measure it: from the Laplace approximation for a quadratic; or for a cubic, with
    ``draws`` as well."""
    d = len(modes[0].position)
    terms = (d + 1) * (d + 2) // 2 if draws is None else len(_triples(d + 1))
    laplace = [mode.draws(rng, max(2 * terms // len(modes), BATCH), 1.3) for mode in modes]
    return np.concatenate(laplace if draws is None else [*laplace, draws])
