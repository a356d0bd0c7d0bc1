"""The choice of method and of order, at order two."""

import numpy as np
import oracles
import pytest
import scipy.optimize

import jaxcarma as jc

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

ROUGH, SMOOTH, N = jc.CARMA([1.0, 2.0], [0.5]), jc.CARMA([1.0, 2.0]), 60_001


def fit(y, delta, order, **settings):
    return jc.fit(y, delta, order, **{"draws": 2000, "warmup": 1000, "progress": False} | settings)


def assert_near_truth(post, truth):
    for name, draws in post.draws.items():
        error = abs(draws.mean(axis=(0, 1)) - getattr(truth, name))
        assert np.all(error < 4 * draws.std(axis=(0, 1))), name


def test_auto_subsamples_a_long_rough_series_and_agrees_with_exact():
    y = jc.simulate(ROUGH, N, 0.1)
    post, exact = fit(y, 0.1, (2, 1)), fit(y, 0.1, (2, 1), method="exact").summary()
    assert post.method == "subsample" and post.warnings == []
    assert (abs(post.summary()["mean"] - exact["mean"]) < 0.2 * exact["sd"]).all()
    assert post.stats["estimator_variance"].mean() < 0.1
    assert_near_truth(post, ROUGH)


def test_auto_avoids_leakage_and_a_named_method_warns_of_it():
    y = jc.simulate(SMOOTH, N, 0.01)
    post, named = fit(y, 0.01, (2, 0)), fit(y, 0.01, (2, 0), method="whittle")
    assert post.method == "exact" and "Whittle" in post.reason
    assert_near_truth(post, SMOOTH)
    assert named.method == "whittle"
    assert any("leakage" in w and '"exact"' in w for w in named.warnings)


def test_a_sharp_resonance_is_found():
    truth = jc.CARMA([0.001, 4.0])
    post = fit(jc.simulate(truth, N, 0.1), 0.1, (2, 0))
    assert_near_truth(post, truth)
    assert post.time_scales()["period"][0] == pytest.approx(np.pi, rel=1e-3)


def test_an_order_too_high_is_flagged():
    post = fit(jc.simulate(jc.CARMA([1.0]), N, 0.1), 0.1, (2, 1), method="exact")
    assert any("order is probably too high" in warning for warning in post.warnings)


@pytest.mark.parametrize("method", ["exact", "subsample"])
def test_noise_is_recovered(method):
    truth = jc.CARMA([1.0], noise=0.3)
    assert_near_truth(
        fit(jc.simulate(truth, 5001, 0.1), 0.1, (1, 0), noise=True, method=method), truth
    )


@pytest.mark.slow
def test_the_papers_settings_run():
    y = jc.simulate(ROUGH, N, 0.1)
    post = fit(
        y, 0.1, (2, 1), method="subsample", K=50, groups=1000, subsample_size=10, prior="paper"
    )
    assert (post.details["groups"], post.details["always"], post.details["subsample_size"]) == (
        1000,
        0,
        10,
    )
    assert_near_truth(post, ROUGH)


def test_selection_reaches_an_independent_maximum_and_nests():
    y = 30 * jc.simulate(ROUGH, 2001, 0.5)
    table = jc.select_order(y, 0.5, max_p=2, progress=False)
    assert (
        list(table.columns[:4]) == ["p", "q", "loglik", "bic"]
        and table["bic"].is_monotonic_increasing
    )
    best = table.set_index(["p", "q"])["loglik"]
    assert best[1, 0] - 1e-3 < best[2, 0] < best[2, 1] + 1e-3
    np.testing.assert_allclose(
        table["bic"], -2 * table["loglik"] + (table.p + table.q + 1) * np.log(2001)
    )

    omega = 2 * np.pi * np.arange(1, 1001) / (2001 * 0.5)
    power = 0.5 / (2 * np.pi * 2001) * abs(np.fft.fft(y)[1:1001]) ** 2

    def loss(x):
        model = jc.CARMA(np.exp(x[:2]), np.exp(x[2:3]), np.exp(x[3]))
        covariances = oracles.autocovariance(model, 0.5 * np.arange(150))
        f = (
            0.5
            / np.pi
            * (np.cos(0.5 * omega[:, None] * np.arange(150)) @ covariances - covariances[0] / 2)
        )
        return (np.log(f) + power / f).sum()

    found = scipy.optimize.minimize(loss, np.log([1, 2, 0.5, 900]), method="L-BFGS-B")
    assert best[2, 1] == pytest.approx(-found.fun, abs=1e-3)


def test_the_search_finds_a_far_better_alias_from_any_seed():
    """At (2,0) this series' best resonance is above the Nyquist frequency, by 54 in likelihood."""
    y = jc.simulate(ROUGH, 2001, 0.5)
    modes = [fit(y, 0.5, (2, 0), draws=4, warmup=0, seed=seed).mode for seed in range(16)]
    assert all(np.roots([1, *mode.alpha]).imag.max() * 0.5 > np.pi for mode in modes)


def test_selection_is_not_misled_by_leakage():
    y = jc.simulate(SMOOTH, 2001, 0.01)
    table = jc.select_order(y, 0.01, max_p=2, progress=False)
    assert table.attrs["bic_from"] == "gaussian_loglik"
    assert (table.p[0], table.q[0]) == (2, 0) == fit(y, 0.01, "auto", max_p=2).order
