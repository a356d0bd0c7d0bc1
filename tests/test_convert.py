import dataclasses
import sys

import celerite2
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.integrate
import scipy.signal
import tinygp
from numpy.testing import assert_allclose

import jaxcarma as jc
from jaxcarma import convert
from jaxcarma.runtime.programs import Program

pytestmark = pytest.mark.usefixtures("x64")

EXAMPLE = jc.CARMA([3.0, 2.0], [0.5])
LOUDER = jc.CARMA([3.0, 2.0], [0.5], sigma2=4.0, noise=0.3, mean=-1.0)
PACKAGES = ["tinygp", "eztao", "carma_pack", "yuima"]


def round_trip(name, model):
    return getattr(convert, f"from_{name}")(*getattr(convert, f"to_{name}")(model))


def assert_same(actual, expected, rtol=1e-12):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=rtol, strict=True)


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [
        ("tinygp", EXAMPLE, ([2, 3], [1, 0.5], 0, 0)),
        ("eztao", EXAMPLE, (np.log([3, 2]), np.log([1, 0.5]), 0, 0)),
        ("carma_pack", EXAMPLE, (1, [1, 3, 2], [1, 0.5], 0, 0)),
        ("yuima", EXAMPLE, ([3, 2], [1, 0.5], 0, 0)),
        ("tinygp", LOUDER, ([2, 3], [2, 1], 0.3, -1)),
        ("eztao", LOUDER, (np.log([3, 2]), np.log([2, 1]), 0.3, -1)),
        ("carma_pack", LOUDER, (2, [1, 3, 2], [1, 0.5], 0.3, -1)),
        ("yuima", LOUDER, ([3, 2], [2, 1], 0.3, -1)),
        ("roots", LOUDER, ([-1, -2], [-2], 4, 0.3, -1)),
    ],
)
def test_worked_example_both_ways(name, model, expected):
    for actual, wanted in zip(getattr(convert, f"to_{name}")(model), expected, strict=True):
        assert_allclose(actual, wanted, rtol=1e-14)
    assert_same(getattr(convert, f"from_{name}")(*expected), model)


