"""Other ways to state a CARMA model, and other packages' conventions.

Each ``to_x`` returns a named tuple that ends with the model's ``noise`` and ``mean``, which most
packages take apart from the kernel, and ``from_x(*to_x(model))`` is the model again. Leading axes
make a batch of models. All are traceable but `to_roots` and `to_celerite2`, which find roots.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcarma.errors import InputError
from jaxcarma.likelihood.batches import common_shape, real_array
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA, check_single, is_traced
from jaxcarma.process.polynomials import namespace

__all__ = [
    "from_carma_pack",
    "from_eztao",
    "from_roots",
    "from_tinygp",
    "from_variance",
    "from_yuima",
    "one_sided_spectrum",
    "to_carma_pack",
    "to_celerite2",
    "to_eztao",
    "to_roots",
    "to_tinygp",
    "to_yuima",
]

_CONJUGATE_TOLERANCE = 1e-6
"""Loose enough for a pair of roots that were computed apart in float32."""
_MOST_CANCELLATION = 1e6
"""Rounding splits a double root by about 1e-8, so this is well short of what it gives."""


class _Roots(NamedTuple):
    ar_roots: Any
    ma_roots: Any
    sigma2: Any
    noise: Any
    mean: Any


class _Tinygp(NamedTuple):
    alpha: Any
    beta: Any
    noise: Any
    mean: Any


class _EzTao(NamedTuple):
    log_ar: Any
    log_ma: Any
    noise: Any
    mean: Any


class _CarmaPack(NamedTuple):
    sigma: Any
    ar_coefs: Any
    ma_coefs: Any
    noise: Any
    mean: Any


class _Yuima(NamedTuple):
    a: Any
    b: Any
    noise: Any
    mean: Any


class _Celerite2(NamedTuple):
    kernel: Any
    noise: Any
    mean: Any


def _checked(model: Any) -> CARMA:
    """Concrete values as NumPy float64, whatever JAX has made of them."""
    if not isinstance(model, CARMA):
        raise InputError(f"Expected a jaxcarma.CARMA model, but got {type(model).__name__}.")
    return CARMA(model.alpha, model.beta, model.sigma2, model.noise, model.mean)


def _require(holds: Any, values: Any, message: str) -> Any:
    """``values``, or an error unless the condition holds. Under tracing, NaN is the error."""
    if is_traced(holds):
        return jnp.where(holds, values, jnp.nan)
    if not np.all(holds):
        raise InputError(message)
    return values


def _coefficients(name: str, values: Any) -> Any:
    array = real_array(name, values)
    return array.reshape(array.shape or 1)


def _after_one(coefficients: Any) -> Any:
    widths = [(0, 0)] * (coefficients.ndim - 1) + [(1, 0)]
    return namespace(coefficients).pad(coefficients, widths, constant_values=1.0)


def _scaled_ma(model: CARMA) -> Any:
    """sigma [1, beta_1, ..., beta_q]."""
    return model.sigma2[..., None] ** 0.5 * _after_one(model.beta)


def _from_scaled_ma(alpha: Any, ma: Any, scale: Any, noise: Any, mean: Any) -> CARMA:
    message = "The first moving-average coefficient cannot be zero: here beta(0) is 1."
    first = _require(ma[..., 0] != 0, ma[..., 0], message)
    common_shape(coefficients=first.shape, sigma=np.shape(scale))
    return CARMA(alpha, ma[..., 1:] / first[..., None], (scale * first) ** 2, noise, mean)


def _complex_vector(name: str, values: Any) -> Any:
    if is_traced(values):
        return jnp.atleast_1d(jnp.asarray(values, dtype=complex))
    try:
        return np.atleast_1d(np.asarray(values, dtype=complex))
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, but it is {values!r}.") from None


def _expand(zeros: Any) -> Any:
    """The monic polynomial's coefficients. They stay complex, so that the caller can check."""
    product, xp = zeros[..., :0], namespace(zeros)
    for k in range(zeros.shape[-1]):
        raised = xp.concatenate([product, 0 * zeros[..., :1]], axis=-1)
        product = raised - zeros[..., k, None] * _after_one(product)
    return product


def _real_polynomial(name: str, zeros: Any) -> Any:
    product = _expand(zeros)
    paired = abs(product.imag) <= _CONJUGATE_TOLERANCE * _expand(-abs(zeros))
    return _require(paired, product.real, f"{name} must be real or in complex conjugate pairs.")


