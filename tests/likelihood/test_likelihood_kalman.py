import jax
import numpy as np
import oracles
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from process.harness import REFERENCE, evaluate, quick, second_order, widened

import jaxcarma as jc
from jaxcarma.likelihood.filtering import kalman_filter, kalman_scan
from jaxcarma.likelihood.filtering.smoother import smooth
from jaxcarma.runtime import backend

pytestmark = pytest.mark.usefixtures("x64")
generators = st.integers(0, 2**32).map(np.random.default_rng)
with_derivatives = quick(lambda data, model: second_order(lambda m: (data(m),) * 2, model))
smoothed = quick(smooth)


def random_model(rng, p):
    return widened(oracles.random_model(rng, p, rng.integers(p), mean=1.0))


def with_noise(model, share):
    return jc.CARMA(model.alpha, model.beta, model.sigma2, share * model.variance, model.mean)


def untidy_series(rng, model, n=209):
    """Uneven times, errors, holes at both ends, and a gap of over a million time scales."""
    gaps = rng.integers(1, 16, n) / 8
    gaps[rng.integers(1, n)] = np.ceil(1e6 / -np.roots([1, *model.alpha]).real.max())
    times, yerr = np.cumsum(gaps), rng.uniform(0.01, 0.3, n) * np.sqrt(model.variance)
    y = rng.multivariate_normal(
        np.full(n, model.mean), oracles.covariance(model, times, yerr), method="cholesky"
    )
    y[[0, -1, *rng.integers(n, size=20)]] = np.nan
    return times, y, yerr


@pytest.mark.parametrize("case", REFERENCE["gaussian_loglik"]["cases"], ids=lambda c: c["case"])
def test_matches_80_digits_with_finite_derivatives(case):
    # The same noise enters through the model at order one, and as measurement error above.
    noise, yerr = (0.01, None) if len(case["alpha"]) == 1 else (0.0, np.full(20, 0.1))
    model, times = widened(jc.CARMA(case["alpha"], case["beta"], noise=noise)), np.arange(20.0)
    data = jc.likelihood.kalman(np.sin(times), 1.0, yerr=yerr)
    value, slope, hessian = with_derivatives(data, model)
    np.testing.assert_allclose(value, case["loglik"], rtol=1e-8)
    assert np.isfinite(slope).all() and np.isfinite(hessian).all()
    precision = np.linalg.inv(oracles.covariance(model, times, yerr))
    in_mean = [(precision @ np.sin(times)).sum(), -precision.sum()]
    np.testing.assert_allclose([slope[-1], hessian[-1, -1]], in_mean, rtol=1e-8)


