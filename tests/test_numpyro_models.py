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
from numpyro_cases import DELTA, HOLED, KEY, TIMES, N, Y, jit

import jaxcarma as jc
from jaxcarma import convert
from jaxcarma.data import as_series
from jaxcarma.fitting.plan import extent_of
from jaxcarma.likelihood.observations import standardise
from jaxcarma.numpyro import CARMADistribution, default_prior, stable_polynomial
from jaxcarma.parameters.carma import carma_space

pytestmark = pytest.mark.usefixtures("x64")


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
    space = carma_space(extent_of(problem), (2, 1), ["noise"])
    prior = default_prior(HOLED, **where, order=(2, 1), noise=True)
    positions = np.random.default_rng(0).normal(0, 2, (50, 6))
    difference = jit(lambda x: prior.log_prob(x) - jax.vmap(space.log_prior)(x))(positions)
    assert np.ptp(difference) < 1e-10
    models = prior.to_model(positions)
    jax.tree.map(assert_allclose, models, problem.units.to_user(space.process(positions)))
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
            drawn = prior.to_model(numpyro.sample("carma", prior))
            numpyro.sample("y", CARMADistribution(drawn, DELTA, N))

    draws = jit(Predictive(model, num_samples=500, parallel=True))(KEY)
    assert draws["y"].shape == (500, 3, N)
    models = prior.to_model(draws["carma"])
    assert not models.mean.any() and not models.noise.any()
    white = draws["y"][..., -1] / np.sqrt(models.variance)
    assert scipy.stats.kstest(np.ravel(white), "norm").pvalue > 1e-3
