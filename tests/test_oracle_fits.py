"""Whole fits against importance sampling, with celerite2's likelihood and the documented prior.

Each tolerance is a multiple of the Monte Carlo error, so it holds for any seed.
"""

import functools

import celerite2
import numpy as np
import oracles
import pytest
from scipy import optimize, stats

import jaxcarma as jc

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

BATCHES = 40
STANDARD_ERRORS = 5
"""With errors from 40 batches, one comparison in 80,000 exceeds this by chance."""


def from_ladder(log_rates):
    """The coefficients, for p <= 3."""
    first, *routh = np.exp(log_rates * np.array([1, 2, 2])[: len(log_rates)])
    return np.array([first, sum(routh), first * sum(routh[1:])])[: len(log_rates)]


def exponentials(alpha, beta):
    """Roots and weights, with gamma(t) = sum of weight * exp(root * |t|) when sigma2 = 1."""
    ar, ma = np.append(1, alpha), np.append(1, beta)[::-1]
    z = np.roots(ar).astype(complex)
    slope = np.polyval(np.polyder(ar), z)
    return z, np.polyval(ma, z) * np.polyval(ma, -z) / (slope * np.polyval(ar, -z))


class Exponentials(celerite2.terms.Term):
    def __init__(self, roots, weights):
        real, upper = roots.imag == 0, roots.imag > 0
        pairs = (2 * weights.real, -2 * weights.imag, -roots.real, roots.imag)
        self.coefficients = (weights.real[real], -roots.real[real], *(x[upper] for x in pairs))

    def get_coefficients(self):
        return self.coefficients


class Oracle:
    """A point holds the variables in which docs/priors.md states the default prior: the logs of
    alpha's ladder rates, of beta_1 if there is one, and of the variance; and then the mean."""

    def __init__(self, order, times, y, yerr=None):
        self.p, self.times, self.y, self.yerr = order[0], times, y, yerr
        gaps = np.diff(times)
        self.slowest = -np.log(np.ptp(times) + np.median(gaps))
        self.fastest = np.log(np.pi / np.quantile(gaps, 0.1))

    def evaluate(self, point):
        """The log-likelihood, and the logs of alpha, beta and sigma2 followed by the mean."""
        alpha, beta = from_ladder(point[: self.p]), np.exp(point[self.p : -2])
        roots, weights = exponentials(alpha, beta)
        sigma2 = np.exp(point[-2]) / weights.sum().real
        process = celerite2.GaussianProcess(Exponentials(roots, sigma2 * weights), mean=point[-1])
        process.compute(self.times, yerr=self.yerr, quiet=True)
        return process.log_likelihood(self.y), [*np.log([*alpha, *beta, sigma2]), point[-1]]

    def log_prior(self, points):
        rates = np.concatenate([points[..., : self.p], -points[..., self.p : -2]], axis=-1)
        ends = np.logaddexp(0, 2 * (self.slowest - rates))
        ends += np.logaddexp(0, 2 * (rates - self.fastest))
        log_variance = (points[..., -2] - np.log(self.y.var())) / 3
        mean = (points[..., -1] - self.y.mean()) / (10 * self.y.std())
        return -ends.sum(axis=-1) - (log_variance**2 + mean**2) / 2

    def sample(self, start):
        """Parameters and their weights. The proposal owes nothing to the fit that is under test."""
        alpha, beta = from_ladder(start[: self.p]), np.exp(start[self.p : -2])
        log_likelihood, (*_, log_sigma2, mean) = self.evaluate(start)
        model = jc.CARMA(alpha, beta, np.exp(log_sigma2), mean=mean)
        dense = oracles.dense_log_density(model, self.times, self.y, self.yerr)
        assert log_likelihood == pytest.approx(dense, abs=1e-6)

        def cost(point):
            return -self.evaluate(point)[0] - self.log_prior(point)

        centre, rng = optimize.minimize(cost, start).x, np.random.default_rng(0)
        hessian = optimize.approx_fprime(centre, optimize.approx_fprime, 1e-3, cost, 1e-3)
        spread = np.linalg.inv((hessian + hessian.T) / 2)
        for count in (1500, 12_000):
            proposal = stats.multivariate_t(centre, spread, df=4)
            points = proposal.rvs(count, rng)
            log_likelihoods, parameters = zip(*map(self.evaluate, points), strict=True)
            logs = log_likelihoods + self.log_prior(points) - proposal.logpdf(points)
            weights = np.exp(logs - np.logaddexp.reduce(logs))
            centre, spread = weights @ points, np.cov(points.T, aweights=weights)
        return np.array(parameters), weights


def assert_agrees(post, parameters, weights):
    """Compares each parameter's mean, and the mass below its 10%, 50% and 90% points."""
    logs = [np.log(np.atleast_3d(post.draws[name])) for name in ("alpha", "beta", "sigma2")]
    draws = np.concatenate([*logs, post.draws["mean"][..., None]], axis=-1)
    draws = draws.reshape(BATCHES, -1, draws.shape[-1])
    sd = np.sqrt(weights @ (parameters - weights @ parameters) ** 2)
    cuts = np.quantile(parameters, [0.1, 0.5, 0.9], axis=0, weights=weights, method="inverted_cdf")

    def statistics(x):
        return np.stack([x / sd, *(x < cut for cut in cuts)], axis=-2)

    batches, weighted = statistics(draws).mean(axis=1), statistics(parameters)
    expected = np.tensordot(weights, weighted, 1)
    oracle_variance = np.tensordot(weights**2, (weighted - expected) ** 2, 1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / BATCHES + oracle_variance)
    # A chain that mixes badly must not pass by having a wide tolerance.
    assert error.max() < 0.04
    np.testing.assert_array_less(np.abs(batches.mean(axis=0) - expected) / error, STANDARD_ERRORS)


def simulated(model, times, yerr=None):
    factor = np.linalg.cholesky(oracles.covariance(model, times, yerr))
    return model.mean + factor @ np.random.default_rng(0).standard_normal(len(times))


def test_a_fit_with_measurement_errors_at_uneven_times():
    rng = np.random.default_rng(1)
    times, yerr = np.cumsum(rng.uniform(0.5, 4.0, 200)), rng.uniform(0.5, 3.0, 200)
    y = simulated(jc.CARMA([0.15], sigma2=3.0, mean=20.0), times, yerr)
    post = jc.fit(y, order=(1, 0), times=times, yerr=yerr, progress=False)
    start = np.array([np.log(0.15), np.log(y.var()), y.mean()])
    assert_agrees(post, *Oracle((1, 0), times, y, yerr).sample(start))


@functools.cache
def third_order():
    """A CARMA(3, 1) with a resonance and a real root. Beta's root is far from both: near one it
    would cancel it, and leave a ridge that importance sampling measures poorly."""
    log_rates, times = np.log([0.6, 2.2, 1.5]), 0.5 * np.arange(1000)
    y = simulated(jc.CARMA(from_ladder(log_rates), [0.6], sigma2=5.0, mean=-3.0), times)
    start = np.array([*log_rates, np.log(0.6), np.log(y.var()), y.mean()])
    return y, Oracle((3, 1), times, y).sample(start)


@pytest.mark.parametrize(("sampler", "draws"), [("mixed", 5_000), ("random-walk", 25_000)])
@pytest.mark.slow
def test_a_fit_of_third_order(sampler, draws):
    y, expected = third_order()
    assert_agrees(jc.fit(y, 0.5, (3, 1), sampler=sampler, draws=draws, progress=False), *expected)
