"""With the process fixed, a regression's likelihood and coefficients are those of dense GLS."""

import dataclasses

import jax
import numpy as np
import oracles
import pytest
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.data import as_series
from jaxcarma.data.terms import terms_of
from jaxcarma.fitting import detrending
from jaxcarma.likelihood.filtering import layout
from jaxcarma.likelihood.spectral import quadrature, with_columns
from jaxcarma.numpyro import CARMADistribution
from jaxcarma.runtime.programs import Program

pytestmark = pytest.mark.usefixtures("x64")

MODEL = jc.CARMA([0.6, 0.05], [2.0], 0.3, noise=0.02)
LOC = np.array([1.0, 0.5, 0.0, 0.0, 0.0, 2.0, 0.0])
SCALE = np.array([50.0, 2.0, 3.0, 0.1, 1e-4, 5.0, 5.0])
PRIOR = {
    "mean": distributions.Normal(LOC[0], SCALE[0]),
    "coefficients": distributions.Normal(LOC[1:], SCALE[1:]),
}


def case(n, model=MODEL, holes=False, uneven=False):
    """The keywords of `as_series`, and the columns of the mean, regressors, trend and a season."""
    rng = np.random.default_rng(n)
    t = np.cumsum(rng.integers(1, 16, n)) / 16 if uneven else 0.5 * np.arange(n)
    t -= t[0]
    X = np.column_stack([rng.normal(20, 3, n), rng.random(n) < 0.1])
    columns = np.column_stack([t**0, X, t, t**2, np.cos(2 * np.pi * t / 12), np.sin(np.pi * t / 6)])
    yerr = rng.uniform(0.1, 0.3, n) if uneven else None
    covariance = (
        oracles.covariance(model, t, yerr) if uneven else oracles.precise_covariance(model, n, 0.5)
    )
    y = columns @ [4, 1, -2, 0.01, 1e-5, 3, 1] + np.linalg.cholesky(covariance) @ rng.normal(size=n)
    y[holes * rng.integers(1, n - 1, 20)[: 20 * holes]] = np.nan
    where = {"times": t, "yerr": yerr} if uneven else {"delta": 0.5}
    return {"y": y, "regressors": X} | where, columns, covariance


def dense(y, columns, covariance, loc=LOC, scale=SCALE):
    seen = ~np.isnan(y)
    part = covariance[np.ix_(seen, seen)]
    return oracles.dense_regression(part, columns[seen], y[seen], loc, np.diag(scale**2))


@Program
def evaluated(likelihood, model):
    return likelihood(model), likelihood.products(model).matrix


def prepared(keywords, model=MODEL, prior=PRIOR):
    series = as_series(**keywords)
    observations = detrending.observations_with(series, terms_of(series, 2, {12.0: 1}), prior)
    return observations, dataclasses.replace(observations.units.to_standard(model), mean=0.0)


def assert_matches(observations, likelihood, model, expected, tolerance=1e-8):
    value, matrix = evaluated(likelihood, model)
    fitted, sds = observations.regression, np.sqrt(np.diag(expected[1]))
    mean, axes = fitted.conditional(matrix)
    axes = fitted.basis.to_user @ axes
    assert np.abs((fitted.in_user_units(mean) - expected[0]) / sds).max() < tolerance
    assert np.abs((axes @ axes.T - expected[1]) / np.outer(sds, sds)).max() < tolerance
    value = value - observations.n * np.log(observations.units.scale)
    assert value == pytest.approx(expected[2], abs=tolerance)


@pytest.mark.parametrize("roughest", [1e7, 0.0], ids=["plain", "factored"])
@pytest.mark.parametrize(
    "kind", [{"n": 400, "holes": True}, {"n": 2100, "uneven": True}], ids=["holes", "blocks"]
)
def test_the_filter(kind, roughest):
    keywords, columns, covariance = case(**kind)
    observations, model = prepared(keywords)
    likelihood = observations.gaussian
    data = dataclasses.replace(likelihood.data, options=layout.Options(False, roughest))
    likelihood = dataclasses.replace(likelihood, data=data)
    assert_matches(observations, likelihood, model, dense(keywords["y"], columns, covariance))


