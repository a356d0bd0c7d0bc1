import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from process.harness import evaluate, widened

import jaxcarma as jc
from jaxcarma.likelihood.spectral import circulant, quadrature
from jaxcarma.likelihood.spectral.fourier import transform
from jaxcarma.process.polynomials import from_routh, to_routh

pytestmark = pytest.mark.usefixtures("x64")


def posterior_like(model, kalman, n, delta, rng, count=4):
    """Models spread twice as widely as a posterior, by the Fisher information and a weak prior.

    The information misses a direction in which the spectrum changes only at second order, as at a
    resonance on the Nyquist frequency. So a model over 100 below in log-likelihood is drawn in.
    """
    p = model.order[0]

    def moved(x):
        alpha = from_routh(to_routh(model.alpha) * np.exp(x[:p]))
        scales = model.sigma2 * np.exp(x[-2]), model.noise * np.exp(x[-1])
        return jc.CARMA(alpha, model.beta * np.exp(x[p:-2]), *scales, model.mean)

    omega = 2 * np.pi / (n * delta) * np.arange(1, n // 2)
    steps = np.vstack([np.zeros(2 * p + 1), 1e-7 * np.eye(2 * p + 1)])
    logs = np.log([oracles.truncated_spectrum(moved(x), omega, delta, 2) for x in steps])
    scores = (logs[1:] - logs[0]) / 1e-7
    covariance = 4 * np.linalg.inv(scores @ scores.T + 16 * np.eye(2 * p + 1))
    floor = evaluate(kalman, model) - 100
    for x in rng.multivariate_normal(steps[0], covariance, count, method="eigh"):
        while evaluate(kalman, moved(x)) < floor:
            x = x / 2
        yield moved(x)


def assert_exact_near(model, n, delta, rng):
    model = widened(model)
    y = jc.simulate(model, n, delta, seed=rng.integers(2**31))
    fourier, kalman = transform(y, delta), jc.likelihood.kalman(y, delta)
    # Padding gives every rule one shape.
    exact = circulant.on_nodes(fourier, quadrature.rule_for(fourier, [model]), model, size=2048)
    for other in [model, *posterior_like(model, kalman, n, delta, rng)]:
        expected = evaluate(kalman, other)
        assert np.isfinite(expected)
        np.testing.assert_allclose(evaluate(exact, other), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5])
@settings(max_examples=6)
@given(
    rng=st.integers(0, 2**32).map(np.random.default_rng),
    n=st.sampled_from([20_000, 20_001]),
    noise=st.sampled_from([0.0, 1e-3]),
)
def test_random_models(p, rng, n, noise):
    model = oracles.random_model(rng, p, rng.integers(p), noise=noise, mean=rng.normal())
    assert_exact_near(model, n, 0.1, rng)


HARD = {
    "sharp resonance": (jc.CARMA([0.05, 4.0]), 0.1),
    "sharper resonance": (jc.CARMA([0.001, 4.0]), 0.1),
    "resonance in noise": (jc.CARMA([0.001, 4.0], [0.5], noise=1.0), 0.1),
    "smooth": (jc.CARMA([1.0, 2.0], mean=5.0), 0.01),
    "root near zero": (jc.CARMA([1e-7]), 1.0),
    "slow and fast roots": (jc.CARMA([1.0, 1e-6], [3.0]), 1.0),
    "double root": (jc.CARMA([2.0, 1.0]), 0.1),
    "triple root": (jc.CARMA([3.0, 3.0, 1.0]), 0.01),
    "repeated resonance": (jc.CARMA(np.polymul([1, 0.1, 4], [1, 0.1, 4])[1:]), 0.1),
    "above Nyquist": (jc.CARMA([0.02, 25.0]), 1.0),
    "at Nyquist": (jc.CARMA([0.01, np.pi**2], [0.5]), 1.0),
    "sharp trough": (jc.CARMA([3.0, 3.0, 1.0], [0.001, 1.0]), 0.1),
    "coarse sampling": (jc.CARMA([1.0, 2.0], [0.5]), 50.0),
}


@pytest.mark.parametrize("n", [20_000, 20_001])
@pytest.mark.parametrize("name", HARD)
def test_hard_models(name, n):
    model, delta = HARD[name]
    assert_exact_near(model, n, delta, np.random.default_rng(0))


@pytest.mark.parametrize("n", [3, 4, 41])
def test_every_frequency_gives_the_dense_density(n):
    model = jc.CARMA([1.0, 2.0], [0.5], noise=0.02, mean=0.7)
    y = np.random.default_rng(n).normal(size=n)
    expected = oracles.dense_log_density(model, 0.3 * np.arange(n), y)
    for near in (None, model)[: 2 if n < 5 else 1]:
        value = evaluate(jc.likelihood.exact(y, 0.3, near), model)
        np.testing.assert_allclose(value, expected, rtol=1e-10)


def test_the_number_of_nodes_hardly_grows_with_the_length():
    model = HARD["sharper resonance"][0]

    def nodes(n):
        points = quadrature.peaks_and_troughs(widened(model), n, 0.1)
        return len(quadrature.rule_around(points, (n - 1) // 2).nodes)

    assert nodes(20_000_001) < 1.5 * nodes(200_001) < 1500


def test_folding_sums_a_smooth_function_against_rough_data():
    rule, k = quadrature.rule_around(np.array([3000 + 20j]), 50_000), np.arange(1, 50_001)
    data = np.random.default_rng(0).exponential(size=len(k))

    def peak(k):
        return 1 / ((k - 3000.0) ** 2 + 20**2)

    np.testing.assert_allclose(rule.counts @ peak(rule.nodes), peak(k).sum(), rtol=1e-12)
    folded = rule.fold(lambda k: data[k - 1]) @ peak(rule.nodes)
    np.testing.assert_allclose(folded, data @ peak(k), rtol=1e-9)
