"""Models of several bands: one process that all of them see, or correlated processes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.process.model import CARMA, as_array, is_traced, rescale, unchecked
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray

_ROUNDING = 1e-8


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Bands:
    """What the two models have in common. Leading axes make a batch, for ``jax.vmap``."""

    alpha: AnyArray
    beta: AnyArray
    sigma2: AnyArray
    mean: Float[AnyArray, "*batch band"]
    lag: Float[AnyArray, "*batch band"]
    noise: Float[AnyArray, "*batch band"]

    def named(self) -> dict[str, AnyArray]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def from_named(cls, values: Mapping[str, AnyArray]) -> Self:
        """Unchecked. Means, lags and noise are zero unless they are given."""
        zero = 0 * values.get("gain", values["sigma2"])
        return cls.tree_unflatten(None, [values.get(f.name, zero) for f in dataclasses.fields(cls)])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), x) for name, x in self.named().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        model = object.__new__(cls)
        for field, leaf in zip(dataclasses.fields(cls), leaves, strict=True):
            object.__setattr__(model, field.name, leaf)
        return model

    def _store(self, process: CARMA, shape: tuple[int, ...], **each: Any) -> None:
        for name in ("alpha", "beta", "sigma2"):
            object.__setattr__(self, name, getattr(process, name))
        for name, given in each.items():
            array = as_array(name, given)
            if array.shape not in ((), shape[-1:], shape):
                raise InputError(
                    f"{name} has shape {array.shape}, but needs one number for each of the "
                    f"{shape[-1]} bands, or one for all."
                )
            object.__setattr__(self, name, namespace(array).broadcast_to(array, shape))
        if not is_traced(self.noise) and (self.noise < 0).any():
            raise InputError(f"noise is a variance, but it is {self.noise.min():g}.")

    def __repr__(self) -> str:
        shown = {k: x.tolist() if isinstance(x, np.ndarray) else x for k, x in self.named().items()}
        return f"{type(self).__name__}({', '.join(f'{k}={x}' for k, x in shown.items())})"

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return self.alpha.shape[-1], self.beta.shape[-1]

    @property
    def marginals(self) -> CARMA:
        """Each band's own `CARMA`, along the last axis of the batch."""
        raise NotImplementedError


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class SharedCARMA(Bands):
    """Band i is mean_i + gain_i X(t - lag_i), with white noise of variance noise_i.

    X is ``CARMA(alpha, beta, sigma2)``. ``gain`` has a number for each band; ``mean``, ``lag`` and
    ``noise`` have one for each, or one for all. It is a pytree, as a `CARMA` is.
    """

    gain: Float[AnyArray, "*batch band"]

    def __init__(
        self,
        alpha: Any,
        beta: Any = (),
        sigma2: Any = 1.0,
        *,
        gain: Any,
        mean: Any = 0.0,
        lag: Any = 0.0,
        noise: Any = 0.0,
    ) -> None:
        process, gain = CARMA(alpha, beta, sigma2), as_array("gain", gain)
        if not (gain.ndim and gain.size):
            raise InputError("gain needs one number for each band.")
        shape = (*process.alpha.shape[:-1], gain.shape[-1])
        self._store(process, shape, gain=gain, mean=mean, lag=lag, noise=noise)

    @property
    def marginals(self) -> CARMA:
        alpha, beta = (x[..., None, :] + 0 * self.gain[..., None] for x in (self.alpha, self.beta))
        sigma2 = self.sigma2[..., None] * self.gain**2
        return unchecked(alpha, beta, sigma2, self.noise, self.mean)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class CorrelatedCARMA(Bands):
    """Band i is mean_i + X_i(t - lag_i), with white noise of variance noise_i.

    X_i is ``CARMA(alpha[i], beta[i], sigma2[i])``, and ``correlation`` is the matrix of the
    drivers' correlations. It is a pytree, as a `CARMA` is.
    """

    correlation: Float[AnyArray, "*batch band band"]

    def __init__(
        self,
        alpha: Any,
        beta: Any = (),
        sigma2: Any = 1.0,
        *,
        correlation: Any,
        mean: Any = 0.0,
        lag: Any = 0.0,
        noise: Any = 0.0,
    ) -> None:
        process, correlation = CARMA(alpha, beta, sigma2), as_array("correlation", correlation)
        shape = process.alpha.shape[:-1]
        if not shape or correlation.shape != (*shape, shape[-1]):
            raise InputError(
                "alpha needs the axes (band, p), and correlation (band, band). Their shapes are "
                f"{process.alpha.shape} and {correlation.shape}."
            )
        if not is_traced(correlation):
            _check_correlation(correlation)
        object.__setattr__(self, "correlation", correlation)
        self._store(process, shape, mean=mean, lag=lag, noise=noise)

    @property
    def marginals(self) -> CARMA:
        return unchecked(self.alpha, self.beta, self.sigma2, self.noise, self.mean)


COUPLINGS: dict[str, type[Bands]] = {"shared": SharedCARMA, "correlated": CorrelatedCARMA}


def _check_correlation(matrix: np.ndarray) -> None:
    faults = matrix - matrix.swapaxes(-1, -2), np.diagonal(matrix, 0, -1, -2) - 1
    if max(np.abs(x).max() for x in faults) > _ROUNDING:
        raise InputError("correlation must be symmetric, with ones on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix).min()) < -_ROUNDING:
        raise InputError(
            f"correlation is not a possible matrix: it has the eigenvalue {least:.3g}."
        )


def check_kind(model: Any) -> None:
    if not isinstance(model, Bands):
        raise InputError(
            f"Expected a jaxcarma.SharedCARMA or CorrelatedCARMA, but got {type(model).__name__}."
        )


def check_one(model: Any) -> None:
    check_kind(model)
    if model.lag.ndim != 1:
        raise InputError(
            f"This is a batch of models, of shape {model.lag.shape[:-1]}. Use jax.vmap over it."
        )


def check_band_count(model: Bands, needed: int) -> None:
    if model.lag.shape[-1] < needed:
        raise InputError(
            f"bands holds {needed - 1}, but the model has only {model.lag.shape[-1]} bands, which "
            "count from 0."
        )


def in_other_units(model: Bands, time: Any, scales: Any, reference: Any) -> Bands:
    """The model of ``scales * Y(t / time)``. ``reference`` is one at the band whose gain stays."""
    named = model.named() | {"lag": model.lag * time, "mean": model.mean * scales}
    named["noise"] = model.noise * scales**2
    if isinstance(model, SharedCARMA):
        named["gain"] = model.gain * scales / (scales * reference).sum()
        scales = (scales * reference).sum()
    process = rescale(unchecked(model.alpha, model.beta, model.sigma2, 0.0, 0.0), time, scales)
    roots = {"alpha": process.alpha, "beta": process.beta, "sigma2": process.sigma2}
    return model.from_named(named | roots)
