"""What every likelihood promises: transformations, float64, and clear refusals."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from process.harness import check_transformations, evaluate, quick, second_order

import jaxcarma as jc
from jaxcarma.process.model import unchecked

pytestmark = pytest.mark.usefixtures("x64")
MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.05, mean=0.3)
Y = np.random.default_rng(0).normal(size=41)
BUILDERS = {
    "whittle": lambda y: jc.likelihood.whittle(y, 0.3),
    "truncated": lambda y: jc.likelihood.whittle(y, 0.3, K=2),
    "debiased": lambda y: jc.likelihood.debiased(y, 0.3),
    "exact": lambda y: jc.likelihood.exact(y, 0.3),
    "kalman": lambda y: jc.likelihood.kalman(y, 0.3),
    "uneven": lambda y: jc.likelihood.kalman(y, times=np.arange(41) ** 1.2, yerr=0.1),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_jit_grad_and_vmap_with_a_traced_series(name):
    build = BUILDERS[name]
    # Long enough for the Kalman gain to settle, so that its shortcut is differentiated too.
    y = np.resize(Y, 1200) if name == "kalman" else Y
    value = check_transformations(lambda model, y: build(y)(model), MODEL, y)
    np.testing.assert_allclose(value, evaluate(build(y), MODEL), rtol=1e-12)


def test_hessian_of_exact_on_nodes_is_that_of_the_dense_density():
    model, y = jc.CARMA([0.7], noise=0.1), np.resize(Y, 200)
    exact = jc.likelihood.exact(y, 0.3, near=model)
    hessian = quick(lambda m: second_order(lambda m: (exact(m),) * 2, m))(model)[2]
    lags = 0.3 * np.abs(np.subtract.outer(np.arange(200), np.arange(200)))

    def dense(m):
        matrix = m.sigma2 / (2 * m.alpha) * jnp.exp(-m.alpha * lags) + m.noise * np.eye(200)
        return (jax.scipy.stats.multivariate_normal.logpdf(y, m.mean + 0 * y, matrix),) * 2

    np.testing.assert_allclose(hessian, quick(lambda m: second_order(dense, m))(model)[2], 1e-7)


def test_periodogram_under_jit_grad_and_vmap():
    value = check_transformations(lambda y: jc.periodogram(y, 0.3)[1].sum(), Y)
    np.testing.assert_allclose(value, 0.3 / (4 * np.pi) * len(Y) * Y.var(), rtol=1e-12)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize("alpha", [[-1.0, 2.0], [1.0, -2.0], [0.0, 2.0], [np.nan, 1.0]])
def test_a_model_that_is_not_stationary_is_impossible(name, alpha):
    model = unchecked(np.array(alpha), MODEL.beta, MODEL.sigma2, MODEL.noise, MODEL.mean)
    y = np.resize(Y, 1200) if name == "kalman" else Y
    assert evaluate(BUILDERS[name](y), model) == -np.inf


def test_a_plain_call_gives_the_dense_density():
    expected = oracles.dense_log_density(MODEL, 0.3 * np.arange(len(Y)), Y)
    np.testing.assert_allclose(jc.likelihood.kalman(list(Y), 0.3)(MODEL), expected, rtol=1e-12)


@pytest.mark.parametrize("name", BUILDERS)
def test_float32_is_refused_by_naming_the_setting(name):
    likelihood = BUILDERS[name](Y)
    with jax.enable_x64(False):
        with pytest.raises(jc.InputError, match="jax_enable_x64"):
            BUILDERS[name](Y)
        with pytest.raises(jc.InputError, match="jax_enable_x64"):
            likelihood(MODEL)


@pytest.mark.parametrize("name", BUILDERS)
def test_bad_series_and_models_are_refused(name):
    for y, message in [
        (np.where(Y[7] == Y, np.inf, Y), "infinite at position 7"),
        (np.ones((41, 2)), "one axis"),
        ([], "some values"),
        (Y * 1j, "real numbers"),
        (["a", "b", "c"], "real numbers"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            BUILDERS[name](y)
    with pytest.raises(jc.InputError, match="vmap"):
        BUILDERS[name](Y)(jc.CARMA([[1.0], [2.0]]))


@pytest.mark.parametrize("name", ["whittle", "debiased", "exact"])
def test_fourier_methods_need_a_complete_series(name):
    build = getattr(jc.likelihood, name)
    for y, delta, message in [
        ([1.0, np.nan, 2.0], 1.0, "Use the Kalman likelihood"),
        ([1.0, 2.0], 1.0, "too short"),
        (Y, 0.0, "delta must be positive"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            build(y, delta)
    with pytest.raises(jc.InputError, match="must be concrete"):
        jax.jit(lambda model: build(Y, 1.0, near=model)(model))(MODEL)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either delta"),
        ({"delta": 1.0, "times": [0, 1, 2]}, "either delta"),
        ({"times": [0, 1]}, "times has 2 values"),
        ({"times": [0, 1, 1]}, "at position 2"),
        ({"times": [0, np.nan, 2]}, "at position 1"),
        ({"delta": 1.0, "yerr": [0.1, -0.1, 0.1]}, "-0.1 at position 1"),
        ({"delta": 1.0, "yerr": [0.1, 0.1, np.nan]}, "nan at position 2"),
    ],
)
def test_bad_times_and_errors_are_refused(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.likelihood.kalman([1.0, 2.0, 3.0], **arguments)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_negative_noise_is_impossible(name):
    model = unchecked(MODEL.alpha, MODEL.beta, MODEL.sigma2, np.float64(-1e-3), MODEL.mean)
    y = np.resize(Y, 1200) if name == "kalman" else Y
    assert evaluate(BUILDERS[name](y), model) == -np.inf


def test_errors_about_the_times_name_the_remedy():
    for times, yerr, words in [
        ([0, 2, 1], 0.1, "position 2. Sort"),
        ([0, 2, 1], None, "position 2. Sort"),
        ([0, 1, 1], None, "position 2 repeats. Repeated times need yerr"),
    ]:
        with pytest.raises(jc.InputError, match=words):
            jc.likelihood.kalman(Y[:3], times=times, yerr=yerr)
    with pytest.raises(jc.InputError, match="delta cannot be traced"):
        jax.eval_shape(lambda delta: jc.likelihood.kalman(Y, delta), 0.5)


@pytest.mark.filterwarnings("error::jaxcarma.JaxcarmaWarning")
def test_float32_times_are_reported_only_if_their_rounding_matters():
    times = 0.02 * np.arange(41)
    for fine in (times.astype(np.float32), 60_000 + times, np.float32(1e6 + np.arange(41))):
        jc.likelihood.kalman(Y, times=fine)
    with pytest.warns(jc.JaxcarmaWarning, match="rounded to about 0.0039"):
        jc.likelihood.kalman(Y, times=np.float32(60_000 + times))
