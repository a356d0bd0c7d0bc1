import numpy as np
import pytest
import scipy.stats

import jaxcarma as jc
from jaxcarma import drivers
from jaxcarma.process.drivers import DRIVERS


def ones(rng, size):
    return np.ones(size)


@pytest.mark.parametrize("name", DRIVERS)
def test_each_named_driver_is_public_and_has_defaults(name):
    kind = DRIVERS[name]
    assert getattr(drivers, kind.__name__) is kind
    assert np.isfinite(jc.simulate(jc.CARMA([1.0]), 10, driver=kind())).all()


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (drivers.Gamma, {"shape": 0}, "shape must be positive"),
        (drivers.TwoSidedPoisson, {"rate": np.inf}, "rate must be finite"),
        (drivers.VarianceGamma, {"shape": "wide"}, "shape must be a number"),
        (drivers.VarianceGamma, {"asymmetry": 1}, "below 1"),
        (drivers.NormalInverseGaussian, {"asymmetry": np.nan}, "asymmetry must be finite"),
        (drivers.CompoundPoisson, {"rate": -1}, "rate must be positive"),
        (drivers.CompoundPoisson, {"variance": -1}, "cannot be negative"),
        (drivers.CompoundPoisson, {"variance": 0}, "both zero"),
        (drivers.CompoundPoisson, {"law": "normal"}, "SciPy distribution or a function"),
        (drivers.CompoundPoisson, {"law": ones, "mean": 1}, "state its jumps' mean and variance"),
        (drivers.CompoundPoisson, {"law": scipy.stats.t(2)}, "variance must be finite"),
        (drivers.CompoundPoisson, {"law": scipy.stats.cauchy()}, "must be finite"),
        (drivers.CompoundPoisson, {"law": scipy.stats.gamma}, "parameters given"),
        (drivers.CompoundPoisson, {"law": scipy.stats.norm([0, 1])}, "of one number"),
        (drivers.CompoundPoisson, {"law": scipy.stats.norm(), "mean": 1}, "knows its moments"),
    ],
)
def test_bad_parameters_are_refused(kind, arguments, message):
    with pytest.raises(jc.InputError, match=message):
        kind(**arguments)


@pytest.mark.parametrize("result", [1.0, [1.0, np.nan], [1j, 1j], [[1.0, 1.0]]])
def test_a_law_that_returns_the_wrong_thing_is_refused(result):
    driver = drivers.CompoundPoisson(law=lambda rng, size: result, mean=0, variance=1)
    with pytest.raises(jc.InputError, match="finite real numbers"):
        driver.jumps(np.random.default_rng(0), 2)


def test_jumps_are_rescaled_and_compensated():
    driver = drivers.CompoundPoisson(4.0, lambda rng, size: 7 * ones(rng, size), 7, 0)
    np.testing.assert_allclose(driver.jumps(np.random.default_rng(0), 3), 0.5)
    np.testing.assert_allclose(driver.drift, -2.0)


@pytest.mark.skipif(not hasattr(scipy.stats, "Uniform"), reason="needs SciPy 1.15")
def test_scipys_newer_distributions_serve_as_laws():
    driver = drivers.CompoundPoisson(3.0, scipy.stats.Uniform(a=0, b=5))
    assert scipy.stats.kstest(driver.jumps(np.random.default_rng(0), 5000), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("step", [1e-10, 0.01, 5.0])
def test_normal_inverse_gaussian_increments_have_scipys_distribution(step):
    shape, asymmetry = 2.0, 0.6
    drawn = drivers.NormalInverseGaussian(shape, asymmetry).increments(
        np.random.default_rng(0), step, (20_000,)
    )
    b = asymmetry * shape * step / np.sqrt(1 - asymmetry**2)
    # SciPy's own sampler cancels at the shortest step, so this compares with its density.
    law = scipy.stats.norminvgauss(np.hypot(shape * step, b), b)
    standard = (drawn / (step * np.sqrt(shape)) + asymmetry) / np.sqrt(1 - asymmetry**2)
    edges = np.linspace(-4, 4, 17)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    chances = law.pdf(edges[:-1, None] + (1 + nodes) / 4) @ weights / 4
    counts = np.histogram(standard, edges)[0]
    kept = chances * len(drawn) > 10
    observed, expected = counts[kept], chances[kept] * len(drawn)
    assert scipy.stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), kept.sum()) > 1e-3
