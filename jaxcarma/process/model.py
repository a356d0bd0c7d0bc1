"""The CARMA model and its second-order structure."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.checks import check_order, positive_number
from jaxcarma.errors import InputError
from jaxcarma.process import polynomials, state_space, transfer
from jaxcarma.process.aliasing import aliasing_sum
from jaxcarma.runtime.arrays import AnyArray

FIELDS = ("alpha", "beta", "sigma2", "noise", "mean")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def as_array(name: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, but it is {value!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but it is {array.tolist()}.")
    return array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class CARMA:
    """alpha(D) (Y - mean) = sigma beta(D) DL, observed with white noise of variance ``noise``.

    alpha(z) = z^p + alpha_1 z^(p-1) + ... + alpha_p and beta(z) = 1 + beta_1 z + ... + beta_q z^q,
    with q < p. The driver L has mean zero and unit variance per unit time.

    A model is a pytree. Concrete values are checked and kept in float64; traced values are not
    checked. Leading axes make a batch of models, for use under ``jax.vmap``.
    """

    alpha: Float[AnyArray, "*batch p"]
    beta: Float[AnyArray, "*batch q"]
    sigma2: Float[AnyArray, "*batch"]
    noise: Float[AnyArray, "*batch"]
    mean: Float[AnyArray, "*batch"]

    def __init__(
        self, alpha: Any, beta: Any = (), sigma2: Any = 1.0, noise: Any = 0.0, mean: Any = 0.0
    ) -> None:
        given = zip(FIELDS, (alpha, beta, sigma2, noise, mean), strict=True)
        arrays = [as_array(name, value) for name, value in given]
        vectors, scalars = [a.reshape(a.shape or 1) for a in arrays[:2]], arrays[2:]
        check_order(vectors[0].shape[-1], vectors[1].shape[-1])
        _check_values(vectors[0], *scalars[:2])
        shapes = [v.shape[:-1] for v in vectors] + [s.shape for s in scalars]
        try:
            batch = np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(f"The batch shapes of {FIELDS} do not agree: {shapes}.") from None
        targets = [batch + v.shape[-1:] for v in vectors] + [batch] * 3
        for name, array, shape in zip(FIELDS, vectors + scalars, targets, strict=True):
            full = polynomials.namespace(array).broadcast_to(array, shape)
            object.__setattr__(self, name, full[()])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> CARMA:
        model = object.__new__(cls)
        for name, leaf in zip(FIELDS, leaves, strict=True):
            object.__setattr__(model, name, leaf)
        return model

    def __repr__(self) -> str:
        def show(value: Any) -> Any:
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

        return f"CARMA({', '.join(f'{name}={show(getattr(self, name))}' for name in FIELDS)})"

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return self.alpha.shape[-1], self.beta.shape[-1]

    @property
    def variance(self) -> Any:
        """The variance of the process, without the observation noise."""
        return (ladder(self)[1] ** 2).sum(axis=-1)

    def spectrum(self, omega: Any) -> Array:
        """f(omega) = sigma2 / (2 pi) |beta(i omega) / alpha(i omega)|^2, without the noise.

        It is two-sided, in radians per time unit, and integrates to the variance.
        """
        return spectral_density(on_device(self), jnp.asarray(omega, dtype=float))

    def aliased_spectrum(self, omega: Any, delta: Any, K: int | None = None) -> Array:
        """The spectrum of the series sampled every ``delta``, with the noise's delta / (2 pi).

        ``K=None`` is exact, in closed form. An integer gives the paper's sum over |j| <= K.
        """
        if not is_traced(delta):
            delta = positive_number("delta", delta)
        model, omega = on_device(self), jnp.asarray(omega, dtype=float)
        if K is None:
            return _closed_form(model, omega, delta)
        return aliasing_sum(model.spectrum, omega, delta, K) + model.noise * delta / (2 * math.pi)

    def autocovariance(self, lag: Any) -> Array:
        """Cov(Y(t), Y(t + lag)) of the process, without the observation noise."""
        return _autocovariance(on_device(self), jnp.asarray(lag, dtype=float))


def _check_values(alpha: Any, sigma2: Any, noise: Any) -> None:
    if not is_traced(alpha) and not (stable := polynomials.is_stable(alpha)).all():
        culprit = alpha[~stable][0]
        worst = max(polynomials.roots(culprit), key=lambda root: root.real)
        raise InputError(
            f"alpha = {culprit.tolist()} is not stationary: every root of alpha(z) needs a "
            f"negative real part, but one is {worst:.4g}."
        )
    if not is_traced(sigma2) and (sigma2 <= 0).any():
        raise InputError(f"sigma2 must be positive, but it is {sigma2.min():g}.")
    if not is_traced(noise) and (noise < 0).any():
        raise InputError(f"noise is a variance and cannot be negative, but it is {noise.min():g}.")


def unchecked(alpha: Any, beta: Any, sigma2: Any, noise: Any, mean: Any) -> CARMA:
    """A model from arrays that are valid by construction."""
    return CARMA.tree_unflatten(None, (alpha, beta, sigma2, noise, mean))


def check_single(model: Any) -> None:
    if not isinstance(model, CARMA):
        raise InputError(f"Expected a jaxcarma.CARMA model, but got {type(model).__name__}.")
    if model.alpha.ndim != 1:
        raise InputError(
            f"This is a batch of models, of shape {model.alpha.shape[:-1]}. Use jax.vmap over it."
        )


def on_device(model: CARMA) -> CARMA:
    """One model, as JAX arrays in the caller's precision."""
    check_single(model)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), model)


