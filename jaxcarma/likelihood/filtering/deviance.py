"""The filter's deviance as a JAX function: which form runs, and its rules for vmap and grad."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxcarma.likelihood.filtering.coupled import Coupled
from jaxcarma.likelihood.filtering.forms import Factored, Form, Plain
from jaxcarma.likelihood.filtering.lanes import run_in_form
from jaxcarma.likelihood.filtering.layout import Data, Options, System, layout_of, of_models
from jaxcarma.likelihood.regression import Products
from jaxcarma.runtime.transforms import batch_max, with_derivatives_of


def coupled_form(options: Options, system: System, data: Data) -> Coupled:
    assert system.stationary is not None
    stationary = of_models(system.stationary, layout_of(system, data, options))
    return Coupled(stationary, system.row.shape[2])


def _products(options: Options, system: System, data: Data) -> Products:
    if system.stationary is not None:
        return run_in_form(coupled_form(options, system, data), options, system, data)[0]

    def in_form(form: Form) -> Any:
        return jax.checkpoint(lambda *both: run_in_form(form, options, *both)[0])

    quick, roughness = run_in_form(Plain, options, *lax.stop_gradient((system, data)))
    trusted = (roughness <= 0) & jnp.isfinite(quick.deviance)
    possible = jnp.isfinite(sum(x.reshape(*roughness.shape, -1).sum(axis=-1) for x in system[:4]))
    careful = batch_max((possible & ~trusted).any())
    # Where the plain form has failed its derivative may be NaN, so only the chosen form has one.
    plain = in_form(Plain) if options.differentiated else lambda *_: quick
    return lax.cond(careful, in_form(Factored), plain, system, data)


@functools.cache
def _sharing_lanes(options: Options) -> Any:
    """Under ``vmap`` the batch goes into lanes. JAX would put it first, which vectorises badly."""
    plain = functools.partial(_products, options._replace(differentiated=True))
    batched = custom_vmap(functools.partial(_products, options))

    @batched.def_vmap
    def into_lanes(
        size: int, mapped: list, system: System, data: Data
    ) -> tuple[Products, Products]:
        def widen(x: Array, is_mapped: bool) -> Array:
            return x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))

        system = jax.tree.map(widen, system, mapped[0])
        series, models = system.rates.shape[1:3]
        if any(jax.tree.leaves(mapped[1])):
            both = system, jax.tree.map(widen, data, mapped[1])
            found = wrapped(*jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), both))
            found = jax.tree.map(lambda x: x.reshape(size, series, *x.shape[1:]), found)
            return found, Products(True, True)
        system = jax.tree.map(
            lambda x: x.swapaxes(0, 1).reshape(series, size * models, *x.shape[3:]), system
        )
        found = jax.tree.map(
            lambda x: x.reshape(series, size, models, *x.shape[2:]).swapaxes(0, 1),
            wrapped(system, data),
        )
        return found, Products(True, True)

    wrapped = with_derivatives_of(plain, batched)
    return wrapped


def products_of(system: System, data: Data, options: Options) -> Products:
    """For each series and model."""
    return _sharing_lanes(options)(system, data)


def deviances(system: System, data: Data, options: Options) -> Float[Array, "series model"]:
    """The sum of log(2 pi S) + e^2 / S over the innovations e and their variances S."""
    return products_of(system, data, options).deviance
