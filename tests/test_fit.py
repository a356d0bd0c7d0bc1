"""fit against oracles, on short series. Orders and lengths recur, because compiling is slow."""

import warnings

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.likelihood.spectral import quadrature
from jaxcarma.sampling import chains

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

OU = jc.CARMA([0.4], sigma2=2.0, mean=3.0)
Y = jc.simulate(OU, 120, 0.5, seed=1)
LONGER = jc.simulate(OU, 4001, 0.5, seed=2)


def fit(y=Y, delta=0.5, order=(1, 0), **settings):
    return jc.fit(y, delta, order, **{"draws": 3000, "warmup": 1000, "progress": False} | settings)


def codes(post):
    return [finding.code for finding in post.findings]


def integrated(y, times, log_prior):
    """Each parameter's posterior mean and sd, by summing an AR(1) density over a grid."""
    logs = np.linspace(-7, 1.5, 130), np.linspace(-0.5, 2, 60)
    a, s, m = np.meshgrid(
        *map(np.exp, logs), 3 + np.sinh(np.linspace(-4, 4, 121)), sparse=True, indexing="ij"
    )
    variance = s / (2 * a)
    total = scipy.stats.norm.logpdf(y[0], m, np.sqrt(variance)) + np.log(np.hypot(1, m - 3))
    for gap, before, now in zip(np.diff(times), y, y[1:], strict=False):
        phi = np.exp(-a * gap)
        step = variance * (1 - phi**2)
        total = total - (np.log(step) + (now - m - phi * (before - m)) ** 2 / step) / 2
    total = total + log_prior(a, s, m)
    weights = np.exp(total - total.max()) / np.exp(total - total.max()).sum()
    grids = {"alpha": np.log(a), "sigma2": np.log(s), "mean": m}
    means = {name: (weights * x).sum() for name, x in grids.items()}
    return {k: (means[k], np.sqrt((weights * (x - means[k]) ** 2).sum())) for k, x in grids.items()}


def default_prior(y, span, nyquist):
    """As docs/priors.md states it, in the logs of alpha and sigma2."""

    def log_prior(a, s, m):
        rate = -np.log1p((a * span) ** -2) - np.log1p((a / nyquist) ** 2)
        return rate - np.log(s / (2 * a) / y.var()) ** 2 / 18 - (m - y.mean()) ** 2 / y.var() / 200

    return log_prior


def assert_matches(post, expected):
    for name, (mean, sd) in expected.items():
        draws = post.draws[name] if name == "mean" else np.log(post.draws[name])
        assert abs(draws.mean() - mean) < 0.08 * sd, name
        assert draws.std() == pytest.approx(sd, rel=0.08), name


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "exact"},
        {"method": "kalman"},
        {"method": "exact", "sampler": "nuts"},
        {"method": "kalman", "sampler": "hmc"},
    ],
    ids=str,
)
def test_posterior_matches_integration(settings):
    post = fit(**settings)
    assert post.method == settings["method"]
    assert_matches(post, integrated(Y, 0.5 * np.arange(120), default_prior(Y, 60, 2 * np.pi)))


def test_holes_match_integration():
    seen = np.random.default_rng(0).random(120) > 0.2
    seen[[0, -1]] = True
    post = fit(np.where(seen, Y, np.nan))
    assert post.method == "kalman" and "missing" in post.reason
    prior = default_prior(Y[seen], 60, 2 * np.pi)
    assert_matches(post, integrated(Y[seen], 0.5 * np.flatnonzero(seen), prior))


def test_users_priors_match_integration_at_uneven_times():
    times = np.cumsum(np.random.default_rng(0).uniform(0.3, 0.7, 120))
    prior = {
        "alpha": distributions.Gamma(3.0, 10.0),
        "sigma2": distributions.LogNormal(0.5, 0.2),
        "mean": distributions.Normal(2.0, 0.5),
    }

    def log_prior(a, s, m):
        return 3 * np.log(a) - 10 * a - (np.log(s) - 0.5) ** 2 / 0.08 - (m - 2) ** 2 / 0.5

    post = fit(delta=None, times=times, prior=prior)
    assert_matches(post, integrated(Y, times, log_prior))
    assert post.settings["prior"]["mean"] == "Normal(loc=2.0, scale=0.5)"


@pytest.mark.parametrize("method", ["whittle", "debiased", "subsample", "debiased-subsample"])
def test_spectral_methods_agree_with_exact_on_a_rough_series(method):
    exact, other = fit(LONGER, method="exact").summary(), fit(LONGER, method=method).summary()
    assert (abs(other["mean"] - exact["mean"]) < 0.15 * exact["sd"]).all()
    np.testing.assert_allclose(other["sd"], exact["sd"], rtol=0.06)


