"""Fits of the driver's law, and what follows from them."""

import dataclasses
import functools
import pickle

import jax
import levy_oracles
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import jaxcarma as jc
from jaxcarma.drivers import BrownianWithJumps, CompoundPoisson, NormalInverseGaussian
from jaxcarma.fitting.driver import search
from jaxcarma.likelihood.mixture import rules

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")
NIG, JUMPS = NormalInverseGaussian(1.0, 0.3), BrownianWithJumps(0.3, 0.5, 0.3)
OU = jc.CARMA([1.0], mean=2.0)
Y = jc.simulate(OU, 1100, 0.5, NIG)
fit = functools.partial(jc.fit, progress=False)


def codes(post):
    return [one.code for one in post.findings]


def assert_finds(post, truth):
    table = post.summary()
    for name, value in truth.items():
        assert abs(table["mean"][name] - value) < 3.3 * table["sd"][name], name


@pytest.fixture(scope="module")
def post():
    return fit(Y[:1000], 0.5, (1, 0), driver="nig")


def test_a_fit_finds_the_law_and_stops_early(post):
    assert_finds(post, {"alpha_1": 1, "sigma2": 1, "driver_shape": 1, "driver_asymmetry": 0.3})
    assert post.summary()["ess"].min() >= 1000 and post.draws["sigma2"].shape[1] < 3000
    assert not {"volatility_clusters", "filter_bias", "nearly_brownian"} & set(codes(post))
    assert "normal inverse Gaussian" in str(post)
    exact = levy_oracles.forecast_cdf(post.mode, post.driver_mode, Y[:999], 0.5, Y[1:1000])
    np.testing.assert_allclose(post.residuals()[1:], stats.norm.ppf(exact), atol=0.02)
    exact = levy_oracles.by_inversion(post.mode, post.driver_mode, Y[:1000], 0.5).sum()
    assert post.details["loglik"] == pytest.approx(exact, abs=3)


def test_the_posterior_is_that_of_fourier_inversion(post):
    """Weights from the filter's likelihood to the exact one move no mean."""
    rows = np.linspace(0, post.draws["sigma2"].size - 1, 40).astype(int)
    draws = {name: x.reshape(-1)[rows] for name, x in post.draws.items() if x.size}
    errors = []
    with jax.enable_x64(True):
        whole, first = (jc.likelihood.gaussian_sum(y, 0.5) for y in (Y[:1000], Y[:1]))
        for alpha, sigma2, mean, *law in zip(*draws.values(), strict=True):
            model, driver = jc.CARMA([alpha], [], sigma2, mean=mean), NormalInverseGaussian(*law)
            exact = levy_oracles.by_inversion(model, driver, Y[:1000], 0.5).sum()
            errors.append(whole(model, driver) - first(model, driver) - exact)
    assert np.std(errors) < 0.15


def at_the_mode(post):
    named = post._mode.named()
    draws = {k: np.broadcast_to(named[k], x.shape) for k, x in post.draws.items()}
    return dataclasses.replace(post, draws=draws)


def test_forecasts_have_the_fitted_laws_quantiles(post):
    fixed, levels = at_the_mode(post), np.array([0.001, 0.05, 0.5, 0.95, 0.999])
    ahead, law = fixed.forecast(6), (post.mode, post.driver_mode, Y[999])
    quantiles = ahead.quantile(levels)
    for step in (0, 1, 5):
        exact = levy_oracles.forecast_cdf(*law, 0.5 * (step + 1), quantiles[:, step])
        assert (np.abs(exact - levels) < 3 * np.sqrt(levels * (1 - levels) / 2**15)).all()
    decay = np.exp(-post.mode.alpha * 0.5 * np.arange(1, 7))
    np.testing.assert_allclose(ahead.sd**2, post.mode.variance * (1 - decay**2), rtol=1e-6)
    np.testing.assert_allclose(ahead.mean - post.mode.mean, decay * (Y[999] - post.mode.mean))
    crossing = pickle.loads(pickle.dumps(ahead)).crossing_probability(quantiles[3, 0])
    assert crossing[0] == pytest.approx(0.05, abs=0.005) and (np.diff(crossing) > 0).all()
    ends = fixed.sample_paths(ahead.times, 2000)[:, -1]
    assert stats.kstest(levy_oracles.forecast_cdf(*law, 3.0, ends), "uniform").pvalue > 0.01


