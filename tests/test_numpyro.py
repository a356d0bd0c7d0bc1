import subprocess
import sys

import jax
import numpy as np
import oracles
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from numpyro_cases import DELTA, GRID, HOLED, KEY, MODEL, OU, TIMES, TREND, YERR, N, Y, jit

import jaxcarma as jc
from jaxcarma import convert
from jaxcarma.numpyro import CARMADistribution, default_prior
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime import backend

pytestmark = pytest.mark.usefixtures("x64")


def regular(model=OU, **options):
    return CARMADistribution(model, DELTA, N, **options)


def circulant_log_density(model, y, variances):
    matrix = scipy.linalg.circulant(np.fft.ifft(variances).real)
    return scipy.stats.multivariate_normal(np.full(len(y), model.mean), matrix).logpdf(y)


def reference(likelihood, model, y):
    n = len(y)
    if likelihood == "whittle":
        omega = 2 * np.pi * np.arange(n) / (n * DELTA)
        spectrum = oracles.precise_aliased_spectrum(model, omega, DELTA)
        return circulant_log_density(model, y, 2 * np.pi / DELTA * spectrum)
    if likelihood == "debiased":
        basis = scipy.linalg.dft(n, "sqrtn")
        rotated = basis @ oracles.covariance(model, GRID[:n]) @ basis.conj().T
        return circulant_log_density(model, y, np.diag(rotated).real)
    return oracles.dense_log_density(model, GRID[:n], y)


def test_importing_the_package_imports_no_neighbour():
    code = (
        "import sys, jaxcarma, jaxcarma.convert;"
        "print(sorted({'numpyro', 'celerite2', 'tinygp'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("likelihood", "n"), [("kalman", N), ("exact", N), ("whittle", N - 1), ("debiased", N)]
)
def test_log_prob_and_its_gradient_match_a_dense_density(likelihood, n):
    y, trend = Y[:n], TREND[:n]

    def model_at(x):
        return jc.CARMA([x[0]], (), 1.5, 0.1, x[1])

    def ours(x):
        options = {"trend": x[2] * trend, "likelihood": likelihood}
        return CARMADistribution(model_at(x), DELTA, n, **options).log_prob(y)

    def theirs(x):
        return reference(likelihood, model_at(x), y - x[2] * trend)

    points = np.array([[0.7, 2.0, 0.3], [2.0, -1.0, 0.0]])
    values, gradients = jit(jax.vmap(jax.value_and_grad(ours)))(points)
    assert_allclose(values, [theirs(x) for x in points], rtol=1e-11)
    steps = [[theirs(x + h) - theirs(x - h) for h in 1e-5 * np.eye(3)] for x in points]
    assert_allclose(gradients, np.array(steps) / 2e-5, rtol=1e-6)


def test_batches_broadcast_with_holes_times_and_errors():
    models = [OU, jc.CARMA([3.0], mean=1.0)]
    batch = jax.tree.map(lambda *x: np.stack(x)[:, None], *models)
    times, values = np.stack([TIMES, GRID, 3 * TIMES]), np.stack([Y, HOLED, -Y])
    yerr = np.where(np.isnan(values), np.nan, YERR)
    series = CARMADistribution(batch, times=times, yerr=yerr, trend=TREND)
    assert (series.batch_shape, series.event_shape) == ((2, 3), (N,))
    expected = [
        [
            oracles.dense_log_density(m, *row, YERR)
            for row in zip(times, values - TREND, strict=True)
        ]
        for m in models
    ]
    assert_allclose(jit(lambda d, y: d.log_prob(y))(series, values), expected, rtol=1e-11)
    assert jax.eval_shape(lambda: series.expand((5, 2, 3)).sample(KEY, (4,))).shape == (
        4,
        5,
        2,
        3,
        N,
    )


def test_holes_leave_gradients_finite_and_delta_may_be_a_parameter():
    def ours(x):
        return CARMADistribution(OU, x[0], N, trend=x[1] * TREND, yerr=x[2] + 0 * HOLED).log_prob(
            HOLED
        )

    def theirs(x):
        return oracles.dense_log_density(
            OU, x[0] * np.arange(N), HOLED - x[1] * TREND, x[2] + 0 * Y
        )

    x = np.array([0.4, 0.3, 0.2])
    steps = np.array([theirs(x + h) - theirs(x - h) for h in 1e-5 * np.eye(3)])
    assert_allclose(jit(jax.grad(ours))(x), steps / 2e-5, rtol=1e-6)