@pytest.mark.parametrize(("scale", "time"), [(1e-6, 1), (1e6, 1), (1, 60)])
def test_units_only_rescale_the_posterior(scale, time):
    base, other = fit(LONGER), fit(LONGER * scale, 0.5 * time)
    for name, factor in {"alpha": 1 / time, "sigma2": scale**2 / time, "mean": scale}.items():
        np.testing.assert_allclose(other.draws[name], base.draws[name] * factor, rtol=1e-5)


def test_a_second_fit_compiles_nothing_and_changes_no_setting():
    fit(LONGER, method="subsample")
    events = []

    def listen(event, *args, **kwargs):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        post = fit(jc.simulate(jc.CARMA([0.1]), 4001, seed=5), 1.0, method="subsample", seed=9)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "compile" in event]
    assert post.seconds["compile"] == 0 and set(post.seconds) == {"setup", "compile", "sampling"}
    assert not jax.config.jax_enable_x64
    assert all(type(x) is np.ndarray and x.dtype == np.float64 for x in post.draws.values())
    assert post.draws["alpha"].shape == (4, 3000, 1) and post.draws["beta"].shape == (4, 3000, 0)


def test_the_seed_decides_the_draws():
    first, again, other = (fit(seed=seed).draws["sigma2"] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


def test_warnings_are_also_raised():
    with pytest.warns(jc.JaxcarmaWarning) as caught:
        post = fit(draws=20)
    assert [str(w.message) for w in caught] == post.warnings
    assert [(w.message.code, w.message.values) for w in caught] == [
        (finding.code, finding.values) for finding in post.findings
    ]
    assert "low_ess" in codes(post) and caught[0].filename == __file__


def test_a_good_fit_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(LONGER).warnings == []


def test_a_random_walk_is_flagged_as_not_stationary():
    walk = np.cumsum(np.random.default_rng(0).standard_normal(4001) + 0.1)
    assert "near_unit_root" in codes(fit(walk))


def test_a_prior_that_decides_the_answer_is_flagged():
    post = fit(prior={"alpha": distributions.Uniform(2.0, 3.0)})
    assert "prior_boundary" in codes(post)
    assert post.draws["alpha"].min() > 2


def test_infinite_variance_is_flagged():
    shocks = np.random.default_rng(0).standard_t(1.2, 4001)
    assert "infinite_variance" in codes(fit(scipy.signal.lfilter([1], [1, -0.8], shocks)))


def test_a_noisy_estimator_is_flagged():
    slow = jc.simulate(jc.CARMA([0.002]), 4001, seed=0)
    post = fit(slow, 1.0, method="subsample", groups=1000, subsample_size=2, draws=500)
    assert post.method == "subsample" and "noisy_estimator" in codes(post)
    assert "noisy_estimator" not in codes(fit(slow, 1.0, method="subsample"))


def test_calibration_matches_theory_under_jumps():
    y = jc.simulate(jc.CARMA([2.0]), 4001, 0.1, jc.drivers.TwoSidedPoisson(), seed=0)
    plain, calibrated = (fit(y, 0.1, calibrate=choice) for choice in (False, True))
    assert "needs_calibration" in codes(plain) and "needs_calibration" not in codes(calibrated)
    np.testing.assert_array_equal(calibrated.uncalibrated_draws["sigma2"], plain.draws["sigma2"])
    # The innovations' excess kurtosis is about 1 / (rate x delta), and half of it adds variance.
    ratio = calibrated.draws["sigma2"].std() / plain.draws["sigma2"].std()
    assert ratio == pytest.approx(np.sqrt(1 + 10 / 2), rel=0.2)
    assert (calibrated.draws["alpha"] > 0).all()


def test_intervals_widen_unasked_only_when_the_choice_was_left_open():
    y = jc.simulate(jc.CARMA([2.0]), 4001, 0.1, jc.drivers.TwoSidedPoisson(), seed=0)
    post, asked = fit(y, 0.1), fit(y, 0.1, calibrate=True)
    assert post.calibrated and "widened" in post.verdict and "needs_calibration" not in codes(post)
    assert post.draws["sigma2"].std() == pytest.approx(asked.draws["sigma2"].std(), rel=0.05)
    for name in ("alpha", "sigma2", "mean"):
        assert post.draws[name].std() > 0.995 * post.uncalibrated_draws[name].std()
    named = fit(y, 0.1, method=post.method)
    assert not named.calibrated and "needs_calibration" in codes(named)
    assert not fit(jc.simulate(jc.CARMA([2.0]), 4001, 0.1), 0.1).calibrated
    low, high = np.quantile(post.uncalibrated_draws["sigma2"], [0.01, 0.99])
    bounded = fit(y, 0.1, prior={"sigma2": distributions.Uniform(low, high)}).draws["sigma2"]
    assert low <= bounded.min() and bounded.max() <= high


@pytest.mark.parametrize("method", ["exact", "subsample", "whittle"])
def test_calibration_changes_little_under_brownian_motion(method):
    post = fit(LONGER, method=method, calibrate=True)
    for name, draws in post.uncalibrated_draws.items():
        assert draws.size == 0 or post.draws[name].std() == pytest.approx(draws.std(), rel=0.15)


def test_poor_quadrature_is_noticed_and_refined(monkeypatch):
    slow = jc.simulate(jc.CARMA([0.05]), 4001)
    good = fit(slow, method="whittle").draws["alpha"]
    around = quadrature.rule_around

    def one_panel_at_first(points, count, refinement):
        if len(points) < 10:
            return quadrature.Rule(np.array([1, count + 1]))
        return around(points, count, refinement)

    monkeypatch.setattr(quadrature, "rule_around", one_panel_at_first)
    post = fit(slow, method="whittle")
    assert post.details["refinements"] == 1 and post.details["quadrature_error"] < 1e-6
    assert abs(post.draws["alpha"].mean() - good.mean()) < 0.1 * good.std()


def test_a_long_series_with_holes_matches_the_filter():
    y = jc.simulate(OU, 6000, 0.5)
    y[np.random.default_rng(0).choice(np.arange(1, 5999), 300)] = np.nan
    fast, slow = fit(y), fit(y, method="kalman", draws=1500, warmup=500).summary()
    assert fast.method == "exact" and fast.details["correction_error"] < 0.05
    assert (abs(fast.summary()["mean"] - slow["mean"]) < 0.1 * slow["sd"]).all()
    np.testing.assert_allclose(fast.summary()["sd"], slow["sd"], rtol=0.07)


def test_an_interrupt_keeps_the_draws_so_far(monkeypatch):
    sample = chains.Ensemble.sample

    def press(done):
        if done >= 1024:
            raise KeyboardInterrupt

    monkeypatch.setattr(chains.Ensemble, "sample", lambda self, n, _: sample(self, n, press))
    post = fit(draws=50_000)
    assert not post.complete and 512 <= post.draws["sigma2"].shape[1] < 50_000
    assert "incomplete" in codes(post) and "INCOMPLETE" in str(post)


@pytest.mark.parametrize("sampler", ["mixed", "nuts"])
def test_sampling_stops_at_the_effective_sample_size_asked_for(sampler):
    post = fit(ess=3000, draws=20_000, sampler=sampler)
    assert post.complete and post.findings == []
    assert 3000 <= post.summary()["ess"].min() < 9000
    assert post.draws["sigma2"].shape[1] < 20_000


def test_an_effective_sample_size_out_of_reach_is_reported():
    post = fit(ess=100_000)
    assert codes(post) == ["ess_not_reached"] and post.draws["sigma2"].shape == (4, 3000)


HOLED = np.where(np.arange(120) == 7, np.nan, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": (2, 2)}, "q < p"),
        ({"order": (11, 0)}, "limit of 10"),
        ({"order": 2}, "pair"),
        ({"order": (1.5, 0)}, "whole number"),
        ({"delta": 0}, "positive"),
        ({"delta": -1.0}, "positive"),
        ({"y": np.ones(100)}, "constant"),
        ({"y": Y[:5]}, "too short"),
        ({"y": Y[:10], "order": (4, 3)}, "too short"),
        ({"y": np.append(Y, np.inf)}, "infinite"),
        ({"y": HOLED, "method": "whittle"}, "1 missing value.*kalman"),
        ({"yerr": 0.1, "method": "exact"}, "measurement errors"),
        ({"method": "best"}, "one of auto"),
        ({"method": "kalman", "K": 5}, "K has no meaning"),
        ({"method": "subsample", "sampler": "nuts"}, "NUTS"),
        ({"method": "subsample", "groups": 1000}, "groups"),
        ({"K": 10**9}, "limit"),
        ({"draws": 10**9}, "limit"),
        ({"chains": 0}, "chains"),
        ({"ess": 0}, "ess"),
        (
            {"method": "subsample", "chains": 4096, "subsample_size": 100_000},
            "not enough memory.*chains=4,096.*subsample_size=100,000",
        ),
        ({"noise": 0.3}, "True or False"),
        ({"prior": "flat"}, "prior must be"),
        ({"prior": {"beta": distributions.Normal()}}, "names 'beta'"),
        ({"prior": "paper", "order": (3, 2)}, "q <= 1"),
        ({"devices": "gpu"}, "JAX devices"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(jc.InputError, match=message):
        fit(**arguments)
