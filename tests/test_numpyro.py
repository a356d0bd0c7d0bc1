import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracles
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import jaxcarma as jc
from jaxcarma import convert
from jaxcarma.data import as_series
from jaxcarma.inference import priors
from jaxcarma.inference.problem import standardise
from jaxcarma.numpyro import CARMADistribution, default_prior, stable_polynomial
from jaxcarma.process.paths import gaussian_path
from jaxcarma.runtime import backend

pytestmark = pytest.mark.usefixtures("x64")

N, DELTA = 12, 0.5
MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.1, mean=2.0)
OU = jc.CARMA([0.7], sigma2=1.5, noise=0.1, mean=2.0)
GRID = DELTA * np.arange(N)
_rng = np.random.default_rng(0)
TIMES, YERR = np.cumsum(_rng.exponential(DELTA, N)), _rng.uniform(0.1, 0.5, N)
Y, TREND = 2 + _rng.normal(size=N), _rng.normal(size=N)
HOLED = np.where(np.isin(np.arange(N), (0, 5, 6)), np.nan, Y)
KEY = jax.random.key(0)


def jit(function):
    """Without the compiler's optimisations, since compiling is most of these tests' time."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    compiled = jax.jit(function, compiler_options=options)
    return lambda *arguments: jax.device_get(compiled(*arguments))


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
        (lambda: regular(likelihood="subsample"), "one of kalman, exact"),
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
            lambda: jax.grad(lambda x: CARMADistribution(OU, times=x * TIMES).log_prob(Y))(1.0),
            "times cannot depend",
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


@pytest.mark.parametrize("p", [1, 2, 5])
def test_the_bijection_onto_stable_polynomials(p):
    transform = dist.biject_to(stable_polynomial)
    x = np.random.default_rng(0).normal(size=(20, p))

    @jit
    def run(transform, x):
        y = transform(x)
        jacobian = jax.vmap(jax.jacrev(transform))(x)
        return y, transform.inv(y), transform.log_abs_det_jacobian(x, y), jacobian

    y, back, log_det, jacobian = run(transform, x)
    assert all(np.roots([1, *row]).real.max() < 0 for row in y)
    assert_allclose(back, x, atol=1e-10)
    assert_allclose(log_det, np.linalg.slogdet(jacobian)[1], atol=1e-9)


def test_the_constraint_agrees_with_the_roots():
    rows = np.random.default_rng(0).uniform(-0.5, 3, (200, 3))
    expected = [np.roots([1, *row]).real.max() < 0 for row in rows]
    assert stable_polynomial(rows).tolist() == expected
    assert stable_polynomial(stable_polynomial.feasible_like(rows)).all()


@pytest.mark.parametrize("where", [{"delta": DELTA}, {"times": TIMES}])
def test_the_default_prior_is_that_of_fit(where):
    series = as_series(HOLED, **where)
    problem = standardise(series.values, series.delta, series.times)
    space = priors.carma_space(problem, (2, 1), True, "default").with_mean()
    prior = default_prior(HOLED, **where, order=(2, 1), noise=True)
    positions = np.random.default_rng(0).normal(0, 2, (50, 6))
    difference = jit(lambda x: prior.log_prob(x) - jax.vmap(space.log_prior)(x))(positions)
    assert np.ptp(difference) < 1e-10
    models = prior.to_model(positions)
    jax.tree.map(assert_allclose, models, problem.units.to_user(space.model(positions)))
    assert_allclose(prior.from_model(models), positions, atol=1e-9)


def test_the_default_prior_is_normalised_and_its_draws_follow_it():
    count, prior = 100_000, default_prior(Y, DELTA, order=(2, 1), noise=True)
    low, high = np.transpose([(-3, 3)] * 3 + [(-6, 6), (-28, 1), (-20, 20)])
    uniform = np.random.default_rng(0).uniform(low, high, (count, len(low)))
    draws = jit(lambda key: prior.sample(key, (count,)))(KEY)
    log_prob = jit(jax.vmap(jax.value_and_grad(prior.log_prob)))

    # The density's integral over a box is the share of the draws that fall in it.
    integrand = np.exp(log_prob(uniform)[0]) * np.prod(high - low)
    inside = ((low < draws) & (draws < high)).all(axis=1)
    tolerance = 4 * np.sqrt((integrand.var() + inside.var()) / count)
    assert integrand.mean() == pytest.approx(inside.mean(), abs=tolerance)
    assert tolerance < 0.1 * inside.mean()

    # Integration by parts: the score has mean zero, and its product with the coordinate minus one.
    scores = log_prob(draws)[1]
    for moment in (scores, scores * draws + 1):
        assert (abs(moment.mean(axis=0)) < 4 * moment.std(axis=0) / np.sqrt(count)).all()


COVARIATE = np.sin(0.4 * np.arange(250))


def least_squares(errors, y):
    """The slope and its standard error, were the errors' covariance known."""
    seen = np.flatnonzero(~np.isnan(y))
    design = np.column_stack([COVARIATE[seen], np.ones(len(seen))])
    weighted = np.linalg.solve(oracles.covariance(errors, DELTA * seen), design)
    spread = np.linalg.inv(design.T @ weighted)
    return (spread @ weighted.T @ y[seen])[0], spread[0, 0] ** 0.5