def test_under_tracing_bad_data_is_nan_and_a_bad_model_is_impossible():
    @jit
    def log_prob(given):
        model = jc.CARMA([given.pop("alpha")], noise=given.pop("noise"))
        return CARMADistribution(model, **given).log_prob(Y)

    good = {"alpha": 0.7, "noise": 0.1, "times": TIMES, "yerr": YERR, "trend": TREND}
    expected = oracles.dense_log_density(jc.CARMA([0.7], noise=0.1), TIMES, Y - TREND, YERR)
    assert log_prob(good) == pytest.approx(expected)
    for bad in ({"alpha": -0.7}, {"noise": -1e-3}):
        assert log_prob(good | bad) == -np.inf
    for bad in ({"times": TIMES[::-1]}, {"yerr": -YERR}, {"yerr": HOLED**2}, {"trend": HOLED}):
        assert np.isnan(log_prob(good | bad))
    assert np.isnan(jit(regular(likelihood="whittle").log_prob)(HOLED))


@pytest.mark.parametrize(("gaps", "parallel"), [(DELTA, True), (None, False)])
def test_paths_have_exactly_the_stationary_covariance(gaps, parallel):
    times = (GRID if gaps else TIMES)[:6]
    path = jit(lambda *arguments: jax.jacfwd(gaussian_path, argnums=2)(*arguments, parallel))
    for roots in ([-1, -1, -1], [-0.01 + 3j, -0.01 - 3j, -500], [-1e-6, -2e-6, -3e-6]):
        model = convert.from_roots(roots, [-2.0])
        before = gaps or np.diff(times, prepend=0)
        factor = np.reshape(path(model, before, np.zeros((3, 6))), (6, -1))
        expected = model.autocovariance(times[:, None] - times)
        assert_allclose(factor @ factor.T, expected, atol=1e-10 * model.variance, rtol=0)


def test_a_high_order_finely_sampled_has_finite_paths():
    model = convert.from_roots(-np.ones(7))
    y = jit(gaussian_path)(model, 1e-30, np.ones((7, N)))
    assert np.isfinite(y).all()
    assert_allclose(y, y[0], rtol=1e-12)


@pytest.mark.parametrize("where", [{"times": TIMES, "yerr": YERR}, {"delta": DELTA, "n": N}])
def test_draws_whiten_to_standard_normals(where):
    count, series = 20_000, CARMADistribution(MODEL, **where, trend=TREND)
    covariance = oracles.covariance(MODEL, where.get("times", GRID), where.get("yerr"))
    assert_allclose(series.mean, 2 + TREND)
    assert_allclose(series.variance, np.diag(covariance))
    draws = jit(lambda key: series.sample(key, (count,)))(KEY) - 2 - TREND
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert abs(white.mean(axis=1)).max() < 5 / np.sqrt(count)
    assert abs(white @ white.T / count - np.eye(N)).max() < 5 * np.sqrt(2 / count)


def test_draws_under_jit_grad_and_vmap():
    def total(rate):
        return regular(jc.CARMA([rate]), yerr=0 * rate).rsample(KEY).sum()

    rates = 0.7 + 1e-6 * np.array([-1, 0, 1])
    values, slopes = jit(jax.vmap(jax.value_and_grad(total)))(rates)
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 2e-6, rel=1e-6)


def test_an_accelerators_tuning_gives_the_same_density(monkeypatch):
    monkeypatch.setattr(backend, "tuning", lambda: backend.ACCELERATOR)
    expected = oracles.dense_log_density(OU, GRID, HOLED)
    assert jit(regular().log_prob)(HOLED) == pytest.approx(expected, rel=1e-11)