@pytest.mark.parametrize("n", [101, 2000])
@pytest.mark.parametrize("process", [MODEL, jc.CARMA([0.02, 1.0]), jc.CARMA([0.502, 0.001], [1.0])])
def test_the_exact_likelihood_on_nodes(process, n):
    keywords, columns, covariance = case(n, process)
    observations, model = prepared(keywords, process)
    observations = observations.less(np.linspace(-0.1, 0.1, 7))
    near = dataclasses.replace(model, alpha=1.02 * model.alpha)
    rule = quadrature.rule_for(observations.fourier, [near])
    likelihood = with_columns.on_nodes(
        observations.fourier, observations.regression, rule, near, 768
    )
    assert len(rule.nodes) < 500
    assert_matches(observations, likelihood, model, dense(keywords["y"], columns, covariance))


def test_the_default_prior_is_zellners_and_has_no_units():
    keywords, columns, covariance = case(300)
    y, (observations, model) = keywords["y"], prepared(keywords, prior=None)
    spread = 100 * y.var() * np.linalg.inv(np.linalg.qr(columns / 300**0.5, mode="r"))
    spread = spread @ spread.T / (100 * y.var())
    expected = oracles.dense_regression(covariance, columns, y, y.mean() * np.eye(7)[0], spread)
    assert_matches(observations, observations.gaussian, model, expected)


@pytest.mark.parametrize("likelihood", ["kalman", "exact", "whittle"])
def test_the_numpyro_distribution(likelihood):
    irregular = likelihood == "kalman"
    keywords, columns, covariance = case(300, holes=irregular, uneven=irregular)
    y, model = keywords.pop("y"), dataclasses.replace(MODEL, mean=4.0)
    mean, spread, log_density = dense(y - 4, columns[:, 1:], covariance, LOC[1:], SCALE[1:])
    law = CARMADistribution(
        model,
        n=300,
        degree=2,
        seasons={12: 1},
        coefficient_prior=PRIOR["coefficients"],
        likelihood=likelihood,
        **keywords,
    )
    given, sds = law.coefficients(y), np.sqrt(np.diag(spread))
    assert np.abs((given.mean - mean) / sds).max() < 1e-8
    assert np.abs((given.covariance_matrix - spread) / np.outer(sds, sds)).max() < 1e-8
    if likelihood == "whittle":
        left = y - columns[:, 1:] @ mean
        plain = CARMADistribution(model, 0.5, 300, likelihood="whittle").log_prob(left)
        log_density += plain - oracles.dense_log_density(model, columns[:, 3], left)
    assert law.log_prob(y) == pytest.approx(float(log_density), abs=1e-8)


def test_the_numpyro_distribution_has_the_gradient_and_the_draws_of_its_density():
    X, prior = np.random.default_rng(0).normal(size=(60, 2)), distributions.Normal(1.0, 2.0)

    def law(rate, **keywords):
        return CARMADistribution(jc.CARMA([rate]), 1.0, 60, regressors=X, **keywords)

    draws = law(0.5, coefficient_prior=prior).sample(jax.random.key(0), (4000,))
    variance = 1 + 4 * (X**2).sum(axis=1)
    np.testing.assert_allclose(law(0.5, coefficient_prior=prior).variance, variance)
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.1)
    assert np.abs((draws.mean(axis=0) - X.sum(axis=1)) / variance**0.5).max() < 0.07

    y = np.asarray(draws[0])
    scale = 100 * y.std() / np.sqrt((X**2).mean(axis=0))
    above, below = (
        dense(y, X, oracles.covariance(jc.CARMA([rate]), np.arange(60.0)), np.zeros(2), scale)[2]
        for rate in (0.50001, 0.49999)
    )
    slope = jax.grad(lambda rate: law(rate).log_prob(y))(0.5)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)
    with pytest.raises(jc.InputError, match="coefficient_prior"):
        law(0.5).sample(jax.random.key(0))