def ladder(model: CARMA) -> tuple[Float[AnyArray, "*batch p"], Float[AnyArray, "*batch p"]]:
    """The state space's rates and its observation vector."""
    rates = state_space.couplings(model.alpha)
    return rates, state_space.observation(rates, model.beta, model.sigma2)


def spectral_density(model: CARMA, omega: Any) -> Any:
    """f(omega), in NumPy or JAX. The model's batch axes broadcast against the last of omega's."""
    p, q = model.order
    beta, alpha = [model.beta[..., k] for k in range(q)], [model.alpha[..., k] for k in range(p)]
    above = polynomials.squared_modulus([1.0, *beta], omega)
    return (
        model.sigma2
        / (2 * math.pi)
        * above
        / polynomials.squared_modulus([*alpha[::-1], 1.0], omega)
    )


def rescale(model: CARMA, time: Any, scale: Any = 1.0, shift: Any = 0.0) -> CARMA:
    """The model of ``shift + scale * Y(t / time)``."""
    p, q = model.order
    return unchecked(
        model.alpha * time ** -np.arange(1.0, p + 1),
        model.beta * time ** np.arange(1.0, q + 1),
        model.sigma2 * scale**2 * time ** (1.0 - 2 * p),
        model.noise * scale**2,
        model.mean * scale + shift,
    )


class Sampled(NamedTuple):
    """The model as it is seen every ``delta``, in the terms of the transfer module."""

    observation: Float[Array, " p"]
    change: Float[Array, "p p"]
    covariance: Float[Array, "p p"]
    adjugate: Float[Array, "power p p"]
    spectrum: transfer.Rational
    forgetting: Float[Array, "p p"]
    """I - F^n: how much of its start the state has lost after ``n`` steps."""


def sample_model(model: CARMA, delta: Any, n: Any = None) -> Sampled:
    rates, observation = ladder(model)
    steps = jnp.ones(1) if n is None else jnp.stack([1.0, n])
    changes, covariances = state_space.transition(rates * delta, steps)
    change, covariance = changes[..., 0], covariances[..., 0]
    adjugate, determinant = transfer.resolvent(change)
    spectrum = transfer.rational(adjugate, determinant, covariance, observation, model.noise)
    return Sampled(observation, change, covariance, adjugate, spectrum, -changes[..., -1])


@jax.jit
def _closed_form(model: CARMA, omega: Array, delta: Array) -> Array:
    spectrum = sample_model(model, delta).spectrum
    return delta / (2 * math.pi) * spectrum(transfer.chord(omega * delta))


@jax.jit
def _autocovariance(model: CARMA, lag: Array) -> Array:
    rates, observation = ladder(model)

    def at(lag: Array) -> Array:
        change = state_space.transition(rates * jnp.abs(lag), jnp.ones(())).change
        return observation @ (observation + change @ observation)

    return jax.vmap(at)(lag.ravel()).reshape(lag.shape)