def test_in_float32_draws_work_and_log_prob_names_the_setting():
    with jax.enable_x64(False):
        assert jax.eval_shape(regular().sample, KEY).dtype == np.float32
        with pytest.raises(jc.InputError, match="jax_enable_x64"):
            regular().log_prob(Y)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: regular([1.0]), "must be a jaxcarma.CARMA"),
        (lambda: CARMADistribution(OU), "either delta and n, or times"),
        (lambda: regular(times=TIMES), "either delta and n, or times"),
        (lambda: CARMADistribution(OU, 1.0), "n must be a whole number"),
        (lambda: CARMADistribution(OU, 0.0, N), "delta must be positive"),
        (lambda: CARMADistribution(OU, n=3, times=TIMES), "times has 12 values"),
        (lambda: CARMADistribution(OU, times=[0, 1, 1]), "position 2"),
        (lambda: CARMADistribution(OU, times=[[0, 1], [0, np.nan]]), r"position \(1, 1\)"),
        (lambda: CARMADistribution(OU, times=[[0, 1], [0]]), "unequal length"),
        (lambda: CARMADistribution(OU, times=1.0), "one number"),
        (lambda: CARMADistribution(OU, 1.0, 2, likelihood="exact"), "at least 3"),
        (lambda: regular(likelihood="subsample"), "one of whittle, kalman, exact"),
        (lambda: regular(likelihood="exact", yerr=0.1), "neither times nor yerr"),
        (lambda: regular(likelihood="debiased").log_prob(HOLED), "missing values"),
        (lambda: regular(likelihood="exact").log_prob(np.ma.masked_less(Y, 2)), "missing values"),
        (lambda: regular(yerr=-1), "yerr must be zero or more"),
        (lambda: regular(trend=[1, 2]), "trend has shape"),
        (lambda: regular(trend=HOLED).log_prob(Y), "trend is NaN"),
        (lambda: regular(jc.CARMA([[1], [2]]), trend=np.zeros((3, N))), "do not agree"),
        (lambda: regular().log_prob(Y[1:]), "n = 12"),
        (lambda: regular().log_prob(Y * np.inf), "infinite"),
        (
            lambda: jax.grad(lambda x: CARMADistribution(OU, times=x * TIMES).sample(KEY)[1])(1.0),
            "cannot be differentiated in its times",
        ),
        (lambda: default_prior(None, order=(1, 0)), "outside the numpyro model"),
        (lambda: jit(lambda y: default_prior(y, order=(1, 0)))(Y), "concrete series"),
        (lambda: default_prior(Y, order=2), "pair"),
        (lambda: default_prior(Y, order=(1, 1)), "q < p"),
        (lambda: default_prior(Y, order=(1, 0)).to_model([0.0]), "3 coordinates"),
        (lambda: default_prior(Y, order=(1, 0)).from_model(MODEL), r"order \(1, 0\)"),
        (lambda: default_prior(Y, order=(1, 0), noise=True).from_model(jc.CARMA([1])), "outside"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(jc.InputError, match=cause):
        call()


def test_times_may_repeat_if_there_are_errors():
    times = np.repeat(TIMES, 2)[:N]
    law = CARMADistribution(OU, times=times, yerr=YERR)
    assert_allclose(law.log_prob(Y), oracles.dense_log_density(OU, times, Y, YERR), rtol=1e-10)
    process = CARMADistribution(jc.CARMA([1.0]), times=times, yerr=0.0).sample(KEY)
    assert_allclose(process[: N - 1 : 2], process[1::2], rtol=1e-10)


@pytest.mark.filterwarnings("error::jaxcarma.JaxcarmaWarning")
def test_a_batch_that_is_really_time_gives_a_warning():
    t = np.arange(1.0, N + 1)
    for slip in [
        lambda: regular(jc.CARMA([1.0], mean=0.1 * t)).log_prob(Y),
        lambda: regular(yerr=np.full((N, 1), 0.1)).log_prob(Y),
        lambda: CARMADistribution(OU, t, N).log_prob(Y),
        lambda: regular().expand((N,)),
    ]:
        with pytest.warns(jc.JaxcarmaWarning, match="If that axis is time"):
            jax.eval_shape(slip)
    many = regular(jc.CARMA([1.0], mean=t))
    assert jax.eval_shape(many.log_prob, np.tile(Y, (N, 1))).shape == (N,)
    with pytest.raises(jc.InputError, match="write times="):
        CARMADistribution(OU, t)