def _reciprocal(zeros: Any) -> Any:
    """With 1/0 = -inf and 1/inf = 0: a last coefficient of zero is a root at infinity."""
    xp = namespace(zeros)
    inverse = 1 / xp.where((zeros == 0) | xp.isinf(zeros), 1, zeros)
    return xp.where(zeros == 0, -np.inf, xp.where(xp.isinf(zeros), 0, inverse))


def from_roots(
    ar_roots: Any, ma_roots: Any = (), sigma2: Any = 1.0, noise: Any = 0.0, mean: Any = 0.0
) -> CARMA:
    """The model whose alpha(z) and beta(z) have these roots, in radians per time unit.

    List both members of each complex pair.
    """
    ar, ma = _complex_vector("ar_roots", ar_roots), _complex_vector("ma_roots", ma_roots)
    ma = _require(ma != 0, ma, "ma_roots cannot hold zero: beta(0) is 1.")
    alpha, beta = _real_polynomial("ar_roots", ar), _real_polynomial("ma_roots", _reciprocal(ma))
    return CARMA(alpha, beta, sigma2, noise, mean)


def to_roots(model: CARMA) -> _Roots:
    """(ar_roots, ma_roots, sigma2, noise, mean). The roots are complex, the smallest first."""
    model = _checked(model)
    if is_traced(model):
        raise InputError("Roots are found on the host: convert a concrete model, outside jit.")

    def in_order(zeros: np.ndarray) -> np.ndarray:
        return np.take_along_axis(zeros, np.lexsort((zeros.imag, abs(zeros))), axis=-1)

    ar, ma = polynomials.roots(model.alpha), _reciprocal(polynomials.roots(model.beta))
    return _Roots(in_order(ar), in_order(ma), model.sigma2, model.noise, model.mean)


def from_variance(
    alpha: Any, beta: Any = (), variance: Any = 1.0, noise: Any = 0.0, mean: Any = 0.0
) -> CARMA:
    """The model whose process has this variance, without the noise: ``model.variance`` is it."""
    unit, variance = CARMA(alpha, beta), real_array("variance", variance)
    variance = _require(variance > 0, variance, "variance must be positive.")
    common_shape(coefficients=unit.alpha.shape[:-1], variance=variance.shape)
    return CARMA(unit.alpha, unit.beta, variance / unit.variance, noise, mean)


def from_tinygp(alpha: Any, beta: Any, noise: Any = 0.0, mean: Any = 0.0) -> CARMA:
    """From the arguments of ``tinygp.kernels.quasisep.CARMA``, which EzTaoX shares."""
    alpha = _coefficients("alpha", alpha)[..., ::-1]
    return _from_scaled_ma(alpha, _coefficients("beta", beta), 1.0, noise, mean)


def to_tinygp(model: CARMA) -> _Tinygp:
    """(alpha, beta, noise, mean). The first two make the kernel; the noise is ``diag``."""
    model = _checked(model)
    return _Tinygp(model.alpha[..., ::-1], _scaled_ma(model), model.noise, model.mean)


def from_eztao(log_ar: Any, log_ma: Any, noise: Any = 0.0, mean: Any = 0.0) -> CARMA:
    """From the arguments of EzTao's ``CARMA_term``, which are natural logs."""
    ar, ma = _coefficients("log_ar", log_ar), _coefficients("log_ma", log_ma)
    return _from_scaled_ma(namespace(ar).exp(ar), namespace(ma).exp(ma), 1.0, noise, mean)


def to_eztao(model: CARMA) -> _EzTao:
    """(log_ar, log_ma, noise, mean). The first two make a ``CARMA_term``."""
    model = _checked(model)
    ma = _scaled_ma(model)
    ma = _require(ma > 0, ma, "EzTao takes logs, so every coefficient of beta must be positive.")
    log_ar = namespace(model.alpha).log(model.alpha)
    return _EzTao(log_ar, namespace(ma).log(ma), model.noise, model.mean)


def from_carma_pack(
    sigma: Any, ar_coefs: Any, ma_coefs: Any = (1.0,), noise: Any = 0.0, mean: Any = 0.0
) -> CARMA:
    """From the arguments of carma_pack's ``power_spectrum``. ``sigma`` is not squared."""
    ar, ma = _coefficients("ar_coefs", ar_coefs), _coefficients("ma_coefs", ma_coefs)
    message = "carma_pack's ar_coefs start with 1, the coefficient of z^p, but these do not."
    alpha = _require(ar[..., :1] == 1, ar[..., 1:], message)
    return _from_scaled_ma(alpha, ma, real_array("sigma", sigma), noise, mean)


