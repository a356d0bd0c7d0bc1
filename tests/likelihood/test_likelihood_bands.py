"""Several bands, against dense Gaussian densities."""

import dataclasses

import jax
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from process.harness import quick

import jaxcarma as jc
from jaxcarma.likelihood import band_observations
from jaxcarma.likelihood.filtering import band_smoother
from jaxcarma.likelihood.filtering.band_blocks import BandBlocks
from jaxcarma.numpyro import MultibandDistribution
from jaxcarma.runtime import backend

pytestmark = pytest.mark.usefixtures("x64")
generators = st.integers(0, 2**32).map(np.random.default_rng)
couplings = pytest.mark.parametrize("coupling", ["shared", "correlated"])
evaluate = quick(lambda data, model: data(model))


def untidy(rng, model, n=90):
    """In no order, with holes, and with times that tie within and between the bands."""
    times, yerr = rng.integers(120, size=n) / 2, rng.uniform(0.05, 0.3, n)
    band = rng.permutation(np.arange(n) % len(model.lag))
    y = oracles.band_values(rng, model, times, band, yerr)
    y[rng.integers(n, size=4)] = np.nan
    return times, band, y, yerr


def likelihood(times, band, y, yerr):
    return jc.likelihood.multiband(y, times, band, yerr=yerr)


def changed(model, **values):
    return model.from_named(model.named() | values)


def stacked(models):
    return jax.tree.map(lambda *x: np.stack(x), *models)


@couplings
@pytest.mark.parametrize("order", [(1, 0), (2, 1), (3, 0), (3, 2)], ids=str)
@settings(max_examples=6)
@given(generators, st.booleans())
def test_matches_the_dense_density(coupling, order, rng, lags_make_ties):
    model = oracles.random_band_model(rng, coupling, 3, *order)
    model = changed(model, lag=np.round(2 * model.lag) / 2) if lags_make_ties else model
    data = untidy(rng, model)
    expected = oracles.band_log_density(model, *data)
    assert evaluate(likelihood(*data), model) == pytest.approx(expected, abs=1e-8)


def test_equal_bands_with_one_driver_and_a_triple_root_are_a_shared_process():
    rng, alpha, gain = np.random.default_rng(0), np.array([3.0, 3.0, 1.0]), np.array([1, -2, 0.5])
    rest = {"lag": [0.0, 1.5, -0.7], "noise": 0.01}
    shared = jc.SharedCARMA(alpha, gain=gain, **rest)
    correlation = np.outer(np.sign(gain), np.sign(gain))
    correlated = jc.CorrelatedCARMA([alpha] * 3, (), gain**2, correlation=correlation, **rest)
    times, band, y, yerr = untidy(rng, oracles.random_band_model(rng, "shared", 3, 1, 0))
    alone = jc.CARMA(alpha), times - shared.lag[band], y / gain[band]
    expected = oracles.dense_log_density(*alone, np.sqrt(yerr**2 + 0.01) / abs(gain[band]))
    expected -= np.log(abs(gain[band]))[~np.isnan(y)].sum()
    for model in (shared, correlated):
        assert evaluate(likelihood(times, band, y, yerr), model) == pytest.approx(
            expected, abs=1e-8
        )


@couplings
def test_a_batch_of_models_and_the_gradient(coupling):
    rng = np.random.default_rng(1)
    models = [oracles.random_band_model(rng, coupling, 3, 1, 0) for _ in range(3)]
    data = untidy(rng, models[0])
    both = quick(jax.vmap(jax.value_and_grad(lambda model, one: one(model)), (0, None)))
    values, gradients = both(stacked(models), likelihood(*data))
    np.testing.assert_allclose(values, [oracles.band_log_density(m, *data) for m in models], 1e-11)
    for name, x in models[0].named().items():
        step = 1e-6 * rng.standard_normal(x.shape)
        step = (step + step.T) * (1 - np.eye(3)) if name == "correlation" else step
        up, down = (
            oracles.band_log_density(changed(models[0], **{name: x + s}), *data)
            for s in (step, -step)
        )
        slope = (getattr(gradients, name)[0] * step).sum()
        assert slope == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-12), name