def test_scores_follow_the_fitted_law_and_survive_a_file(post, tmp_path):
    at_the_mode(post).save(tmp_path / "post.nc")
    table, law = jc.load(tmp_path / "post.nc").score(Y[1000:]), (post.mode, post.driver_mode)
    exact = levy_oracles.by_inversion(*law, Y[999:], 0.5)
    np.testing.assert_allclose(table["log_density"], exact, atol=0.05)
    exact = levy_oracles.forecast_cdf(*law, Y[999:-1], 0.5, Y[1000:])
    np.testing.assert_allclose(table["cdf"], exact, atol=0.002)
    titles = [axis.get_title() for axis in post.extend(Y[1000:]).plot().axes]
    assert "the driver's law over one interval" in titles and "one-step intervals" in titles
    with pytest.raises(jc.InputError, match="BIC"):
        post.to_arviz(log_likelihood=True)


@pytest.mark.slow
def test_jumps_and_signs_are_found_through_holes_errors_and_a_regression():
    rng, model = np.random.default_rng(0), jc.CARMA([0.7, 1.0], [-0.7], 0.5)
    jumps = CompoundPoisson(0.3, mean=0.3, variance=0.91)
    process, pushes = jc.simulate(model, 1024, 0.2, jumps, return_increments=True)
    process += jc.simulate(model, 1024, 0.2, seed=1)
    x, yerr = rng.standard_normal(1024), rng.uniform(0.05, 0.15, 1024)
    y = 5 + process + 0.3 * x + yerr * rng.standard_normal(1024)
    y[rng.choice(np.arange(1, 1023), 100)] = y[500:540] = np.nan
    post = fit(y, 0.2, yerr=yerr, regressors={"x": x}, driver="jumps", ess=400)
    assert_finds(post, {"beta_1": -0.7, "x": 0.3, "mean": 5, "driver_rate": 0.3})
    assert_finds(post, {"alpha_1": 0.7, "sigma2": 1, "driver_share": 0.5})
    assert (post.draws["beta"] < 0).all()

    jumped = np.abs(pushes - 0.2 * jumps.drift) > 1e-9
    seen, chances = ~np.isnan(y[1:] + y[:-1]), post.driver().jump_probability
    chances, jumped = chances[seen], jumped[seen]
    # Their total, and Spiegelhalter's statistic of calibration.
    for weight in (1, 1 - 2 * chances):
        sd = np.sqrt((weight**2 * chances * (1 - chances)).sum())
        assert abs((weight * (jumped - chances)).sum()) < 3 * sd
    assert (chances > 0.9).sum() > 10

    smoothed, truth = post.predict(), 5 + process + 0.3 * x
    lower, upper = smoothed.interval(0.9)
    assert ((lower < truth) & (truth < upper)).mean() == pytest.approx(0.9, abs=0.04)
    times = 0.2 * np.append(np.arange(495, 545), 1024)
    paths = post.sample_paths(times, 96, regressors=np.append(x[495:545], 0)[:, None])[:, :-1]
    scaled = (paths - smoothed.mean[495:545]) / smoothed.sd[495:545]
    assert abs(scaled.mean()) < 0.2 and scaled.std() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_prior_for_beta_is_signed_and_a_brownian_series_is_noticed():
    y = jc.simulate(jc.CARMA([0.7, 1.0], [0.7]), 1000, 0.5)
    prior = {"beta": distributions.Uniform(-2.0, 0.0), "driver_shape": distributions.Gamma(9, 0.1)}
    post = fit(y, 0.5, driver="nig", prior=prior, ess=200)
    assert_finds(post, {"beta_1": -0.7})
    assert post.draws["driver_shape"].mean() == pytest.approx(90, rel=0.15)
    assert "nearly_brownian" in codes(post)


def clustered(n):
    rng = np.random.default_rng(0)
    scale = np.exp(jc.simulate(jc.CARMA([0.02], sigma2=0.02), n))
    return np.convolve(scale * rng.standard_normal(n), 0.7 ** np.arange(40))[:n]


@pytest.mark.slow
def test_clustering_is_noticed_and_a_moving_volatility_fits_it():
    y = clustered(1400)
    constant = fit(y[:1000], 1.0, (1, 0), driver="nig", calibrate=True, ess=200)
    moving = fit(y[:1000], 1.0, (1, 0), driver="nig", volatility="moving", ess=200)
    assert "volatility_clusters" in codes(constant) and "volatility_clusters" not in codes(moving)
    assert constant.details["calibration_sigma2"] > 1.5
    assert moving.details["bic"] < constant.details["bic"] - 50
    table = moving.score(y[1000:])
    assert (table["log_density"] - constant.score(y[1000:])["log_density"]).mean() > 0.05
    for row in table["sd"].to_numpy().argsort()[[0, -1]]:
        ahead = moving.extend(y[1000 : 1000 + row]).forecast(1)
        assert ahead.sd[0] == pytest.approx(table["sd"].iloc[row], rel=0.02)


