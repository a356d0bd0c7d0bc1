"""Stable polynomials, handled through their coefficients and never through their roots.

A monic polynomial z^p + c_1 z^(p-1) + ... + c_p is given by c along the last axis. It has every
root in the left half-plane exactly when its p Routh parameters are positive. Each function takes
NumPy or JAX arrays and returns the same kind.
"""

from __future__ import annotations

import math
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*arrays: Any) -> Any:
    """``jax.numpy`` if any argument holds a JAX array, else NumPy, which compiles nothing."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)) else np


def _columns(array: Any) -> list[Any]:
    return [array[..., k] for k in range(array.shape[-1])]


def _stack(columns: list[Any], like: Any) -> Any:
    return namespace(like).stack(columns, axis=-1) if columns else like


def to_routh(coefficients: Any) -> Any:
    """The Routh parameters r, from Euclid's algorithm on the even and odd parts."""
    columns = _columns(coefficients)
    upper, lower = columns[1::2], columns[0::2]
    routh = []
    for _ in columns:
        routh.append(lower[0])
        monic = [entry / lower[0] for entry in lower[1:]]
        upper, lower = monic, [a - b for a, b in zip_longest(upper, monic, fillvalue=0.0)]
    return _stack(routh, coefficients)


def from_routh(routh: Any) -> Any:
    """The coefficients, from P_k = z P_(k-1) + r P_(k-2); the last step adds r_1 P_(p-1)."""
    parameters = _columns(routh)
    if not parameters:
        return routh
    before: list[Any] = []
    current: list[Any] = [1.0]
    for k in range(len(parameters), 0, -1):
        shifted = [0.0, 0.0] + [parameters[k] * entry for entry in before] if before else []
        before, current = current, _add([*current, 0.0], shifted)
    return _stack(_add(current[1:], [parameters[0] * entry for entry in before]), routh)


def _add(first: list[Any], second: list[Any]) -> list[Any]:
    def plus(a: Any, b: Any) -> Any:
        return b if type(a) is float and a == 0 else a if type(b) is float and b == 0 else a + b

    return [plus(a, b) for a, b in zip_longest(first, second, fillvalue=0.0)]


def routh_log_jacobian(log_routh: Any) -> Any:
    """log |d coefficients / d log r|."""
    p = log_routh.shape[-1]
    return log_routh @ (1.0 + (p - 1 - np.arange(p)) // 2)


def is_stable(coefficients: Any) -> Any:
    with np.errstate(all="ignore"):
        return (to_routh(coefficients) > 0).all(axis=-1)


def roots(coefficients: Any) -> np.ndarray:
    """The roots, on the host, for reports and starting values. No likelihood uses them."""
    coefficients = np.asarray(coefficients, dtype=float)
    p = coefficients.shape[-1]
    if p == 0:
        return coefficients.astype(complex)
    companion = np.zeros((*coefficients.shape, p)) + np.eye(p, k=-1)
    companion[..., 0, :] = -coefficients
    return np.linalg.eigvals(companion).astype(complex)


def from_roots(zeros: Any) -> np.ndarray:
    """The coefficients of the monic polynomial with these roots, which come in conjugate pairs."""
    zeros = np.asarray(zeros, dtype=complex)
    product = np.zeros((*zeros.shape[:-1], zeros.shape[-1] + 1), dtype=complex)
    product[..., 0] = 1
    for zero in _columns(zeros):
        product[..., 1:] -= zero[..., None] * product[..., :-1]
    return product.real[..., 1:]


def belcher_partial_autocorrelations(coefficients: Any) -> Any:
    """Partial autocorrelations of the AR polynomial whose roots z map to (z - 1)/(z + 1)."""
    p = coefficients.shape[-1]
    cayley = np.array([from_roots([1.0] * (p - k) + [-1.0] * k) for k in range(p + 1)])
    discrete = (cayley[0] + coefficients @ cayley[1:]) / (1 + coefficients.sum(-1, keepdims=True))
    phi, partial = _columns(-discrete), []
    while phi:
        last = phi.pop()
        partial.append(last)
        phi = [(a + last * b) / (1 - last**2) for a, b in zip(phi, phi[::-1], strict=True)]
    return _stack(partial[::-1], coefficients)


def squared_modulus(ascending: list[Any], omega: Any) -> Any:
    """|c_0 + c_1 z + ...|^2 at z = i omega, in real arithmetic."""
    square = omega * omega
    signed = [math.copysign(1, 1 - k % 4) * entry for k, entry in enumerate(ascending)]
    value = horner(signed[0::2], square) ** 2
    return value + square * horner(signed[1::2], square) ** 2 if signed[1:] else value


def horner(ascending: Any, x: Any) -> Any:
    value = ascending[len(ascending) - 1]
    for k in range(len(ascending) - 2, -1, -1):
        value = value * x + ascending[k]
    return value
