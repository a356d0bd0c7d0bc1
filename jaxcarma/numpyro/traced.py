"""What a `CARMADistribution` computes, for any batch: draws, its density and its coefficients."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.fitting.methods import METHODS
from jaxcarma.likelihood.batches import over_batch
from jaxcarma.likelihood.regression import integrated
from jaxcarma.numpyro import regression
from jaxcarma.parameters.coefficient_priors import Normal
from jaxcarma.process.model import CARMA, rescale, unchecked
from jaxcarma.process.paths import gaussian_path, square_root
from jaxcarma.process.polynomials import is_stable
from jaxcarma.runtime.arrays import AnyArray


class Design(NamedTuple):
    """How a series is observed. Either ``delta`` or ``gaps`` is None, and the others may be."""

    delta: Float[AnyArray, "*batch"]
    gaps: Float[AnyArray, "*batch time"]
    yerr: Float[AnyArray, "*batch time"]
    trend: Float[AnyArray, "*batch time"]
    columns: Float[AnyArray, "*batch time column"]

    def own_axes(self) -> Design:
        counts = (0, 1, 1, 1, 2)
        return Design(*(None if x is None else k for x, k in zip(self, counts, strict=True)))


MODEL_AXES = unchecked(1, 1, 0, 0, 0)


def is_irregular(name: str) -> bool:
    """Holes count as uneven times here: a traced series cannot be corrected for them."""
    return "times" in METHODS[name].accepts


@jax.custom_jvp
def _constant(gaps: Array) -> Array:
    return gaps


@_constant.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    # The simulator treats gaps as data, so their derivative would come out as zero.
    raise InputError(
        "A draw of the series cannot be differentiated in its times; log_prob can. To stretch "
        "time, scale the model's coefficients, or use delta."
    )


def _fluctuation(model: CARMA, design: Design) -> tuple[CARMA, Array]:
    """The model about zero, with ``delta`` as its time unit; and the mean of each value."""
    mean = model.mean + (0.0 if design.trend is None else design.trend)
    unit = 1.0 if design.delta is None else design.delta
    centred = unchecked(model.alpha, model.beta, model.sigma2, model.noise, jnp.zeros_like(unit))
    return rescale(centred, 1 / unit), mean


def is_possible(model: CARMA) -> Array:
    return is_stable(model.alpha) & (model.sigma2 > 0) & (model.noise >= 0)


def is_usable(design: Design) -> Array:
    if design.delta is not None:
        return (design.delta > 0).all()
    return (design.gaps > 0 if design.yerr is None else design.gaps >= 0).all()


@functools.partial(jax.jit, static_argnames="parallel")
def sample(model: CARMA, design: Design, normals: Array, parallel: bool) -> Array:
    def one(model: CARMA, design: Design, normals: Array) -> Array:
        centred, mean = _fluctuation(model, design)
        gaps = jnp.ones(()) if design.gaps is None else _constant(design.gaps)
        yerr = 0.0 if design.yerr is None else design.yerr
        y = mean + gaussian_path(centred, gaps, normals[1:], parallel)
        y += square_root(model.noise + yerr**2) * normals[0]
        return jnp.where(is_possible(model) & is_usable(design) & (yerr >= 0), y, jnp.nan)

    return over_batch(one, (model, design, normals), (MODEL_AXES, design.own_axes(), 2))


def _whitened(
    model: CARMA, design: Design, prior: Normal | None, y: Array, likelihood: str
) -> regression.Whitened:
    centred, mean = _fluctuation(model, design)
    yerr = None if design.yerr is None else jnp.where(jnp.isnan(y), 0, design.yerr)
    return regression.whitened(
        centred,
        y - mean,
        design.gaps,
        yerr,
        design.columns,
        prior,
        is_irregular(likelihood),
        jnp.nanstd(y),
    )


@functools.partial(jax.jit, static_argnames=("likelihood", "tuning"))
def coefficients(
    model: CARMA, design: Design, prior: Normal | None, y: Array, likelihood: str, tuning: Any
) -> Array:
    """The mean, above the covariance."""

    def one(model: CARMA, design: Design, y: Array) -> Array:
        found = _whitened(model, design, prior, y, likelihood)
        mean, axes = (found.prior.axes @ x for x in found.conditional())
        return jnp.vstack([found.prior.mean + mean, axes @ axes.T])

    return over_batch(one, (model, design, y), (MODEL_AXES, design.own_axes(), 1))


# The tuning picks the Kalman filter's form while this is traced, so it is part of the cache's key.
@functools.partial(jax.jit, static_argnames=("likelihood", "tuning"))
def log_prob(
    model: CARMA, design: Design, prior: Normal | None, y: Array, likelihood: str, tuning: Any
) -> Array:
    density = METHODS[likelihood].load_density()

    def one(model: CARMA, design: Design, y: Array) -> Array:
        centred, mean = _fluctuation(model, design)
        missing = jnp.isnan(y) & is_irregular(likelihood)
        yerr = None if design.yerr is None else jnp.where(missing, 0, design.yerr)
        # A NaN in the mean must not pass for a hole in the series.
        usable = is_usable(design) & (missing | ~jnp.isnan(y - mean)).all()
        usable &= yerr is None or (yerr >= 0).all()
        if design.columns is None:
            total = density(centred, y - mean, design.gaps, yerr)
        else:
            found = _whitened(model, design, prior, y, likelihood)
            total = integrated(found.products, found.of_u)
            if likelihood not in ("kalman", "exact"):
                # The approximation serves for the series less its likeliest regression.
                ends = jnp.append(-found.conditional().mean, 1)
                exact = -(found.products.log_determinant + ends @ found.products.matrix @ ends) / 2
                total += (
                    density(centred, found.left + found.columns @ ends[:-1], None, None) - exact
                )
        return jnp.where(usable, jnp.where(is_possible(model), total, -jnp.inf), jnp.nan)

    return over_batch(one, (model, design, y), (MODEL_AXES, design.own_axes(), 1))
