"""The Gaussian-sum filter, against Fourier inversion, a particle filter and the Kalman filter."""

import jax
import levy_oracles
import numpy as np
import pytest
from scipy import special, stats

import jaxcarma as jc
from jaxcarma.drivers import BrownianWithJumps, NormalInverseGaussian
from jaxcarma.likelihood import gaussian_sum, kalman
from jaxcarma.likelihood.mixture import clocks
from jaxcarma.numpyro import CARMADistribution

pytestmark = pytest.mark.usefixtures("x64")
NIG, JUMPS = NormalInverseGaussian(1.0, 0.3), BrownianWithJumps(0.3, 0.5, 0.3)
OU, NOISY = jc.CARMA([1.0], mean=2.0), jc.CARMA([0.7, 1.0], [0.7], noise=0.012)
TIMES = np.cumsum(np.random.default_rng(0).exponential(0.15, 200))


@pytest.mark.parametrize("driver", [NIG, JUMPS])
def test_it_agrees_with_fourier_inversion(driver):
    for delta in (0.1, 1.0):
        gaps = []
        for seed in range(10):
            y = jc.simulate(OU, 4000, delta / 2, driver, seed)[::2]
            first = np.where(np.arange(2000) < 1, y, np.nan)
            density = CARMADistribution(OU, delta, 2000, driver=driver)
            whole, start = density.log_prob(np.stack([y, first]))
            gaps.append(whole - start - levy_oracles.by_inversion(OU, driver, y, delta).sum())
        assert abs(np.mean(gaps)) < 0.3 + 2 * stats.sem(gaps) < 1


@pytest.mark.parametrize("driver", [NIG, JUMPS])
def test_it_agrees_with_a_particle_filter_at_uneven_times(driver):
    y = jc.simulate(NOISY, times=TIMES, driver=driver)
    gaps = np.append(np.diff(TIMES).mean(), np.diff(TIMES))
    oracle = levy_oracles.by_particles(NOISY, driver, y, gaps, particles=300).sum()
    density = gaussian_sum(y, times=TIMES)
    assert density(NOISY, driver) == pytest.approx(oracle, abs=0.5)
    assert density(jc.CARMA([0.7, 1.0], [-0.7], noise=0.012), driver) < oracle - 2


@pytest.mark.slow
def test_a_smooth_third_order_process_becomes_gaussian_with_its_driver():
    model, yerr = jc.CARMA([1.0, 4.35, 2.05], [1.0], mean=1.0), np.full(200, 0.02)
    times = TIMES + 500 * (TIMES > 15)
    times[7] = times[6]
    y = jc.simulate(model, times=times) + yerr * np.random.default_rng(1).standard_normal(200)
    y[[0, 30, 31, 199]] = np.nan
    found = gaussian_sum(y, times=times, yerr=yerr)(model, NormalInverseGaussian(1e7, 0.5))
    assert found == pytest.approx(float(kalman(y, times=times, yerr=yerr)(model)), abs=0.02)


def test_gradients_vmap_and_blocks_agree_with_plain_evaluations():
    y = jc.simulate(OU, 600, 0.5, NIG)
    plain, in_blocks = gaussian_sum(y, 0.5), gaussian_sum(y, 0.5, overlap=40)

    def at(x, density=plain):
        model = jc.CARMA(x[:1], sigma2=x[1], noise=x[2], mean=x[3])
        return density(model, NormalInverseGaussian(x[4], x[5]), (x[6], x[7]))

    x, step = np.array([1.0, 1.0, 0.05, 2.0, 1.0, 0.3, 0.5, 2.0]), 1e-5
    points = x + step * np.vstack([np.eye(8), -np.eye(8)])
    values = jax.vmap(at)(points)
    np.testing.assert_allclose(jax.grad(at)(x), (values[:8] - values[8:]) / (2 * step), atol=1e-4)
    assert in_blocks.blocks > 1 and at(points[0], in_blocks) == pytest.approx(
        float(values[0]), abs=1e-3
    )
    assert jax.vmap(at)(points * np.array([1, 1, 1, 1, 1, 9, 1, 1]))[0] == -np.inf


def test_a_moving_volatility_is_its_definition():
    y, (share, memory) = jc.simulate(OU, 100, 0.5, NIG), (0.7, 5.0)
    decay, activity = np.exp(-0.5), 1.0
    total = stats.norm(2.0, 0.5**0.5).logpdf(y[0])
    activity += (abs(y[0] - 2) / (1 / np.pi) ** 0.5 - activity) / (1 + memory)
    for error in y[1:] - 2 - decay * (y[:-1] - 2):
        scale, sd = 1 - share + share * activity, np.sqrt((1 - decay**2) / 2)
        total += stats.norm(0, scale * sd).logpdf(error)
        activity += (abs(error) / (sd * np.sqrt(2 / np.pi)) - activity) / (1 + memory)
    assert gaussian_sum(y, 0.5)(OU, None, (share, memory)) == pytest.approx(total, abs=1e-8)


@pytest.mark.parametrize("mean", [1e-3, 0.3, 1.99, 2.01, 40.0, 3000.0])
def test_the_counts_have_the_poisson_laws_first_moments(mean):
    counts, weights = (np.array(x) for x in clocks._poisson(np.float64(mean), 4))
    moments = [weights @ (counts - mean) ** k for k in range(4)]
    np.testing.assert_allclose(moments, [1, 0, mean, mean], rtol=1e-6, atol=1e-9)


def test_the_rational_fit_of_the_concentration():
    z = np.geomspace(1e-4, 300, 200)
    exact = 1 - z * np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    np.testing.assert_allclose(clocks._concentration(z), exact, rtol=1.5e-4)


@pytest.mark.parametrize("driver", [NIG, JUMPS])
def test_every_simulator_draws_the_same_law(driver):
    gaps = np.tile([0.2, 2.5], 10_000)
    times = np.cumsum(gaps)
    paths = [
        jc.simulate(OU, times=times, driver=driver),
        np.asarray(CARMADistribution(OU, times=times, driver=driver).sample(jax.random.key(0))),
    ]
    pairs = [(y[first:-1:2], y[first + 1 :: 2], gaps[first + 1]) for y in paths for first in (0, 1)]
    even = jc.simulate(OU, 10_000, 0.7, driver)
    for before, after, gap in [*pairs, (even[:-1], even[1:], 0.7)]:
        uniform = levy_oracles.forecast_cdf(OU, driver, before, gap, after)
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gaussian_sum([1.0, 2], 1.0)(OU, jc.drivers.VarianceGamma()), "only those have"),
        (lambda: gaussian_sum([1.0, 2], 1.0)(jc.CARMA([4.0, 6, 4, 1]), NIG), "p <= 3"),
        (lambda: gaussian_sum([1.0, 2], 1.0)(OU, NIG, "moving"), "pair"),
        (lambda: BrownianWithJumps(share=1.5), "share must be above 0 and below 1"),
        (lambda: jc.simulate(OU, 5, driver=NormalInverseGaussian([1.0, 2.0])), "batch"),
        (lambda: CARMADistribution(OU, 1.0, 9, driver=NIG, likelihood="whittle"), "neither"),
        (lambda: CARMADistribution(OU, 1.0, 9, driver=NIG, degree=1), "as trend"),
    ],
)
def test_refusals_name_their_cause(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