def test_worked_example_variance_and_spectra():
    assert_same(convert.from_variance([3, 2], [0.5], 0.125), EXAMPLE)
    assert_same(convert.from_variance([3, 2], [0.5], 0.5, 0.3, -1), LOUDER)
    omega = np.array([0.0, 0.7, 9.0])
    R = 2 * np.pi * oracles.spectrum(EXAMPLE, omega)
    assert_allclose(convert.one_sided_spectrum(EXAMPLE, omega / (2 * np.pi)), 2 * R)
    assert_allclose(convert.to_celerite2(EXAMPLE).kernel.get_psd(omega), R / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("name", [*PACKAGES, "roots"])
@pytest.mark.parametrize("order", [(1, 0), (3, 0), (5, 4)])
def test_a_batch_of_models_survives_the_round_trip(name, order):
    rng = np.random.default_rng(0)
    models = [oracles.random_model(rng, *order, noise=0.1 * k, mean=k) for k in range(6)]
    batch = jax.tree.map(lambda *x: np.reshape(x, (2, 3, *np.shape(x[0]))), *models)
    assert_same(round_trip(name, batch), batch, rtol=1e-9)


def test_scales_and_zero_coefficients():
    assert_same(convert.from_yuima([3, 2], [-0.5, -0.25], 0.3, -1, scale=4), LOUDER)
    padded = convert.from_carma_pack(1.0, [1, 6, 11, 6], [1, 0.5, 0])
    assert_allclose(convert.to_roots(padded).ma_roots, [-2, -np.inf])
    assert_same(round_trip("roots", padded), padded)


def test_conversions_under_jit_grad_and_vmap():
    def through_all(width):
        model = convert.from_roots([-width + 2j, -width - 2j, -1.0], [-3.0], noise=0.1)
        model = convert.from_variance(model.alpha, model.beta, 2 * width)
        for name in PACKAGES:
            model = round_trip(name, model)
        return model.variance, convert.one_sided_spectrum(model, 0.3)

    widths = np.array([0.2, 1.5])
    slope = jax.grad(lambda w: sum(through_all(w)))
    variances, powers, slopes = Program(jax.vmap(lambda w: (*through_all(w), slope(w))))(widths)
    assert_allclose(variances, 2 * widths)
    assert_allclose(powers, [through_all(w)[1] for w in widths])
    steps = [sum(through_all(w + 1e-6)) - sum(through_all(w - 1e-6)) for w in widths]
    assert_allclose(slopes, np.array(steps) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("order", [(2, 1), (3, 1)])
def test_same_log_likelihood_in_celerite2_and_tinygp(order):
    rng = np.random.default_rng(0)
    times, yerr = np.cumsum(rng.exponential(0.5, 30)), rng.uniform(0.05, 0.2, 30)

    @Program
    def in_kalman_and_tinygp(model, y):
        alpha, beta, noise, mean = convert.to_tinygp(model)
        kernel = tinygp.kernels.quasisep.CARMA(alpha, beta)
        process = tinygp.GaussianProcess(
            kernel, times, diag=noise + yerr**2, mean=mean, assume_sorted=True
        )
        ours = jc.likelihood.kalman(y, times=times, yerr=yerr)(model)
        residues = (kernel.acf * jnp.exp(kernel.arroots)).sum().real
        return ours, process.log_probability(y), residues, kernel.evaluate(0.0, 1.0)

    compared = 0
    for _ in range(20):
        shape = oracles.random_model(rng, *order)
        model = convert.from_variance(shape.alpha, shape.beta, 2.0, noise=0.02, mean=3.0)
        y = 3 + np.linalg.cholesky(oracles.covariance(model, times, yerr)) @ rng.normal(size=30)
        ours, theirs, residues, evaluated = map(float, in_kalman_and_tinygp(model, y))

        kernel, noise, mean = convert.to_celerite2(model)
        process = celerite2.GaussianProcess(kernel, mean=mean)
        process.compute(times, diag=noise + yerr**2)
        assert process.log_likelihood(y) == pytest.approx(ours, abs=1e-7)

        # Above p = 2, tinygp's state space can contradict its own sum over the roots.
        assert residues == pytest.approx(oracles.autocovariance(model, 1.0), abs=1e-9)
        if np.isfinite(theirs) and (order[0] <= 2 or abs(evaluated - residues) < 1e-9):
            assert theirs == pytest.approx(ours, abs=1e-7)
            compared += 1
    assert compared > 0


@pytest.mark.parametrize(
    "roots",
    [[-1, -1], [-0.3, -0.3], [-0.7] * 3, [-1 + 2j, -1 - 2j] * 2, [-0.01, -1e3, -1e3]],
)
def test_celerite2_refuses_repeated_roots(roots):
    with pytest.raises(jc.InputError, match="repeated root"):
        convert.to_celerite2(convert.from_roots(roots))


@pytest.mark.parametrize("roots", [[-1, -1.00001], [-1 + 1e-5j, -1 - 1e-5j], [-1e-4, -1, -1e4]])
def test_celerite2_is_accurate_at_close_and_at_distant_roots(roots):
    model, lags = convert.from_roots(roots), np.array([0, 0.1, 1, 5.0])
    kernel = convert.to_celerite2(model).kernel
    assert_allclose(kernel.get_value(lags), oracles.autocovariance(model, lags), rtol=1e-8)


def test_without_celerite2_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "celerite2", None)
    with pytest.raises(ImportError, match="pip install celerite2"):
        convert.to_celerite2(EXAMPLE)


def test_one_sided_spectrum_integrates_to_the_variance():
    process = dataclasses.replace(LOUDER, noise=0)
    total = scipy.integrate.quad(
        Program(lambda f: convert.one_sided_spectrum(process, f)), 0, np.inf
    )
    assert total[0] == pytest.approx(0.5)
    frequency = np.linspace(0, 2, 10_000)
    sampled = convert.one_sided_spectrum(LOUDER, frequency, delta=0.25)
    assert np.trapezoid(sampled, frequency) == pytest.approx(0.5 + 0.3)


def test_one_sided_spectrum_is_what_scipy_estimates():
    frequency, power = scipy.signal.periodogram(jc.simulate(LOUDER, 20_001, 0.25), fs=4)
    ratio = power[1:] / convert.one_sided_spectrum(LOUDER, frequency[1:], delta=0.25)
    assert ratio.mean() == pytest.approx(1, abs=4 / np.sqrt(len(ratio)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: convert.from_roots([-1 + 1j, -2]), "ar_roots .* conjugate"),
        (lambda: convert.from_roots([-1, -2], [-1 + 1j]), "ma_roots .* conjugate"),
        (lambda: convert.from_roots([-1, -2], [0]), "cannot hold zero"),
        (lambda: convert.from_roots([1, -2]), "not stationary"),
        (lambda: convert.from_roots([-1], [-2]), "q < p"),
        (lambda: convert.from_roots("slow"), "must hold numbers"),
        (lambda: convert.from_variance([1], variance=0), "variance must be positive"),
        (lambda: convert.from_variance([[1], [2]], variance=[1, 2, 3]), "do not agree"),
        (lambda: convert.from_tinygp([2, 3], [0, 1]), "cannot be zero"),
        (lambda: convert.from_yuima([3, 2], None), "b must hold real numbers"),
        (lambda: convert.from_carma_pack(1, [3, 2]), "start with 1"),
        (lambda: convert.to_eztao(jc.CARMA([3, 2], [-0.5])), "must be positive"),
        (lambda: convert.to_tinygp([3, 2]), "Expected a jaxcarma.CARMA"),
        (lambda: convert.to_celerite2(jc.CARMA([[1], [2]])), "batch of models"),
        (lambda: jax.jit(convert.to_roots)(EXAMPLE), "outside jit"),
        (lambda: convert.one_sided_spectrum(EXAMPLE, -1), "zero or more"),
        (lambda: convert.one_sided_spectrum(LOUDER, 1), "has noise"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(jc.InputError, match=cause):
        call()


def test_under_tracing_bad_input_is_nan():
    assert jnp.isnan(jax.jit(convert.from_roots)(np.array([-1 + 1j, -2])).alpha).any()
    assert jnp.isnan(jax.jit(convert.one_sided_spectrum)(LOUDER, 1.0))


def test_the_one_sided_spectra_of_a_batch():
    rates, frequency = np.array([[0.5], [2.0]]), np.array([0.0, 0.1, 3.0])
    expected = 2 / (rates**2 + (2 * np.pi * frequency) ** 2)
    assert_allclose(convert.one_sided_spectrum(jc.CARMA(rates), frequency), expected, rtol=1e-6)
    with pytest.raises(jc.InputError, match="has noise"):
        convert.one_sided_spectrum(jc.CARMA(rates, noise=[0.0, 0.1]), frequency)
