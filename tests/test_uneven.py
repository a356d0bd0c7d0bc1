"""Fits at uneven times: subsampling in time, aliases, and chains that disagree."""

import types
from pathlib import Path

import celerite2
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.fitting import aliases, run
from jaxcarma.fitting.methods import kalman_subsampled
from jaxcarma.fitting.sandwich import Sandwich
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import standardise
from jaxcarma.runtime.programs import one_call
from jaxcarma.runtime.progress import silent
from jaxcarma.runtime.pytree import pytree
from jaxcarma.runtime.stepping import run_alone
from jaxcarma.sampling import metropolis, tempering
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import Target, log_densities, log_likelihoods

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

CASES = Path(__file__).parent / "cases"


def long_series(rate, error, n=6000):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(10 * n, n, replace=False))
    y = jc.simulate(jc.CARMA([rate], sigma2=2 * rate), 10 * n, 0.1)[rows]
    yerr = error * rng.uniform(0.5, 1.5, n)
    return {"y": y + yerr * rng.standard_normal(n), "times": 0.1 * rows, "yerr": yerr}


def fit(series, **settings):
    return jc.fit(
        **series, **{"order": (1, 0), "draws": 3000, "warmup": 1000, "progress": False} | settings
    )


def found(post, code):
    return next((finding.values for finding in post.findings if finding.code == code), None)


def assert_same_posterior(post, expected):
    assert (abs(post.summary()["mean"] - expected["mean"]) < 0.1 * expected["sd"]).all()
    np.testing.assert_allclose(post.summary()["sd"], expected["sd"], rtol=0.05)


def test_subsampling_in_time_gives_the_filters_posterior(monkeypatch):
    series = long_series(0.1, 1.0, 8000)
    post, expected = fit(series), fit(series, method="kalman").summary()
    assert post.method == "kalman-subsample" and post.details["overlap_error"] < 0.01
    assert_same_posterior(post, expected)

    # With next to no overlap the blocks are wrong, and the check must see it.
    design, spoilt = kalman_subsampled._design, iter([True])

    def careless_at_first(search, plan, steps, overlap):
        with monkeypatch.context() as patch:
            if next(spoilt, False):
                patch.setattr(kalman_subsampled.accuracy, "TOLERANCE", np.inf)
                overlap = 1
            return design(search, plan, steps, overlap)

    monkeypatch.setattr(kalman_subsampled, "_design", careless_at_first)
    post = fit(series)
    assert post.details["overlap"] >= 8 and post.details["overlap_error"] < 0.01
    assert_same_posterior(post, expected)


def test_a_long_memory_sends_it_back_to_the_filter():
    post = fit(long_series(0.0005, 8.0), method="kalman-subsample", draws=100, warmup=100)
    assert post.method == "kalman" and "memory is too long" in post.reason


def test_the_period_of_the_sampling_is_found_only_where_there_is_one():
    rng = np.random.default_rng(0)
    nights = np.sort(rng.choice(np.flatnonzero(np.arange(1500) % 365 < 200), 150, replace=False))
    nightly = nights + rng.uniform(-0.1, 0.1, 150)
    assert aliases.sampling_frequency(nightly / 4) == pytest.approx(8 * np.pi, rel=1e-4)
    assert aliases.sampling_frequency(np.cumsum(rng.exponential(1.0, 150))) is None
    assert aliases.sampling_frequency(np.arange(500) + rng.normal(0, 1e-3, 500)) is None


def log_evidence(series, draws, rng):
    """Of one peak at order (2,0), by importance sampling, with celerite2 and the stated prior."""
    times, y, yerr = series.observed()
    proposal = scipy.stats.multivariate_t(draws.mean(axis=0), 1.5 * np.cov(draws.T), 5, seed=rng)
    points, logs = proposal.rvs(1500), []
    for log_damping, log_frequency, log_variance, mean in points:
        quality = np.exp(log_frequency - log_damping)
        term = celerite2.terms.SHOTerm(
            sigma=np.exp(log_variance / 2), w0=np.exp(log_frequency), Q=quality
        )
        process = celerite2.GaussianProcess(term, t=times, yerr=yerr, mean=mean)
        prior = -np.log1p(np.exp(log_damping + np.log(times[-1])) ** -2.0)
        prior -= (log_variance - np.log(y.var())) ** 2 / 18 + (mean - y.mean()) ** 2 / y.var() / 200
        logs.append(process.log_likelihood(y) + prior)
    return scipy.special.logsumexp(logs - proposal.logpdf(points))


def test_each_alias_gets_its_share_of_the_draws():
    series = jc.read_series(CASES / "qpo_p0.7.csv", yerr="magerr")
    post = jc.fit(series, order=(2, 0), progress=False)
    rivals = found(post, "aliases")
    assert rivals["periods"][:2] == pytest.approx([0.700, 2.339], rel=0.003)
    assert post.summary()["rhat"].max() < 1.01 and found(post, "several_modes") is None

    (damping, square), sigma2 = post.draws["alpha"].reshape(-1, 2).T, post.draws["sigma2"].ravel()
    draws = np.log(
        [damping, square**0.5, sigma2 / (2 * damping * square), np.exp(post.draws["mean"].ravel())]
    ).T
    peaks = [abs(2 * np.pi / square**0.5 / period - 1) < 0.1 for period in rivals["periods"][:2]]
    first, second = (log_evidence(series, draws[rows], np.random.default_rng(0)) for rows in peaks)
    assert rivals["weights"][1] / rivals["weights"][0] == pytest.approx(
        np.exp(second - first), rel=0.2
    )


