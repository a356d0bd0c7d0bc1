import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from process.harness import evaluate, quick, widened

import jaxcarma as jc
from jaxcarma.likelihood.spectral.expected_periodogram import ExpectedPeriodogram
from jaxcarma.runtime import backend

pytestmark = pytest.mark.usefixtures("x64")
MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.01, mean=4.0)
expectation = quick(lambda spectrum, model, abscissa: spectrum.at(model)(abscissa))


def direct_periodogram(y, delta):
    n = len(y)
    omega = 2 * np.pi / (n * delta) * np.arange(1, (n + 1) // 2)
    sums = np.exp(-1j * np.outer(omega, delta * np.arange(n))) @ y
    return omega, delta / (2 * np.pi * n) * np.abs(sums) ** 2


def whittle_sum(density, power):
    return -(np.log(density) + power / density).sum()


@pytest.mark.parametrize("n", [41, 42])
def test_periodogram_and_the_three_sums_for_odd_and_even_lengths(n):
    y = jc.simulate(MODEL, n, 0.3)
    omega, power = direct_periodogram(y, 0.3)
    np.testing.assert_allclose(jc.periodogram(y, 0.3), (omega, power), rtol=1e-10)
    for likelihood, density in [
        (jc.likelihood.whittle(y, 0.3), oracles.precise_aliased_spectrum(MODEL, omega, 0.3)),
        (jc.likelihood.whittle(y, 0.3, K=2), oracles.truncated_spectrum(MODEL, omega, 0.3, 2)),
        (jc.likelihood.debiased(y, 0.3), oracles.expected_periodogram(MODEL, n, 0.3)),
    ]:
        value = evaluate(likelihood, MODEL)
        np.testing.assert_allclose(value, whittle_sum(density, power), rtol=1e-10)


@pytest.mark.parametrize("tuning", [backend.CPU, backend.ACCELERATOR], ids=["cpu", "accelerator"])
def test_a_spectral_density_of_the_users_own(tuning, monkeypatch):
    monkeypatch.setattr(backend, "tuning", lambda: tuning)
    y = jc.simulate(MODEL, 41, 0.3)
    omega, power = direct_periodogram(y, 0.3)
    likelihood = jc.likelihood.whittle(y, 0.3, K=70)
    value = quick(lambda nu: likelihood(lambda w: (1 + w * w) ** -nu))(0.8)
    density = ((1 + (omega[:, None] + 2 * np.pi / 0.3 * np.arange(-70, 71)) ** 2) ** -0.8).sum(1)
    np.testing.assert_allclose(value, whittle_sum(density, power), rtol=1e-10)


@pytest.mark.parametrize("build", [jc.likelihood.whittle, jc.likelihood.debiased])
def test_nodes_give_the_full_sum_at_a_sharp_resonance(build):
    near = jc.CARMA([0.05, 4.0], [0.5])
    y = jc.simulate(near, 20_001, 0.1)
    for model in (near, jc.CARMA([0.06, 4.02], [0.52], 1.05)):
        on_nodes, in_full = (evaluate(build(y, 0.1, near=m), model) for m in (near, None))
        np.testing.assert_allclose(on_nodes, in_full, rtol=0, atol=1e-4)


def assert_expected_periodogram(model, n, delta):
    spectrum = ExpectedPeriodogram(delta, float(n))
    omega = 2 * np.pi / (n * delta) * np.arange(1, (n + 1) // 2)
    value = expectation(spectrum, widened(model), spectrum.abscissa(omega))
    np.testing.assert_allclose(value, oracles.expected_periodogram(model, n, delta), rtol=1e-8)


@pytest.mark.parametrize("p", [1, 2, 3, 5])
@settings(max_examples=8)
@given(
    rng=st.integers(0, 2**32).map(np.random.default_rng),
    n=st.sampled_from([201, 202]),
    noise=st.sampled_from([0.0, 0.01]),
)
def test_expected_periodogram_of_random_models(p, rng, n, noise):
    assert_expected_periodogram(oracles.random_model(rng, p, rng.integers(p), noise=noise), n, 0.3)


@pytest.mark.parametrize(
    ("alpha", "delta"),
    [([0.001, 4], 0.1), ([1, 2], 0.01), ([3, 3, 1], 0.1), ([0.2, 25], 1.0), ([1e-4], 1.0)],
)
def test_expected_periodogram_of_hard_models(alpha, delta):
    assert_expected_periodogram(jc.CARMA(alpha), 201, delta)
