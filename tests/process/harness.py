"""Shared by the tests of the process and the likelihoods, whose time is mostly compilation."""

import gc
import json
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcarma as jc
from jaxcarma.runtime import programs

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
_UNOPTIMISED = (("xla_backend_optimization_level", 0), ("xla_llvm_disable_expensive_passes", True))


def quick(function):
    """``jax.jit`` in float64 with the slow optimisations off. Results are NumPy arrays."""
    compiled = {}

    def call(*arguments):
        key = programs.signature(arguments)
        with jax.enable_x64(True):
            if key not in compiled:
                compiled[key] = _compile(function, arguments)
            return jax.tree.map(np.asarray, compiled[key](*arguments))

    return call


def _compile(function, arguments):
    # Tracing makes so many objects that the collector would take much of its time.
    # Those that survive are in JAX's caches for good, so it need not visit them again.
    gc.disable()
    try:
        # A fresh function object, or jit would reuse a trace made under another tuning.
        lowered = jax.jit(lambda *a: function(*a)).lower(*arguments)
    finally:
        gc.collect(0)
        gc.freeze()
        gc.enable()
    try:
        return lowered.compile(dict(_UNOPTIMISED, xla_cpu_use_fusion_emitters=False))
    except jax.errors.JaxRuntimeError:
        return programs.compile_with(lowered, _UNOPTIMISED)


evaluate = quick(lambda likelihood, model: likelihood(model))


def widened(model):
    """The same model with q = p - 1, so that each p is compiled once."""
    p, q = model.order
    beta = np.pad(model.beta, (0, p - 1 - q))
    return jc.CARMA(model.alpha, beta, model.sigma2, model.noise, model.mean)


def second_order(function, model):
    """The value, gradient and Hessian in every parameter, from one trace."""
    flat, unravel = ravel_pytree(model)

    def gradient(x):
        slope, value = jax.grad(lambda x: function(unravel(x)), has_aux=True)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(flat)
    return value, slope, hessian


def check_transformations(function, model, *data):
    """``jit(vmap(grad))`` of ``function(model, *data)`` against differences. Returns its value."""
    leaves, structure = jax.tree.flatten(model)
    centre, step = np.hstack(leaves), 1e-5
    points = centre + step * np.vstack([0 * centre, np.eye(len(centre)), -np.eye(len(centre))])
    columns = np.split(points, np.cumsum([np.size(leaf) for leaf in leaves])[:-1], axis=1)
    batch = [c.reshape(len(c), *np.shape(leaf)) for c, leaf in zip(columns, leaves, strict=True)]
    mapped = jax.vmap(jax.value_and_grad(function), (0, *[None] * len(data)))
    values, slopes = quick(mapped)(jax.tree.unflatten(structure, batch), *data)
    differences = np.subtract(*np.split(values[1:], 2)) / (2 * step)
    slope = np.hstack([leaf[0] for leaf in jax.tree.leaves(slopes)])
    np.testing.assert_allclose(slope, differences, rtol=0, atol=1e-6 * np.abs(differences).max())
    return values[0]
