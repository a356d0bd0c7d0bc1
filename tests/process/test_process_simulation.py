from types import SimpleNamespace

import jax
import numpy as np
import oracles
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.stats

import jaxcarma as jc
from jaxcarma import drivers
from jaxcarma.process import levy_paths
from jaxcarma.process.model import ladder

MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.05, mean=3.0)

# Each driver, with the third and fourth cumulants of L(1).
CASES = {
    "brownian": (drivers.Brownian(), 0.0, 0.0),
    "gamma": (drivers.Gamma(0.5), 2 / 0.5**0.5, 6 / 0.5),
    "two-sided": (drivers.TwoSidedPoisson(0.25), 0.0, 4.0),
    "exponential jumps": (drivers.CompoundPoisson(0.5, scipy.stats.expon(scale=3)), 3.0, 12.0),
    "normal jumps": (drivers.CompoundPoisson(0.5, mean=-1.0), -2.0, 5.0),
    "variance gamma": (drivers.VarianceGamma(0.25, -0.5), -2.75, 17.25),
    "inverse gaussian": (drivers.NormalInverseGaussian(0.25, 0.5), 3.0, 24.0),
}


def kernel_integral(model, power):
    t = np.linspace(0, 40, 8001)
    kernel = scipy.signal.impulse(([*model.beta[::-1], 1.0], [1.0, *model.alpha]), T=t)[1]
    return scipy.integrate.simpson((np.sqrt(model.sigma2) * kernel) ** power, x=t)


def assert_mean(values, expected):
    """Within four standard errors, from batches that are long against the memory."""
    batches = np.array([batch.mean() for batch in np.array_split(values, 200)])
    np.testing.assert_allclose((batches.mean() - expected) / scipy.stats.sem(batches), 0, atol=4)


def assert_cumulants(centred, second, third, fourth):
    for power, moment in enumerate([0.0, second, third, fourth + 3 * second**2], start=1):
        assert_mean(centred**power, moment)


@pytest.mark.parametrize("name", CASES)
def test_cumulants_and_autocovariance(name):
    driver, third, fourth = CASES[name]
    y, pushes = jc.simulate(MODEL, 200_000, 0.5, driver, return_increments=True)
    assert y.dtype == np.float64 and y.shape == (200_000,) and pushes.shape == (199_999,)
    y, covariances = y - MODEL.mean, oracles.covariance(MODEL, 0.5 * np.arange(6))[0]
    assert_cumulants(pushes, 0.5, 0.5 * third, 0.5 * fourth)
    assert_cumulants(
        y, covariances[0], third * kernel_integral(MODEL, 3), fourth * kernel_integral(MODEL, 4)
    )
    for lag in (1, 2, 5):
        assert_mean(y[lag:] * y[:-lag], covariances[lag])


@pytest.mark.parametrize("name", CASES)
def test_the_first_value_has_the_stationary_distribution(name):
    driver, model = CASES[name][0], jc.CARMA([3.0])
    first = [jc.simulate(model, 1, 0.01, driver, seed)[0] for seed in range(1, 201)]
    later = jc.simulate(model, 4000, 2.0, driver)
    # Rare jumps leave an atom, of which the two samples keep different last digits.
    assert scipy.stats.ks_2samp(np.round(first, 3), np.round(later, 3)).pvalue > 1e-3
    gaussian = scipy.stats.kstest(first, scipy.stats.norm(0, np.sqrt(1 / 6)).cdf).pvalue > 1e-3
    assert gaussian == (name == "brownian")


def test_the_first_value_is_not_gaussian_when_time_scales_are_far_apart():
    # The slow root is cancelled, which leaves an OU process: it cannot go below -sqrt(shape).
    model = jc.CARMA(np.poly([-1e-7, -1.0])[1:], [1e7], sigma2=1e-14)
    first = [jc.simulate(model, 1, 1.0, drivers.Gamma(0.01), seed)[0] for seed in range(8)]
    assert min(first) > -0.1 - 5 * 0.01


@pytest.mark.parametrize("delta", [1e-3, 1.0, 1e4])
def test_brownian_series_are_exact_at_any_sampling(delta):
    model = jc.CARMA([2.0, 1.0])
    y = jc.simulate(model, 40_000, delta)
    # With a double root at -1, this filter leaves a moving average of order one.
    taps = np.poly([np.exp(-delta)] * 2)
    lags = delta * np.arange(5)
    covariance = scipy.linalg.toeplitz((1 + lags) * np.exp(-lags) / 4)
    filtered = np.convolve(y, taps, "valid")
    for lag in range(3):
        expected = taps @ covariance[:3, lag : lag + 3] @ taps
        assert_mean(filtered[lag:] * filtered[: len(filtered) - lag], expected)


def test_jumps_and_the_drift_between_them_are_exact():
    driver = drivers.CompoundPoisson(1.0, mean=1.0, variance=0.0)
    y, pushes = jc.simulate(jc.CARMA([2.0]), 10_000, 0.1, driver, return_increments=True)
    decay, counts = np.exp(-0.2), np.round(pushes + 0.1)
    jumps = y[1:] - decay * y[:-1] + (1 - decay) / 2
    np.testing.assert_allclose(jumps[counts == 0], 0, atol=1e-13)
    ages = -np.log(jumps[counts == 1]) / 2
    assert scipy.stats.kstest(ages / 0.1, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("delta", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("model", [jc.CARMA([1.0]), MODEL], ids=repr)
def test_the_fine_grid_keeps_cumulants_to_a_fifth_of_a_percent(model, delta):
    class Probe(drivers.GridDriver):
        def increments(self, rng, step, size):
            return np.eye(*size)

    rates, observation = ladder(model)
    cells, draw = levy_paths._grid_noise(Probe(), rates, delta)
    weights = draw(SimpleNamespace(standard_normal=np.zeros), cells)[0]
    change, totals = levy_paths._move(rates, delta).change, np.zeros(3)
    for _ in range(int(np.ceil(40 / delta))):
        totals += ((weights @ observation)[:, None] ** [2, 3, 4]).sum(axis=0) * delta / cells
        weights = weights + weights @ change.T
    np.testing.assert_allclose(totals, [kernel_integral(model, k) for k in (2, 3, 4)], rtol=2e-3)


def test_a_seed_fixes_the_series_whatever_the_precision():
    with jax.enable_x64(False):
        first = jc.simulate(MODEL, 50, seed=3)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jc.simulate(MODEL, 50, seed=3), first)
    assert not np.allclose(jc.simulate(MODEL, 50, seed=4), first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 0}, "n must be at least 1"),
        ({"n": 10**10}, "above the limit"),
        ({"delta": -1}, "delta must be positive"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"driver": "gamma"}, "driver must be like"),
        ({"driver": drivers.Gamma}, "driver must be like"),
        ({"driver": drivers.TwoSidedPoisson(1e12)}, "Lower the rate"),
        ({"model": [1.0]}, "Expected a jaxcarma.CARMA"),
        ({"model": jax.tree.map(np.negative, MODEL)}, "not stationary"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(**{"model": MODEL, "n": 10, **arguments})


def test_simulation_under_jit_is_refused():
    with pytest.raises(jc.InputError, match="on the host"):
        jax.jit(lambda model: jc.simulate(model, 10))(MODEL)
