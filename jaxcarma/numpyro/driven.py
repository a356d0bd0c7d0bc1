"""What a `CARMADistribution` with a driver computes, for any batch: draws and its density."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcarma.likelihood.batches import over_batch
from jaxcarma.likelihood.mixture import density, nodes
from jaxcarma.likelihood.mixture.lanes import Rows
from jaxcarma.numpyro.traced import MODEL_AXES, Design, is_possible, is_usable
from jaxcarma.process.fitted_drivers import family_of
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import ladder
from jaxcarma.process.paths import correlate, propagate
from jaxcarma.runtime.fusion import Hints

_CELLS, _CELLS_OF_THE_PAST = 16, 512


def _axes(model: Model, design: Design) -> tuple:
    return Model(MODEL_AXES, dict.fromkeys(model.others, 0)), design.own_axes(), 1


@functools.partial(jax.jit, static_argnames=("holes", "refinement", "tuning"))
def log_prob(
    model: Model, design: Design, y: Array, holes: bool, refinement: int, tuning: Any
) -> Array:
    def one(model: Model, design: Design, y: Array) -> Array:
        missing, left = jnp.isnan(y), y - (0.0 if design.trend is None else design.trend)
        yerr = None if design.yerr is None else jnp.where(missing, 0, design.yerr)
        usable = is_usable(design) & (missing | ~jnp.isnan(left)).all()
        usable &= yerr is None or (yerr >= 0).all()
        gaps = design.gaps if design.delta is None else design.delta
        gaps = density.gaps_since_seen(y, gaps) if holes else gaps
        likelihood = density.whole(Rows(left, None if yerr is None else yerr**2, gaps), refinement)
        return jnp.where(usable, density.checked_density(likelihood, model), jnp.nan)

    return over_batch(one, (model, design, y), _axes(model, design))


def _increments(law: dict[str, Array], steps: Array, key: Array) -> Array:
    clock_key, *keys = jax.random.split(key, 3)
    normal, asymmetry = jax.random.normal(keys[0], steps.shape), law["driver_asymmetry"]
    if family_of(law) == "jumps":
        rate, share = law["driver_rate"], law["driver_share"]
        count = jax.random.poisson(clock_key, rate * steps)
        variance = (1 - asymmetry**2) * share / rate * count + (1 - share) * steps
        return asymmetry * jnp.sqrt(share / rate) * (count - rate * steps) + variance**0.5 * normal
    # As in `drivers.NormalInverseGaussian`: JAX's own Wald sampler cancels over a short step.
    half = jax.random.normal(clock_key, steps.shape) ** 2 / (2 * law["driver_shape"] * steps)
    root = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    small = jax.random.uniform(keys[1], steps.shape) * (1 + root) >= 1
    clock = steps * jnp.where(small, 1 / root, root)
    drift = asymmetry * jnp.sqrt(law["driver_shape"]) * (clock - steps)
    return drift + jnp.sqrt((1 - asymmetry**2) * clock) * normal


@functools.partial(jax.jit, static_argnames=("n", "tuning"))
def sample(model: Model, design: Design, seeds: Array, n: int, tuning: Any) -> Array:
    """The path starts well in the past. What the cells lose of the variance is added as Gaussian
    noise, so the second moments are exact."""

    def one(model: Model, design: Design, seed: Array) -> Array:
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), 3)
        (rates, row), process = ladder(model.process), model.process
        gaps = jnp.broadcast_to(design.gaps if design.delta is None else design.delta, n)
        past = jnp.full(_CELLS_OF_THE_PAST + 1, 2 * nodes.memory(rates) / _CELLS_OF_THE_PAST)
        steps = jnp.append(past, jnp.repeat(gaps[1:], _CELLS) / _CELLS)
        cells = nodes.cells_of(rates[:, None], steps[:, None], 1, Hints(tuning.parallel))
        F, recent, response, square, older = (jnp.moveaxis(x[..., 0], 0, -1) for x in cells)
        response, identity = response[:, 0], jnp.eye(len(row))[..., None]
        rest = older + recent * (square[:, :, 0] - nodes.outer(response, response))
        normals = jax.random.normal(keys[0], response.shape)
        process_noise = response * _increments(model.others, recent, keys[1]) + correlate(
            rest, normals
        )
        states = propagate(F - identity, process_noise.at[:, 0].set(normals[:, 0]), tuning.parallel)
        yerr = 0.0 if design.yerr is None else design.yerr
        y = process.mean + row @ states[:, _CELLS_OF_THE_PAST::_CELLS]
        y += jnp.sqrt(process.noise + yerr**2) * jax.random.normal(keys[2], (n,))
        y += 0.0 if design.trend is None else design.trend
        return jnp.where(is_possible(process) & is_usable(design) & (yerr >= 0), y, jnp.nan)

    return over_batch(one, (model, design, seeds), _axes(model, design))