@couplings
def test_the_accelerators_path_gives_the_same_density(coupling, monkeypatch):
    monkeypatch.setattr(backend, "tuning", lambda: backend.ACCELERATOR)
    model = oracles.random_band_model(rng := np.random.default_rng(2), coupling, 2, 1, 0)
    data = untidy(rng, model, n=400)
    expected = oracles.band_log_density(model, *data)
    assert evaluate(likelihood(*data), model) == pytest.approx(expected, abs=1e-8)


def test_blocks_of_time_add_up_at_other_lags_than_those_of_their_order():
    rng = np.random.default_rng(3)
    model = changed(oracles.random_band_model(rng, "correlated", 2, 1, 0), alpha=np.ones((2, 1)))
    times, band, yerr = np.sort(rng.uniform(0, 300, 500)), rng.integers(2, size=500), np.ones(500)
    model = changed(model, lag=np.array([0.0, 2.0]))
    y = oracles.band_values(rng, model, times, band, yerr / 10)
    data = band_observations.padded(times, y, yerr / 10, band, lagged=True)
    terms = BandBlocks(data, jax.tree_util.Partial(lambda x: x), 48, 32, 128)
    total = quick(lambda terms, model: terms(model)(np.arange(0, 500, 48)).sum())(terms, model)
    assert total == pytest.approx(oracles.band_log_density(model, times, band, y, yerr / 10), 1e-9)


@couplings
def test_the_smoother_and_the_residuals(coupling):
    rng = np.random.default_rng(4)
    models = [oracles.random_band_model(rng, coupling, 3, 2, 1) for _ in range(2)]
    times, band, y, yerr = untidy(rng, models[0])
    both = quick(lambda *given: (band_smoother.smoothed(*given), band_smoother.filtered(*given)))
    smoothed, filtered = both(likelihood(times, band, y, yerr), stacked(models), np.array([y, y]))
    for k, model in enumerate(models):
        seen = np.flatnonzero(~np.isnan(y))
        seen = seen[np.argsort((times - model.lag[band])[seen], kind="stable")]
        process = oracles.band_covariance(model, times, band)
        matrix = oracles.noisy_band_covariance(model, times[seen], band[seen], yerr[seen])
        inverse, centred = np.linalg.inv(matrix), (y - model.mean[band])[seen]
        gain, precision = process[:, seen] @ inverse, np.diag(inverse)
        np.testing.assert_allclose(smoothed.mean[k], gain @ centred, atol=1e-8)
        left = np.diag(process - gain @ process[seen])
        np.testing.assert_allclose(smoothed.variance[k], left, atol=1e-8)
        logs = (np.log(precision / (2 * np.pi)) - (inverse @ centred) ** 2 / precision) / 2
        np.testing.assert_allclose(smoothed.left_out[k, seen], logs, atol=1e-7)
        white = np.linalg.solve(np.linalg.cholesky(matrix), centred)
        np.testing.assert_allclose(filtered.residual[k, seen], white, atol=1e-8)


