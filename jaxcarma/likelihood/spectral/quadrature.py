"""Sums over the Fourier frequencies, from a few hundred of them.

Each likelihood needs sums of v_k g(k), where v is fixed by the data and g is smooth. On each
panel of consecutive frequencies g is interpolated, so the data folds once into weights
W_j = sum of v_k L_j(k). The nodes are those of the Gauss rule for the panel's own integers: the
weights of v = 1 are positive, smooth sums converge twice as fast as on Chebyshev nodes, and a
short panel is simply its own frequencies.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.likelihood.spectral.fourier import Fourier
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA, Sampled, check_single, is_traced, sample_model, unchecked
from jaxcarma.runtime.arrays import pad, padded_size
from jaxcarma.runtime.programs import brief_program

NODES_PER_PANEL = 12
_ELLIPSE = 4.0
"""A singularity's distances to a panel's two ends add up to at least this many panel lengths."""
_ROWS_AT_ONCE, _PRODUCTS_AT_ONCE = 2**15, 2**9


def _recurrence(size: int) -> np.ndarray:
    """The Jacobi matrix's off-diagonal for polynomials orthonormal on ``size`` centred integers."""
    degree = np.arange(1.0, min(size, NODES_PER_PANEL))
    return degree * np.sqrt((float(size) ** 2 - degree**2) / (16 * degree**2 - 4))


@functools.lru_cache(maxsize=4096)
def _gauss_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Centred nodes, and the matrix from a panel's polynomial moments to its weights."""
    nodes, vectors = np.linalg.eigh(np.diag(_recurrence(size), -1))
    return nodes, (vectors * vectors[0]).T


def _orthonormal(size: int, x: np.ndarray) -> np.ndarray:
    links = _recurrence(size)
    values = np.ones((len(links) + 1, len(x)))
    for n, link in enumerate(links):
        values[n + 1] = (x * values[n] - (links[n - 1] * values[n - 1] if n else 0)) / link
    return values


class Rule(NamedTuple):
    """Panels that cover k = 1 ... edges[-1] - 1."""

    edges: np.ndarray

    def _panels(self) -> Iterator[tuple[int, int]]:
        return zip(self.edges[:-1].tolist(), np.diff(self.edges).tolist(), strict=True)

    @property
    def nodes(self) -> np.ndarray:
        """Their positions on the axis of k; most are not integers."""
        return np.concatenate(
            [
                first + (np.arange(n) if n <= NODES_PER_PANEL else (n - 1) / 2 + _gauss_rule(n)[0])
                for first, n in self._panels()
            ]
        )

    @property
    def counts(self) -> np.ndarray:
        """The weights of v = 1."""
        return np.concatenate(
            [
                np.ones(n) if n <= NODES_PER_PANEL else n * _gauss_rule(n)[1][:, 0]
                for _, n in self._panels()
            ]
        )

    def fold(self, data: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The weights of v = data(k), whose first axis follows k. It is asked for in pieces."""
        weights = []
        for first, size in self._panels():
            if size <= NODES_PER_PANEL:
                weights.append(data(first + np.arange(size)))
                continue
            pieces = np.array_split(np.arange(size), math.ceil(size / _ROWS_AT_ONCE))
            moments = sum(_orthonormal(size, k - (size - 1) / 2) @ data(first + k) for k in pieces)
            weights.append(_gauss_rule(size)[1] @ moments)
        return np.concatenate(weights)

    def fold_products(
        self, data: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights of each row of data(k), and of the real part of each pair's product."""
        sums, products = [], []
        for first, size in self._panels():
            linear = quadratic = np.zeros(())
            for k in np.array_split(np.arange(size), math.ceil(size / _PRODUCTS_AT_ONCE)):
                J, lagrange = (
                    np.ascontiguousarray(data(first + k)),
                    np.eye(min(size, NODES_PER_PANEL)),
                )
                if size > NODES_PER_PANEL:
                    lagrange = _gauss_rule(size)[1] @ _orthonormal(size, k - (size - 1) / 2)
                real = J.view(float)
                weighted = (np.repeat(lagrange, 2, axis=1)[:, None] * real).reshape(-1, 2 * len(k))
                linear, quadratic = linear + lagrange @ J.T, quadratic + weighted @ real.T
            sums.append(linear)
            products.append(quadratic.reshape(-1, len(J), len(J)))
        return np.concatenate(sums), np.concatenate(products)


def rule_around(singularities: np.ndarray, count: int, refinement: int = 0) -> Rule:
    """The longest panels that keep their distance from points in the complex plane of k.

    Zero always counts as one, so a rule serves any model whose roots are real. Each step of
    ``refinement`` about halves the panels.
    """
    points = np.append(singularities, 0)
    ellipse = _ELLIPSE * 2**refinement
    edges = [1]
    while edges[-1] <= count:
        offset = points - edges[-1]
        room = np.min(2 * (ellipse * np.abs(offset) - offset.real) / (ellipse**2 - 1))
        size = max(int(min(room, count / (1.5 * ellipse))), NODES_PER_PANEL)
        edges.append(min(edges[-1] + size, count + 1))
    return Rule(np.array(edges))


sample_program = brief_program(sample_model)


def with_longest_beta(model: CARMA) -> CARMA:
    """The same process with q = p - 1, so that all orders of one p share a program."""
    beta = pad(np.asarray(model.beta), model.order[0] - 1)
    return unchecked(model.alpha, beta, model.sigma2, model.noise, model.mean)


def sampled_on_host(model: CARMA, delta: float) -> Sampled:
    return sample_program(with_longest_beta(model), delta)


def peaks_and_troughs(model: CARMA, n: int, delta: float) -> np.ndarray:
    """The aliased spectrum's poles and zeros as complex k: position, and a cautious half-width."""
    poles = 1j * polynomials.roots(model.alpha) * delta
    numerator = sampled_on_host(model, delta).spectrum.numerator
    chords = np.roots(numerator[::-1]) if np.isfinite(numerator).all() else np.zeros(0)
    angles = np.concatenate([poles, 2 * np.arcsin(np.sqrt(chords.astype(complex)) / 2)])
    folded = np.abs((angles.real + math.pi) % (2 * math.pi) - math.pi)
    return (folded + 0.5j * np.abs(angles.imag)) * n / (2 * math.pi)


def rule_for(fourier: Fourier, models: Sequence[CARMA], refinement: int = 0) -> Rule:
    if is_traced(fourier.coefficients, list(models)):
        raise InputError(
            "Quadrature nodes are chosen on the host, so `near` and y must be concrete. Build the "
            "likelihood outside the traced function, or leave `near` out to use every frequency."
        )
    for model in models:
        check_single(model)
    points = [peaks_and_troughs(model, fourier.n, fourier.delta) for model in models]
    return rule_around(np.concatenate(points), fourier.count, refinement)


def padded(array: np.ndarray, least: int, fill: float = 0.0) -> np.ndarray:
    """Lengthen the last axis so that shapes recur, unless ``least`` is zero."""
    return pad(array, padded_size(array.shape[-1], least), fill) if least else array