def to_carma_pack(model: CARMA) -> _CarmaPack:
    """(sigma, ar_coefs, ma_coefs, noise, mean). Where carma_pack wants roots, use `to_roots`."""
    model = _checked(model)
    ar, ma = _after_one(model.alpha), _after_one(model.beta)
    return _CarmaPack(model.sigma2**0.5, ar, ma, model.noise, model.mean)


def from_yuima(a: Any, b: Any, noise: Any = 0.0, mean: Any = 0.0, *, scale: Any = 1.0) -> CARMA:
    """From a1 ... ap and b0 ... bq of yuima's ``setCarma``, for a driver of unit variance.

    ``mean`` is the value of its ``loc.par``, and ``scale`` that of its ``scale.par``.
    """
    a, b = _coefficients("a", a), _coefficients("b", b)
    return _from_scaled_ma(a, b, real_array("scale", scale), noise, mean)


def to_yuima(model: CARMA) -> _Yuima:
    """(a, b, noise, mean), with sigma inside b: leave ``scale.par`` out."""
    model = _checked(model)
    return _Yuima(model.alpha, _scaled_ma(model), model.noise, model.mean)


def _residues(model: CARMA, zeros: np.ndarray) -> np.ndarray:
    """The weights w in autocovariance(t) = sum of w e^(root |t|)."""
    differences = zeros[:, None] - zeros + np.diag(zeros)
    closeness = np.prod(abs(differences) / np.maximum.outer(abs(zeros), abs(zeros)), axis=1)
    if closeness.min() < 1 / _MOST_CANCELLATION:
        raise InputError(
            f"alpha(z) has a repeated or nearly repeated root at {zeros[closeness.argmin()]:.4g}, "
            "which no sum of celerite2 terms can represent accurately. jaxcarma.likelihood.kalman "
            "takes this model as it is."
        )
    # From the roots, not the coefficients, so that close roots' rounding errors cancel.
    slope = differences.prod(axis=1) / zeros
    mirrored = (-zeros[:, None] - zeros).prod(axis=1)
    beta = _after_one(model.beta)
    above = polynomials.horner(beta, zeros) * polynomials.horner(beta, -zeros)
    return model.sigma2 * above / (slope * mirrored)


def to_celerite2(model: CARMA) -> _Celerite2:
    """(kernel, noise, mean): a celerite2 term for each real root and for each complex pair.

    Give the noise to ``GaussianProcess.compute`` as ``diag``. It needs celerite2 installed.
    """
    check_single(model)
    zeros, _, _, noise, mean = to_roots(model)
    weights = _residues(_checked(model), zeros)
    try:
        from celerite2 import terms
    except ImportError as error:
        raise ImportError("to_celerite2 needs celerite2: pip install celerite2") from error
    parts = [
        terms.ComplexTerm(a=2 * w.real, b=-2 * w.imag, c=-z.real, d=z.imag)
        if z.imag
        else terms.RealTerm(a=w.real, c=-z.real)
        for z, w in zip(zeros, weights, strict=True)
        if z.imag >= 0
    ]
    return _Celerite2(terms.TermSum(*parts), noise, mean)


def one_sided_spectrum(model: CARMA, frequency: Any, delta: Any = None) -> Array:
    """The power per unit frequency, in cycles per time unit, with negative frequencies folded in.

    It is 4 pi f(2 pi frequency), and its integral from zero upwards is the variance. With
    ``delta`` it is of the sampled series, with aliasing and noise, as ``scipy.signal.periodogram``
    estimates it. White noise has no spectrum in continuous time, so a noisy model needs ``delta``.
    A batch of models gives the shape (*batch, *frequency).
    """
    if isinstance(model, CARMA) and model.alpha.ndim > 1:
        _require_no_noise(model, delta, model.noise)
        return jax.vmap(lambda one: one_sided_spectrum(one, frequency, delta))(model)
    check_single(model)
    frequency = real_array("frequency", frequency)
    message = "A one-sided spectrum needs frequencies of zero or more."
    omega = 2 * math.pi * _require(frequency >= 0, frequency, message)
    if delta is not None:
        return 4 * math.pi * model.aliased_spectrum(omega, delta)
    return _require_no_noise(model, delta, 4 * math.pi * model.spectrum(omega))


def _require_no_noise(model: CARMA, delta: Any, result: Any) -> Any:
    message = (
        "The model has noise, whose spectrum depends on the sampling interval. Give delta, or for "
        "the process alone use dataclasses.replace(model, noise=0)."
    )
    return result if delta is not None else _require(model.noise == 0, result, message)