def assert_has_the_law_of(model, times, band, yerr, draws):
    """Whitened by the dense covariance, they are independent and standard normal."""
    factor = np.linalg.cholesky(oracles.noisy_band_covariance(model, times, band, yerr))
    white = np.linalg.solve(factor, (draws - model.mean[band]).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(len(draws))
    assert np.abs(np.cov(white) - np.eye(len(times))).max() < 5.5 / np.sqrt(len(draws))


@couplings
def test_simulated_values_have_the_dense_covariance(coupling):
    model = oracles.random_band_model(rng := np.random.default_rng(5), coupling, 3, 2, 1)
    times, band, far = rng.integers(16, size=12) / 2, np.arange(12) % 3, 1e4 * np.arange(4000)
    y = jc.simulate(model, times=(far[:, None] + times).ravel(), bands=np.tile(band, 4000))
    assert_has_the_law_of(model, times, band, 0 * times, y.reshape(4000, 12))


def test_simulate_gives_every_band_at_each_time_and_one_series_at_any_times():
    model = jc.SharedCARMA([0.1], gain=[1, -2], lag=[0, 3], mean=[0, 5])
    y = jc.simulate(model, 50, delta=0.5)
    np.testing.assert_allclose(y[6:, 1], 5 - 2 * y[:-6, 0], atol=1e-12)
    alone = jc.CARMA([0.5], noise=0.1, mean=2.0)
    times, far = np.array([3.0, 0.0, 0.4, 0.4]), 1e3 * np.arange(250)
    y = [jc.simulate(alone, times=(far[:, None] + times).ravel(), seed=k) for k in range(8)]
    same = jc.SharedCARMA([0.5], gain=[1], noise=0.1, mean=2.0)
    assert_has_the_law_of(same, times, np.zeros(4, int), 0 * times, np.reshape(y, (-1, 4)))


def test_the_numpyro_distribution():
    rng = np.random.default_rng(6)
    models = [oracles.random_band_model(rng, "correlated", 2, 1, 0) for _ in range(2)]
    times, band, y, yerr = untidy(rng, models[0], n=14)
    trend = 0.1 * times
    law = MultibandDistribution(stacked(models), times, band, yerr=yerr, trend=trend)
    assert (law.batch_shape, law.event_shape) == ((2,), (14,))
    expected = [oracles.band_log_density(model, times, band, y, yerr) for model in models]
    np.testing.assert_allclose(jax.jit(lambda law: law.log_prob(y + trend))(law), expected, 1e-10)
    draws = np.asarray(law.sample(jax.random.key(0), (4000,)))
    assert_has_the_law_of(models[1], times, band, yerr, draws[:, 1] - trend)
    dense = oracles.noisy_band_covariance(models[1], times, band, yerr)
    np.testing.assert_allclose(law.variance[1], np.diag(dense))
    np.testing.assert_allclose(law.mean[1], models[1].mean[band] + trend)


TWO = jc.SharedCARMA([1.0], gain=[1, 2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.SharedCARMA([1.0], gain=2.0), "one number for each band"),
        (lambda: jc.SharedCARMA([1.0], gain=[1, 2], lag=[0, 1, 2]), "lag has shape"),
        (lambda: dataclasses.replace(TWO, noise=-1.0), "noise is a variance"),
        (lambda: jc.CorrelatedCARMA([1.0, 2.0], correlation=np.eye(2)), r"axes \(band, p\)"),
        (lambda: jc.CorrelatedCARMA([[1.0], [2.0]], correlation=[[1, 2], [2, 1]]), "eigenvalue"),
        (lambda: jc.CorrelatedCARMA([[1.0], [2.0]], correlation=[[1, 0], [1, 1]]), "symmetric"),
        (lambda: jc.likelihood.multiband([1, 2], [0, 1], ["g", "r"]), "whole numbers from 0"),
        (lambda: jc.likelihood.multiband([1, 2], [0, np.nan], [0, 1]), "times is NaN"),
        (lambda: jc.likelihood.multiband([1, 2], [0, 1], [0, 2])(TWO), "only 2 bands"),
        (lambda: jc.likelihood.multiband([1, 2], [0, 1], [0, 1])(jc.CARMA([1.0])), "SharedCARMA"),
        (lambda: jc.simulate(TWO, times=[0, 1], bands=[0, 2]), "only 2 bands"),
        (lambda: jc.simulate(TWO, 10, driver=jc.drivers.Gamma()), "Brownian"),
        (lambda: jc.simulate(TWO, 10, times=[0, 1]), "not both"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