def test_nuts_recovers_a_slope_from_a_distant_start_and_from_a_repeated_root():
    truth = convert.from_roots([-1.0, -1.0], sigma2=4.0, mean=3.0)
    y = 1.5 * COVARIATE + jc.simulate(truth, len(COVARIATE), DELTA)
    best, error = least_squares(truth, y)
    prior = default_prior(y, DELTA, order=(2, 0))

    def model():
        trend = numpyro.sample("slope", dist.Normal(0, 10)) * COVARIATE
        errors = prior.to_model(numpyro.sample("carma", prior))
        series = CARMADistribution(errors, DELTA, len(y), trend=trend, likelihood="exact")
        numpyro.sample("y", series, obs=y)

    # One compiled run serves both starts.
    @jit
    def run(start):
        kernel = NUTS(model, dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=250, num_samples=400, progress_bar=False)
        mcmc.run(KEY, init_params={"carma": start, "slope": jnp.zeros(())})
        return mcmc.get_samples()["slope"], mcmc.get_extra_fields()["diverging"]

    for start in (prior.from_model(jc.CARMA([4.0, 4.0])), np.array([1.5, -1.0, 0.5, 2.0])):
        slope, diverging = run(start)
        assert not diverging.any()
        assert effective_sample_size(slope[None]) > 100
        assert slope.mean() == pytest.approx(1.5, abs=3 * error)
        assert slope.mean() == pytest.approx(best, abs=0.5 * error)
        assert slope.std() == pytest.approx(error, rel=0.3)


def test_svi_recovers_a_slope_across_holes_with_a_constrained_polynomial():
    truth = convert.from_variance([2.0], mean=3.0)
    y = 1.5 * COVARIATE + jc.simulate(truth, len(COVARIATE), DELTA)
    y[[20, 21, 100]] = np.nan
    best, error = least_squares(truth, y)

    def model():
        trend = numpyro.sample("slope", dist.Normal(0, 10)) * COVARIATE
        alpha = numpyro.param("alpha", np.array([8.0]), constraint=stable_polynomial)
        errors = convert.from_variance(alpha, mean=3.0)
        numpyro.sample("y", CARMADistribution(errors, DELTA, len(y), trend=trend), obs=y)

    @jit
    def run(key):
        optimiser = numpyro.optim.Adam(lambda step: 0.1 * 0.996**step)
        svi = SVI(model, autoguide.AutoNormal(model), optimiser, Trace_ELBO())
        return svi.run(key, 1000, progress_bar=False).params

    fitted = run(KEY)
    assert fitted["slope_auto_loc"] == pytest.approx(best, abs=0.5 * error)
    assert fitted["slope_auto_scale"] == pytest.approx(error, rel=0.3)
    assert_allclose(fitted["alpha"], truth.alpha, rtol=0.4)


def test_prior_predictive_inside_a_plate():
    prior = default_prior(Y, DELTA, order=(1, 0), mean=False)

    def model():
        with numpyro.plate("series", 3):
            numpyro.sample("y", regular(prior.to_model(numpyro.sample("carma", prior))))

    draws = jit(Predictive(model, num_samples=500, parallel=True))(KEY)
    assert draws["y"].shape == (500, 3, N)
    models = prior.to_model(draws["carma"])
    assert not models.mean.any() and not models.noise.any()
    white = draws["y"][..., -1] / np.sqrt(models.variance)
    assert scipy.stats.kstest(np.ravel(white), "norm").pvalue > 1e-3