def test_a_period_far_below_the_gaps_is_found_unless_min_period_forbids_it():
    series = jc.read_series(CASES / "qpo_p0.31.csv", yerr="magerr")
    post = fit({"y": series}, order=(2, 0))
    assert post.time_scales()["period"][0] == pytest.approx(0.310, abs=0.001)
    assert post.findings == []
    assert fit({"y": series}, order=(2, 0), min_period=0.6).time_scales()["period"][0] > 0.6
    with pytest.raises(jc.InputError, match="min_period is 1e\\+06, and the series spans"):
        fit({"y": series}, min_period=1e6)


def test_the_search_for_aliases_leaves_other_fits_as_they_were(monkeypatch):
    series = {"y": jc.read_series(CASES / "errors_unused.csv", yerr="magerr")}
    post = fit(series, order=(2, 0), draws=10_000)

    def unchanged(search, target, modes, rng):
        yield from ()
        return target, modes

    monkeypatch.setattr(aliases, "extended", unchanged)
    before = fit(series, order=(2, 0), draws=10_000)
    for name in ("alpha", "sigma2"):
        ours, theirs = (np.log(one.draws[name]).reshape(40_000, -1) for one in (post, before))
        assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.1 * theirs.std(axis=0)).all()


@pytree
class BananaAndSpike:
    """A curved ridge with 70% of the mass, and far from it a narrow peak."""

    def log_density(self, x):
        ridge = -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 0.02 - np.log(0.1)
        spike = -((x - np.array([6.0, -3.0])) ** 2).sum() / 0.0008 - 2 * np.log(0.02)
        return x.__array_namespace__().logaddexp(np.log(0.7) + ridge, np.log(0.3) + spike)


def test_tempering_weighs_what_stuck_chains_could_not():
    rng = np.random.default_rng(0)
    modes = [
        Mode(np.array([6.0, -3.0]), 6.6, 0.02 * np.eye(2)),
        Mode(np.zeros(2), 1.9, np.diag([0.3, 0.1])),
    ]
    stuck = np.array([modes[k].draws(rng, 5000) for k in (0, 0, 0, 1)])
    with one_call():
        draws = tempering.sample(BananaAndSpike(), modes, stuck, 250, rng, silent).positions
    on_ridge = draws[..., 1] > -2
    assert draws.shape == stuck.shape and on_ridge.mean(axis=1) == pytest.approx(0.7, abs=0.03)
    assert draws[on_ridge][:, 0].std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("apart", "remedy"), [(0.25, "thinning"), (3.0, "particles")])
def test_a_fit_recovers_when_its_chains_disagree(apart, remedy, monkeypatch):
    series = long_series(0.1, 0.3, 200)
    expected, sample = fit(series, draws=10_000).summary(), metropolis.mixed

    def one_chain_astray(*arguments):
        draws = yield from sample(*arguments)
        draws.positions[0] += 2 * apart * draws.positions.std(axis=(0, 1))
        return draws

    monkeypatch.setattr(metropolis, "mixed", one_chain_astray)
    post = fit(series, draws=10_000)
    assert remedy in post.details and post.findings == []
    assert_same_posterior(post, expected)


def test_the_rr_lyrae_shows_both_periods(real_data):
    series = jc.read_series(real_data("s82_rrlyrae.txt"), column="3", yerr="4", where="2=g")
    rivals = found(jc.fit(series, order=(2, 0), progress=False), "aliases")
    assert sorted(rivals["periods"][:2]) == pytest.approx([0.5638, 1.300], rel=0.005)


@pytest.mark.slow
def test_the_chains_agree_on_the_asthma_series(real_data):
    post = jc.fit(jc.read_series(real_data("asthma.csv")), order=(4, 3), noise=True, progress=False)
    assert post.summary()["rhat"].max() < 1.01


def test_min_period_cuts_the_default_prior_alone():
    observations = standardise(np.random.default_rng(0).standard_normal(100), 1.0)
    beyond = np.array([0.0, np.log(2.0), 0.0, 0.0])

    def densities(**settings):
        space = run.space_for(observations, (2, 0), Settings(**settings))
        target = Target(space, observations.kalman)
        return [run_alone(f(target, beyond[None]))[0] for f in (log_densities, log_likelihoods)]

    plain, cut = densities(), densities(min_period=10.0)
    assert cut[0] < plain[0] - 1000 and cut[1] == plain[1]
    prior = {"alpha": distributions.Gamma(2.0, 1.0)}
    assert densities(prior=prior, min_period=10.0) == densities(prior=prior)


def test_rival_modes_send_the_subsampler_back_to_the_filter():
    series = jc.read_series(CASES / "qpo_p0.7.csv", yerr="magerr")
    post = fit({"y": series}, order=(2, 0), method="kalman-subsample", calibrate=True)
    assert post.method == "kalman" and "several modes" in post.reason
    assert found(post, "calibrated_aliases") == {}


def test_calibration_moves_the_draws_of_the_first_mode_alone():
    space = run.space_for(standardise(np.arange(100.0) % 7, 1.0), (1, 0), Settings())
    axes, rng = 0.1 * np.eye(space.size), np.random.default_rng(0)
    modes = [Mode(np.full(space.size, x), 0.0, axes) for x in (0.0, 3.0)]
    draws = np.array([mode.position + 0.1 * rng.normal(size=(2000, space.size)) for mode in modes])
    plan = types.SimpleNamespace(space=space, modes=modes)
    moved = Sandwich(axes, 4 * np.eye(space.size), True).within_mode(plan, draws)
    np.testing.assert_allclose(moved[0].std(axis=0), 0.2, rtol=0.03)
    np.testing.assert_array_equal(moved[1], draws[1])