def test_rounded_values_are_noticed():
    assert "tied_values" in codes(fit(Y[:1000].round(1), 0.5, (1, 0), driver="nig", ess=100))


@pytest.mark.slow
def test_a_biased_filter_is_refined_or_reported(monkeypatch):
    y = jc.simulate(jc.CARMA([2.0]), 1000, 1.0, NormalInverseGaussian(0.2, 0.3))
    monkeypatch.setitem(rules._RULES, "nig", ([rules.Rule(1, 12), rules.Rule(8, 16)], []))
    # The rules are not part of a stored program's name.
    monkeypatch.setenv("JAXCARMA_CACHE", "off")
    monkeypatch.setattr(jc.runtime.programs, "_in_memory", type(jc.runtime.programs._in_memory)())
    refined = fit(y, 1.0, (1, 0), driver="nig", ess=200)
    assert refined.details["refinement"] == 1 and "filter_bias" not in codes(refined)
    monkeypatch.setitem(search._MOST_UPDATES, False, 0)
    coarse = fit(y, 1.0, (1, 0), driver="nig", ess=200)
    stated = next(one.values for one in coarse.findings if one.code == "filter_bias")
    name, table = stated["parameters"][0], coarse.summary()
    moved = (table["mean"][name] - refined.summary()["mean"][name]) / table["sd"][name]
    assert moved * stated["shifts"][0] > 0


@pytest.mark.slow
def test_a_long_series_is_subsampled_and_matches_the_full_chain():
    y = jc.simulate(OU, 10_000, 0.2, JUMPS)
    few, full = (fit(y, 0.2, (1, 0), driver="jumps", method=x) for x in ("auto", "kalman"))
    assert (few.method, full.method) == ("kalman-subsample", "kalman")
    a, b = few.summary(), full.summary()
    assert (abs(a["mean"] - b["mean"]) < 0.15 * b["sd"]).all()
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=0.1)


def test_drivers_are_ranked_by_bic(post):
    table = jc.select_order(Y[:1000], 0.5, 1, driver="auto", progress=False)
    assert table["driver"].tolist() == ["nig", "jumps", "brownian"]
    assert table["bic"][0] == pytest.approx(post.details["bic"], abs=0.5)
    plain = jc.select_order(Y[:1000], 0.5, 1, progress=False)
    assert table["loglik"][2] == pytest.approx(plain["gaussian_loglik"][0], abs=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"driver": "variance-gamma"}, "driver must be one of"),
        ({"driver": "nig", "order": (4, 1)}, "p <= 3"),
        ({"volatility": "moving", "method": "whittle"}, "second moments"),
        ({"driver": "nig", "prior": "paper"}, "paper's prior"),
        ({"driver": "nig", "prior": {"driver_rate": distributions.Gamma(1)}}, "driver_shape"),
        (
            {"driver": "nig", "bands": np.arange(len(Y)) % 2, "times": np.arange(len(Y))},
            "one series",
        ),
        ({"driver": "nig", "seasons": {200: 40}}, "at most 64"),
    ],
)
def test_refusals_name_their_cause(options, words):
    with pytest.raises(jc.InputError, match=words):
        fit(Y, None if "times" in options else 1.0, **options)


def test_the_search_starts_again_if_the_chains_find_a_better_region(post, monkeypatch):
    find, always = search.find, [False]

    def astray(gaussian, settings, key, progress, known):
        found = yield from find(gaussian, settings, key, progress, known)
        if known and not always[0]:
            return found
        mode = found.modes[0]
        position = mode.position + 4 * mode.axes[:, 0]
        (level,) = yield from found.sweep.log_densities(position[None])
        return found._replace(modes=[mode._replace(position=position, log_density=level)])

    monkeypatch.setattr(search, "find", astray)
    again = fit(Y[:1000], 0.5, (1, 0), driver="nig")
    shifts = (again.summary()["mode"] - post.summary()["mode"]) / post.summary()["sd"]
    assert abs(shifts).max() < 0.1 and "missed_mode" not in codes(again)
    always[0] = True
    assert "missed_mode" in codes(fit(Y[:1000], 0.5, (1, 0), driver="nig"))