@pytest.mark.parametrize("p", [1, 2, 4])
@settings(max_examples=4)
@given(rng=generators, share=st.sampled_from([0.0, 0.01]))
def test_holes_uneven_times_errors_and_a_huge_gap(p, rng, share):
    model = with_noise(random_model(rng, p), share)
    times, y, yerr = untidy_series(rng, model)
    value = evaluate(jc.likelihood.kalman(y, times=times, yerr=yerr), model)
    expected = oracles.dense_log_density(model, times, y, yerr)
    np.testing.assert_allclose(value, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("holes", [[], [0, 511, 512, 700]], ids=["complete", "holes"])
def test_the_settled_gain_gives_the_dense_density(p, holes, monkeypatch):
    model = with_noise(random_model(np.random.default_rng(p), p), 0.01)
    y = jc.simulate(model, 1200, 0.5)
    y[holes] = np.nan
    expected = oracles.dense_log_density(model, 0.5 * np.arange(len(y)), y)
    data = jc.likelihood.kalman(y, 0.5)
    np.testing.assert_allclose(evaluate(data, model), expected, rtol=0, atol=1e-8)
    if p == 2 and holes:
        # The value above did come through the shortcut: spoiling that spoils it.
        monkeypatch.setattr(kalman_filter, "_run_settled_chunk", lambda m, *a: (m, np.nan, a[-1]))
        assert np.isnan(quick(lambda m: kalman_filter._filter(data, m, keep=False)[0])(model))


SMOOTH = {
    "CAR(2)": (jc.CARMA([1.0, 2.0], [0.0]), 1e-4),
    "CAR(4)": (jc.CARMA([0.6, 5.08, 1.2, 4.0], [0.0, 0.0, 0.0]), 0.02),
}


def smooth_series(name):
    """Its covariance matrix is singular in float64. It has the shapes of `untidy_series`."""
    model, delta = SMOOTH[name]
    y, times = np.full(209, np.nan), delta * np.arange(209)
    y[:24] = jc.simulate(model, 24, delta)
    expected = oracles.precise_log_density(model, times[:24], y[:24])
    return jc.likelihood.kalman(y, times=times, yerr=0.0), model, expected


@pytest.mark.parametrize("name", SMOOTH)
def test_a_very_smooth_series(name):
    data, model, expected = smooth_series(name)
    np.testing.assert_allclose(evaluate(data, model), expected, rtol=1e-8)


def test_a_masked_value_is_missing_and_nothing_observed_has_density_one():
    model = jc.CARMA([1.0, 2.0], [0.5])
    y = np.ma.masked_array(np.ones(1200), mask=True)
    assert evaluate(jc.likelihood.kalman(y, 1.0), model) == 0
    y[600] = 0.3
    expected = oracles.dense_log_density(model, np.zeros(1), np.array([0.3]))
    np.testing.assert_allclose(evaluate(jc.likelihood.kalman(y, 1.0), model), expected, rtol=1e-12)


def assert_smoothed(data, model, times, y, yerr=None):
    seen, prior = ~np.isnan(y), oracles.autocovariance(model, times[:, None] - times)
    gain = np.linalg.solve(oracles.covariance(model, times, yerr)[seen][:, seen], prior[seen]).T
    mean, variance = (part[: len(y)] for part in smoothed(data, model))
    mean_error = mean - model.mean - gain @ (y[seen] - model.mean)
    np.testing.assert_allclose(mean_error / np.sqrt(model.variance), 0, atol=1e-8)
    variance_error = variance - np.diag(prior - gain @ prior[seen])
    np.testing.assert_allclose(variance_error / model.variance, 0, atol=1e-8)


@settings(max_examples=5)
@given(generators)
def test_smoother_on_untidy_series(rng):
    model = with_noise(random_model(rng, 4), 0.01)
    times, y, yerr = untidy_series(rng, model)
    assert_smoothed(jc.likelihood.kalman(y, times=times, yerr=yerr), model, times, y, yerr)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_smoother_fills_holes_and_forecasts_on_regular_times(noise):
    model = jc.CARMA([1.0, 2.0], [0.5], noise=noise, mean=-2.0)
    y = jc.simulate(model, 200, 0.25)
    y[:3] = y[120:135] = y[170:] = np.nan
    assert_smoothed(jc.likelihood.kalman(y, 0.25), model, 0.25 * np.arange(200), y)


@pytest.mark.parametrize("name", SMOOTH)
def test_smoother_before_inside_and_after_a_very_smooth_series(name):
    model, delta = SMOOTH[name]
    y = jc.simulate(model, 209, delta)
    y[:10] = y[20:190] = y[200:] = np.nan
    mean, variance = oracles.precise_conditional(model, delta, y)
    found = np.array(smoothed(jc.likelihood.kalman(y, delta), model))[:, :209][:, np.isnan(y)]
    np.testing.assert_allclose((found[0] - mean) / np.sqrt(model.variance), 0, atol=1e-8)
    np.testing.assert_allclose((found[1] - variance) / model.variance, 0, atol=1e-8)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(backend, "tuning", lambda: backend.ACCELERATOR)


too_smooth = quick(lambda d, m: kalman_scan.is_too_smooth(m, d.values, d.error_variance, d.gaps))


@pytest.mark.usefixtures("accelerator")
class TestAssociativeScan:
    @pytest.mark.parametrize("seed", range(4))
    def test_untidy_series(self, seed):
        rng = np.random.default_rng(seed)
        model = random_model(rng, 4)
        times, y, yerr = untidy_series(rng, model)
        data = jc.likelihood.kalman(y, times=times, yerr=yerr)
        assert data.parallel and not too_smooth(data, model)
        expected = oracles.dense_log_density(model, times, y, yerr)
        np.testing.assert_allclose(evaluate(data, model), expected, rtol=0, atol=1e-8)

    def test_a_smooth_series_falls_back_to_the_sequential_filter(self):
        data, model, expected = smooth_series("CAR(4)")
        assert data.parallel and too_smooth(data, model)
        np.testing.assert_allclose(evaluate(data, model), expected, rtol=1e-8)

    def test_values_and_gradients_of_a_batch_across_blocks(self, monkeypatch):
        monkeypatch.setattr(kalman_scan, "_BLOCK", 100)
        models = jc.CARMA([[0.5], [2.0], [1e-9]], mean=0.2)
        y = jc.simulate(jc.CARMA([1.0]), 350)
        mapped = quick(jax.vmap(jax.value_and_grad(lambda m, data: data(m)), (0, None)))

        def markov(rate):
            decay, variance = np.exp(-rate), -np.expm1(-2 * rate) / (2 * rate)
            squares = ((y[1:] - 0.2 - decay * (y[:-1] - 0.2)) ** 2).sum() / variance
            first = np.log(np.pi / rate) + 2 * rate * (y[0] - 0.2) ** 2
            return -(first + squares + (len(y) - 1) * np.log(2 * np.pi * variance)) / 2

        # The last model is too smooth, and takes its whole batch to the sequential filter.
        for rows in ([0, 1], [0, 2]):
            batch = jax.tree.map(lambda leaf, rows=rows: leaf[rows], models)
            values, slopes = mapped(batch, jc.likelihood.kalman(y, 1.0))
            np.testing.assert_allclose(values, [markov(a) for a in batch.alpha[:, 0]], rtol=1e-10)
            np.testing.assert_allclose(slopes.alpha[0], markov(0.5 + 1e-20j).imag / 1e-20, 1e-8)


def test_reproduces_the_published_fit_to_the_asthma_series(real_data):
    """Wang (2013), the vignette of R's cts package, section 4.2."""
    hours, y = np.loadtxt(real_data("asthma.csv"), delimiter=",", skiprows=1).T
    data = jc.likelihood.kalman(y, times=hours, yerr=0.0)

    def model_of(x):
        first, second = np.exp(x[:4]).reshape(2, 2)
        alpha = np.polymul([1, *first], [1, *second])[1:]
        return jc.CARMA(alpha, [12.0, 48.0, 64.0], np.exp(x[4]), mean=y.mean() + 10 * x[5])

    start = np.log([0.1, (2 * np.pi / 24) ** 2, 2.0, 0.1, 1.0, 1.0])
    found = scipy.optimize.minimize(lambda x: -evaluate(data, model_of(x)), start, jac="3-point")
    model = model_of(found.x)
    roots = np.sort(np.roots([1, *model.alpha]))
    np.testing.assert_allclose(roots[1:].real, [-0.020, -0.020, -0.016], rtol=0, atol=5e-4)
    np.testing.assert_allclose(roots[1:].imag, [-0.255, 0.255, 0], rtol=0, atol=5e-4)
    np.testing.assert_allclose(roots[0], -7.246, rtol=0.005)
    np.testing.assert_allclose(model.mean, 495.544, rtol=0, atol=0.02)
    # The vignette divides the sum of squares by n - 5.
    np.testing.assert_allclose(model.sigma2 * len(y) / (len(y) - 5), 0.779, rtol=0.005)


@pytest.mark.parametrize("alpha", [[1.0, 2.0], [2.0, 5.0, 2.0]], ids=str)
def test_smoother_in_its_steady_state(alpha):
    model = jc.CARMA(alpha, [0.5, 0.1][: len(alpha) - 1], noise=0.05, mean=1.0)
    y = jc.simulate(model, 1900, 0.25)
    y[[900, 901, 1899]] = np.nan
    assert_smoothed(jc.likelihood.kalman(y, 0.25), model, 0.25 * np.arange(1900), y)
