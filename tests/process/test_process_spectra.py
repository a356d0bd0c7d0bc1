import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from process.harness import REFERENCE, check_transformations, quick, second_order, widened

import jaxcarma as jc
from jaxcarma.process.aliasing import aliasing_sum
from jaxcarma.runtime import backend

MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.1, mean=0.3)
ANGLES = np.array([1e-4, 0.03, 0.7, 2.0, 3.1])

aliased = quick(jc.CARMA.aliased_spectrum)
autocovariance = quick(jc.CARMA.autocovariance)
spectrum = quick(jc.CARMA.spectrum)


@quick
def aliased_with_derivatives(model, omega, delta):
    def total(model):
        density = model.aliased_spectrum(omega, delta)
        return jnp.log(density).sum(), density

    return second_order(total, model)


@st.composite
def models(draw):
    p = draw(st.integers(1, 5))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    noise = draw(st.sampled_from([0.0, 0.01]))
    return widened(oracles.random_model(rng, p, draw(st.integers(0, p - 1)), noise=noise))


@pytest.mark.parametrize("case", REFERENCE["aliased_spectrum"], ids=lambda case: case["case"])
def test_aliased_spectrum_matches_80_digits_with_finite_derivatives(case):
    model = widened(jc.CARMA(case["alpha"], case["beta"], case["sigma2"]))
    value, slope, hessian = aliased_with_derivatives(model, np.array(case["omega"]), case["delta"])
    np.testing.assert_allclose(value, case["f"], rtol=1e-8)
    assert np.isfinite(slope).all() and np.isfinite(hessian).all()
    # Without noise, log f is log sigma2 plus the rest.
    np.testing.assert_allclose([slope[-3], hessian[-3, -3]], [5, -5], rtol=1e-8)


@given(models(), st.sampled_from([0.001, 0.1, 1.0, 30.0]))
def test_aliased_spectrum_of_random_models(model, delta):
    expected = oracles.precise_aliased_spectrum(model, ANGLES / delta, delta)
    np.testing.assert_allclose(aliased(model, ANGLES / delta, delta), expected, rtol=1e-8)


@given(models())
def test_spectrum_and_autocovariance_of_random_models(model):
    np.testing.assert_allclose(spectrum(model, ANGLES), oracles.spectrum(model, ANGLES), rtol=1e-10)
    lags = np.array([0.0, 1e-3, -0.7, 12.0, 1e7])
    expected = oracles.autocovariance(model, lags)
    np.testing.assert_allclose(model.variance, expected[0], rtol=1e-9)
    np.testing.assert_allclose(
        autocovariance(model, lags) / expected[0], expected / expected[0], rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("model", [MODEL, jc.CARMA([3.0, 3.0, 1.0], [0.4, 0.0])], ids=repr)
def test_spectrum_integrates_to_the_autocovariance(model):
    def density(omega):
        return 2 * spectrum(model, np.full(5, omega))[0]

    lags = np.array([0.0, 0.3, 1.0, 2.5, 6.0])
    integrals = [scipy.integrate.quad(density, 0, np.inf)[0]] + [
        scipy.integrate.quad(density, 0, np.inf, weight="cos", wvar=lag)[0] for lag in lags[1:]
    ]
    np.testing.assert_allclose(autocovariance(model, lags), integrals, rtol=0, atol=1e-8)


def test_aliased_spectrum_integrates_to_the_sampled_autocovariance():
    delta, points = 0.5, 200
    omega = 2 * np.pi / delta * np.arange(points) / points
    density = np.concatenate([aliased(MODEL, part, delta) for part in omega.reshape(-1, 5)])
    expected = oracles.covariance(MODEL, delta * np.arange(10))[0]
    integrals = 2 * np.pi / delta * np.fft.ifft(density).real[:10]
    np.testing.assert_allclose(integrals, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("tuning", [backend.CPU, backend.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("K", [0, 3, 50, 137])
def test_truncated_sum(K, tuning, monkeypatch):
    monkeypatch.setattr(backend, "tuning", lambda: tuning)
    omega = np.stack([ANGLES, -ANGLES]) * 10
    value = quick(lambda model: model.aliased_spectrum(omega, 0.1, K))(MODEL)
    np.testing.assert_allclose(value, oracles.truncated_spectrum(MODEL, omega, 0.1, K), rtol=1e-12)


def test_truncation_error_falls_as_one_over_K():
    omega = ANGLES * 10
    sums = quick(lambda model: [model.aliased_spectrum(omega, 0.1, K) for K in (100, 1000)])(MODEL)
    errors = aliased(MODEL, omega, 0.1) - np.array(sums)
    np.testing.assert_allclose(errors[0] / errors[1], 1000.5 / 100.5, rtol=1e-4)


@pytest.mark.parametrize("tuning", [backend.CPU, backend.ACCELERATOR], ids=["cpu", "accelerator"])
def test_memory_of_the_grid_and_its_gradient_does_not_grow_with_K(tuning, monkeypatch, x64):
    monkeypatch.setattr(backend, "tuning", lambda: tuning)
    omega = jax.ShapeDtypeStruct((100_000,), float)

    def memory(K):
        def total(rate, omega):
            return jnp.log(aliasing_sum(lambda w: 1 / (rate + w * w), omega, 1.0, K)).sum()

        compiled = jax.jit(jax.grad(total)).lower(1.0, omega).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    few, many = memory(205), memory(205_000)
    assert many < few + 2**20
    assert many < 8 * 8 * tuning.grid_cells


TRACEABLE = {
    "spectrum": (lambda m: m.spectrum(ANGLES), lambda m: oracles.spectrum(m, ANGLES)),
    "closed form": (
        lambda m: m.aliased_spectrum(ANGLES, 0.5),
        lambda m: oracles.precise_aliased_spectrum(m, ANGLES, 0.5),
    ),
    "truncated": (
        lambda m: m.aliased_spectrum(ANGLES, 0.5, 5),
        lambda m: oracles.truncated_spectrum(m, ANGLES, 0.5, 5),
    ),
    "autocovariance": (
        lambda m: m.autocovariance(ANGLES),
        lambda m: oracles.autocovariance(m, ANGLES),
    ),
    "variance": (lambda m: m.variance, lambda m: oracles.autocovariance(m, 0.0)),
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_methods_under_jit_grad_and_vmap(name):
    method, oracle = TRACEABLE[name]

    def total(model):
        rebuilt = jc.CARMA(model.alpha, model.beta, model.sigma2, model.noise, model.mean)
        return method(rebuilt).sum()

    np.testing.assert_allclose(check_transformations(total, MODEL), oracle(MODEL).sum(), rtol=1e-10)


def test_methods_follow_the_callers_precision():
    with jax.enable_x64(False):
        value = MODEL.aliased_spectrum(ANGLES, 0.5)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, TRACEABLE["closed form"][1](MODEL), rtol=1e-5)
