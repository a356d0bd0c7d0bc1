"""The sampled process as ratios of polynomials, which gives the aliased spectrum in closed form.

Time is counted in sampling intervals. With s = e^(i omega) - 1 and u = |s|^2, the spectrum is
c = h Q h* + noise, where h = b'(sI - D)^(-1). Working in s, not e^(i omega), keeps the digits of
slow roots. Polynomials are stored with ascending powers along their first axis.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.process.polynomials import horner, namespace


class Rational(NamedTuple):
    """c = numerator(u) / |determinant(s)|^2, which is 2 pi / delta times the aliased spectrum."""

    numerator: Array
    determinant: Array

    def __call__(self, u: Any) -> Any:
        return horner(self.numerator, u) / squared_on_circle(self.determinant, u)


def chord(angle: Any) -> Any:
    """u = |e^(i angle) - 1|^2."""
    return 4 * namespace(angle).sin(angle / 2) ** 2


def offset(angle: Any) -> Any:
    """s = e^(i angle) - 1."""
    return -chord(angle) / 2 + 1j * namespace(angle).sin(angle)


def reduce_on_circle(polynomial: Any, u: Any) -> tuple[Any, Any]:
    """Real x and y with polynomial(s) = x + i y sin(omega), by s^2 = -u s - u."""
    degree = len(polynomial) - 1
    if degree == 0:
        return polynomial[0], 0 * polynomial[0]
    constant, slope = polynomial[degree - 1], polynomial[degree]
    for k in range(degree - 2, -1, -1):
        constant, slope = polynomial[k] - u * slope, constant - u * slope
    return constant - slope * u / 2, slope


def squared_on_circle(polynomial: Any, u: Any) -> Any:
    """|polynomial(s)|^2 as a sum of two squares, which stays accurate at a sharp resonance."""
    real, slope = reduce_on_circle(polynomial, u)
    return real**2 + slope**2 * (u - u * u / 4)


# Do not cache these tables: JAX remembers an array by identity, in its first use's precision.
def _cross_powers(size: int) -> np.ndarray:
    """[k, i, j] is the coefficient of u^k in Re(s^i conj(s)^j)."""
    real_powers = np.zeros((size + 1, size + 1))
    real_powers[0, 0], real_powers[1, 1] = 1.0, -0.5
    for k in range(2, size):
        real_powers[k, 1:] = -(real_powers[k - 1, :-1] + real_powers[k - 2, :-1])
    table = np.zeros((size, size, size))
    for i, j in itertools.product(range(size), repeat=2):
        table[min(i, j) :, i, j] = real_powers[abs(i - j), : size - min(i, j)]
    return table


def _expansion(p: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each set of ``size`` columns: its members, and the sets left when each is removed."""
    smaller = {key: n for n, key in enumerate(itertools.combinations(range(p), size - 1))}
    sets = list(itertools.combinations(range(p), size))
    rest = [[smaller[key[:t] + key[t + 1 :]] for t in range(size)] for key in sets]
    return np.array(sets), np.array(rest)


def _times_linear(polynomial: Array, slope: Any, constant: Any) -> Array:
    others = [(0, 0)] * (polynomial.ndim - 1)
    raised, kept = jnp.pad(polynomial, [(1, 0), *others]), jnp.pad(polynomial, [(0, 1), *others])
    return slope * raised + constant * kept


def resolvent(change: Array) -> tuple[Array, Array]:
    """The adjugate (power, row, column) and the determinant of sI - D.

    By cofactor expansion with shared minors. The Faddeev-LeVerrier recursion is shorter, but it
    subtracts the fast roots' terms to find the slow roots', and loses them when roots are decades
    apart.
    """
    p = change.shape[0]
    kept_rows = np.array([np.delete(np.arange(p), row) for row in range(p)])
    minors = jnp.ones((1, p, 1), change.dtype)  # power, omitted row, set of columns
    for size in range(1, p):
        columns, rest = _expansion(p, size)
        row = kept_rows[:, size - 1, None, None]
        sign = (-1.0) ** (size - 1 + np.arange(size))
        terms = _times_linear(
            minors[:, :, rest], sign * (row == columns), -sign * change[row, columns]
        )
        minors = terms.sum(axis=-1)
    checkerboard = (-1.0) ** np.add.outer(np.arange(p), np.arange(p))
    cofactors = minors[:, :, ::-1] * checkerboard
    determinant = _times_linear(cofactors[:, 0], np.eye(p)[0], -change[0]).sum(axis=-1)
    return cofactors.swapaxes(1, 2), determinant


def rational(
    adjugate: Array, determinant: Array, covariance: Array, observation: Array, noise: Array
) -> Rational:
    """The aliased spectrum's polynomials."""
    response = (observation[None, :, None] * adjugate).sum(axis=1)
    weighted = (response[:, :, None] * covariance[None]).sum(axis=1)
    signal = jnp.pad((weighted[:, None] * response[None]).sum(axis=-1), (0, 1))
    form = signal + noise * determinant[:, None] * determinant[None]
    return Rational((_cross_powers(len(determinant)) * form[None]).sum(axis=(1, 2)), determinant)
