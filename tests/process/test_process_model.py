import jax
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcarma as jc
from jaxcarma.process import polynomials
from jaxcarma.process.model import rescale

MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.1, mean=0.3)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": [1.0], "beta": [0.5]}, "q < p"),
        ({"alpha": []}, "q < p"),
        ({"alpha": [-1.0]}, "not stationary"),
        ({"alpha": [0.0, 1.0]}, "not stationary"),
        ({"alpha": [1.0, 0.0]}, "not stationary"),
        ({"alpha": [1.0, 1.0, 2.0]}, "not stationary"),
        ({"alpha": [[1.0, 2.0], [1.0, -2.0]]}, r"\[1.0, -2.0\] is not stationary"),
        ({"alpha": np.ones(17)}, "above the limit"),
        ({"alpha": [np.nan]}, "alpha must be finite"),
        ({"alpha": [1 + 1j]}, "real numbers"),
        ({"alpha": "fast"}, "real numbers"),
        ({"alpha": [[1.0], [1.0, 2.0]]}, "real numbers"),
        ({"alpha": [1.0], "beta": None}, "beta must hold real numbers"),
        ({"alpha": [1.0], "sigma2": 0.0}, "sigma2 must be positive"),
        ({"alpha": [1.0], "noise": -1.0}, "cannot be negative"),
        ({"alpha": [1.0], "mean": np.inf}, "mean must be finite"),
        ({"alpha": [[1.0], [2.0]], "sigma2": [1.0, 2.0, 3.0]}, "batch shapes"),
    ],
)
def test_a_bad_model_is_refused(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.CARMA(**arguments)


@pytest.mark.parametrize(
    ("delta", "K", "message"),
    [
        (0.0, None, "delta must be positive"),
        (1.0, -1, "K must be at least 0"),
        (1.0, 2.5, "whole number"),
        (1.0, 10**9, "above the limit"),
    ],
)
def test_bad_sampling_is_refused(delta, K, message):
    with pytest.raises(jc.InputError, match=message):
        MODEL.aliased_spectrum(1.0, delta, K)


def test_a_batch_of_models_asks_for_vmap():
    batch = jc.CARMA([[1.0], [2.0]], sigma2=4.0)
    np.testing.assert_allclose(batch.variance, [2.0, 1.0])
    with pytest.raises(jc.InputError, match="vmap"):
        batch.spectrum(1.0)


def test_a_model_is_a_pytree_that_keeps_float64():
    with jax.enable_x64(False):
        model = jax.tree.map(lambda leaf: leaf, jc.CARMA([0.1, 2], [0.3]))
    assert model.order == (2, 1)
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(model))
    assert repr(model) == "CARMA(alpha=[0.1, 2.0], beta=[0.3], sigma2=1.0, noise=0.0, mean=0.0)"


def test_rescaling_changes_only_the_units():
    scaled, lags = rescale(MODEL, 60.0, 1e3, 5.0), np.array([0.0, 0.4, 2.0])
    np.testing.assert_allclose(
        oracles.covariance(scaled, 60 * lags), 1e6 * oracles.covariance(MODEL, lags), rtol=1e-9
    )
    assert scaled.mean == 305.0


@given(generators, st.integers(1, 8))
def test_routh_parameters_decide_stability_and_invert(rng, p):
    roots = oracles.random_roots(rng, p, 0.1, 10.0)
    stable = np.poly(roots).real[1:]
    assert polynomials.is_stable(stable)
    np.testing.assert_allclose(polynomials.from_roots(roots), stable, rtol=1e-10)
    again = polynomials.from_routh(polynomials.to_routh(stable))
    np.testing.assert_allclose(again, stable, rtol=1e-10)
    flipped = np.where(roots.real == rng.choice(roots.real), -roots, roots)
    assert not polynomials.is_stable(np.poly(flipped).real[1:])


@given(generators, st.integers(1, 6))
def test_routh_jacobian(rng, p):
    x = rng.normal(size=p)
    jacobian = polynomials.from_routh(np.exp(x + 1e-30j * np.eye(p))).imag / 1e-30
    expected = np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(polynomials.routh_log_jacobian(x), expected, rtol=0, atol=1e-9)


@given(generators, st.integers(1, 5))
def test_belcher_transform(rng, p):
    partial, phi = rng.uniform(-0.9, 0.9, p), np.zeros(0)
    for last in partial:
        phi = np.append(phi - last * phi[::-1], last)
    z = np.roots([1.0, *-phi])
    alpha = np.poly((z - 1) / (z + 1)).real[1:]
    found = polynomials.belcher_partial_autocorrelations(alpha)
    np.testing.assert_allclose(found, partial, rtol=0, atol=1e-9)
