"""A model's parameters in numpyro's terms: the stable polynomials, and the default prior."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from jaxcarma.errors import InputError
from jaxcarma.likelihood.batches import over_batch, real_array
from jaxcarma.parameters import blocks
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.process import polynomials
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import CARMA, is_traced


class _StablePolynomial(constraints.ParameterFreeConstraint):
    """c, along the last axis, such that z^p + c_1 z^(p-1) + ... + c_p has roots only in the left
    half-plane. For alpha that is stationarity, and for beta invertibility."""

    event_dim = 1

    def __call__(self, x: Any) -> Any:
        return polynomials.is_stable(polynomials.namespace(x).asarray(x))

    def feasible_like(self, prototype: Any) -> Any:
        return blocks.polynomial(jnp.zeros_like(prototype))


stable_polynomial = _StablePolynomial()


class _LadderTransform(transforms.ParameterFreeTransform):
    """From the logs of the ladder's rates, which are the coordinates that `fit` samples."""

    domain = constraints.real_vector
    codomain = stable_polynomial

    def __call__(self, x: Any) -> Any:
        return blocks.polynomial(jnp.asarray(x, dtype=float))

    def _inverse(self, y: Any) -> Any:
        return blocks.log_rates(jnp.asarray(y, dtype=float))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        x = jnp.asarray(x, dtype=float)
        powers = blocks.log_routh(np.ones(x.shape[-1]))
        return polynomials.routh_log_jacobian(blocks.log_routh(x)) + np.log(powers).sum()


@biject_to.register(_StablePolynomial)
def _to_stable_polynomial(constraint: _StablePolynomial) -> _LadderTransform:
    return _LadderTransform()


class DefaultPrior(Distribution):
    """The prior of `fit`, over a vector of unconstrained coordinates. See `default_prior`."""

    support = constraints.real_vector
    pytree_data_fields = ("_space",)

    def __init__(self, space: CarmaSpace) -> None:
        self._space = space
        super().__init__((), (space.size,))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return _draw(self._space, key, tuple(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return _log_prob(self._space, self._checked(value))

    def to_model(self, position: Any) -> CARMA:
        """The model at these coordinates, in the series' units. Leading axes make a batch."""
        position = self._checked(position)
        # NumPy draws keep their float64 and compile nothing.
        convert = _compiled_model if is_traced(position, self._space) else _model
        return convert(self._space, position)

    def from_model(self, model: CARMA) -> np.ndarray:
        """The coordinates of a concrete model, such as ``fit(...).mode``, to start a chain at.

        The model's noise and mean count only if the prior has them.
        """
        order = self._space.order
        if not isinstance(model, CARMA) or model.order != order:
            raise InputError(f"Expected a CARMA of order {order}, but got {model!r}.")
        position = self._space.position(Model(self._space.units.to_standard(model), {}))
        if not np.isfinite(position).all():
            raise InputError(
                "The model is outside the prior, which needs every root of beta(z) in the left "
                "half-plane, and with noise=True a positive noise."
            )
        return position

    def _checked(self, position: Any) -> Any:
        position = real_array("The position", position)
        if position.shape[-1:] != self.event_shape:
            raise InputError(
                f"The position has shape {position.shape}, but this prior has "
                f"{self.event_shape[0]} coordinates."
            )
        return position


def _model(space: CarmaSpace, position: Any) -> CARMA:
    return space.units.to_user(space.process(position))


_compiled_model = jax.jit(_model)


@jax.jit
def _log_prob(space: CarmaSpace, position: Array) -> Array:
    return over_batch(space.log_prior, (position,), (1,))


@functools.partial(jax.jit, static_argnames="shape")
def _draw(space: CarmaSpace, key: Array, shape: tuple[int, ...]) -> Array:
    return space.draw(key, shape)
