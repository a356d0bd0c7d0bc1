import dataclasses

import jax
import numpy as np
import oracles
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from process.harness import REFERENCE, evaluate, quick, second_order, widened

import jaxcarma as jc
from jaxcarma.likelihood.filtering import forms, layout, steady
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
    data = dataclasses.replace(jc.likelihood.kalman(y, 0.5), settles=True)
    np.testing.assert_allclose(evaluate(data, model), expected, rtol=0, atol=1e-8)
    if p == 2 and holes:
        # The value above did come through the shortcut: spoiling that spoils it.
        monkeypatch.setattr(steady, "_run_settled_chunk", lambda m, *a: (m, np.nan, a[-1]))
        assert np.isnan(
            quick(lambda m: steady.run(data.values, None, 0.5, m, keep=False)[0])(model)
        )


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


def assert_smoothed(data, model, times, y, yerr=None, smoothed=smoothed):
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


class TestInBlocks:
    """Short series are cut into blocks here, as long ones are by default."""

    @pytest.fixture(autouse=True, params=["cpu", "accelerator"])
    def in_blocks(self, request, monkeypatch):
        monkeypatch.setattr(layout, "block_count", lambda *_: 19)
        if request.param == "accelerator":
            monkeypatch.setattr(backend, "tuning", lambda: backend.ACCELERATOR)
        jax.clear_caches()
        yield
        jax.clear_caches()

    def test_untidy_and_very_smooth_series(self):
        evaluate = quick(lambda data, model: data(model))
        for rng in map(np.random.default_rng, range(4)):
            model = random_model(rng, 4)
            times, y, yerr = untidy_series(rng, model)
            found = evaluate(jc.likelihood.kalman(y, times=times, yerr=yerr), model)
            expected = oracles.dense_log_density(model, times, y, yerr)
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
        for name in SMOOTH:
            data, model, expected = smooth_series(name)
            np.testing.assert_allclose(evaluate(data, model), expected, rtol=1e-8)

    @pytest.mark.parametrize("name", SMOOTH)
    @pytest.mark.slow
    def test_smoother(self, name):
        (model, delta), run = SMOOTH[name], quick(smooth)
        y = jc.simulate(model, 209, delta)
        y[:10] = y[20:190] = y[200:] = np.nan
        mean, variance = oracles.precise_conditional(model, delta, y)
        data = jc.likelihood.kalman(y, times=delta * np.arange(209), yerr=0.0)
        found = np.array(run(data, model))[:, :209][:, np.isnan(y)]
        np.testing.assert_allclose((found[0] - mean) / np.sqrt(model.variance), 0, atol=1e-8)
        np.testing.assert_allclose((found[1] - variance) / model.variance, 0, atol=1e-8)
        rng = np.random.default_rng(0)
        model = with_noise(random_model(rng, model.order[0]), 0.01)
        times, y, yerr = untidy_series(rng, model)
        data = jc.likelihood.kalman(y, times=times, yerr=yerr)
        assert_smoothed(data, model, times, y, yerr, run)

    @pytest.mark.parametrize("errors", [0.1, 0.0], ids=["plain", "factored"])
    @pytest.mark.slow
    def test_gradient_in_the_model_and_the_times(self, errors, monkeypatch):
        rng = np.random.default_rng(0)
        times, y = np.cumsum(rng.uniform(0.2, 1.0, 40)), rng.standard_normal(40)
        direction, model = rng.uniform(-1, 1, 40), jc.CARMA([2.0, 1.0], [1.0], mean=0.3)
        if not errors:
            split = forms.Plain.split
            monkeypatch.setattr(forms.Plain, "split", lambda x, *rest: split(x * np.nan, *rest))

        def ours(model, times):
            return jc.likelihood.kalman(y, times=times, yerr=errors)(model)

        def dense(step):
            moved = jc.CARMA([2.0 + step, 1.0], [1.0 - step], mean=0.3)
            return oracles.dense_log_density(
                moved, times + step * direction, y, np.full(40, errors)
            )

        # At this model the roots repeat, and one cancels beta's.
        slopes, in_times = quick(jax.grad(ours, (0, 1)))(model, times)
        found = slopes.alpha[0] - slopes.beta[0] + in_times @ direction
        assert found == pytest.approx((dense(1e-5) - dense(-1e-5)) / 2e-5, rel=1e-6)


def test_models_and_series_share_lanes_under_nested_vmap():
    rng = np.random.default_rng(0)
    models = [with_noise(random_model(rng, 2), 0.01) for _ in range(5)] + [SMOOTH["CAR(2)"][0]]
    series = [untidy_series(rng, models[0]) for _ in range(2)]
    every = [jc.likelihood.kalman(y, times=times, yerr=yerr) for times, y, yerr in series]
    batch = jax.tree.map(lambda *x: np.reshape(x, (2, 3, *np.shape(x[0]))), *models)
    over_models = jax.vmap(jax.vmap(lambda data, model: data(model), (None, 0)), (None, 0))
    found = quick(jax.vmap(over_models, (0, None)))(
        jax.tree.map(lambda *x: np.stack(x), *every), batch
    )
    expected = [[oracles.dense_log_density(model, *one) for model in models] for one in series]
    np.testing.assert_allclose(found.reshape(2, 6), expected, rtol=1e-9)


def test_blocks_of_time_add_up_to_the_density_and_have_its_derivatives():
    rng = np.random.default_rng(0)
    times, yerr = np.cumsum(rng.exponential(1.0, 403)), rng.uniform(0.1, 0.3, 403)
    y = np.where(np.arange(403) % 17 == 3, np.nan, rng.standard_normal(403))

    def model_of(x):
        return jc.CARMA(x[:1], sigma2=x[1])

    def dense(rate):
        return oracles.dense_log_density(jc.CARMA([rate], sigma2=2.0), times, y, yerr)

    made = jc.likelihood.kalman_subsampled(
        y,
        None,
        model_of,
        np.array([1.0, 2.0]),
        times=times,
        yerr=yerr,
        groups=8,
        subsample_size=8,
        overlap=40,
    )
    down, here, up = map(dense, (0.999, 1.0, 1.001))
    assert made.total.value == pytest.approx(here, abs=1e-8)
    assert made.total.gradient[0] == pytest.approx((up - down) / 2e-3, rel=1e-5)
    assert made.total.hessian[0, 0] == pytest.approx((up + down - 2 * here) / 1e-6, rel=1e-5)
    each_once = (np.arange(8) + 0.5) / 8
    assert made.unbiased(np.array([1.7, 2.0]), each_once)[0] == pytest.approx(dense(1.7), abs=1e-8)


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
