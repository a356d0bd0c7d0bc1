"""`score` and `extend`."""

import dataclasses

import numpy as np
import oracles
import pytest
import scipy.stats

import jaxcarma as jc
from jaxcarma.data import as_series
from jaxcarma.likelihood.filtering import conditioning

Y = jc.simulate(jc.CARMA([0.3], mean=2.0), 6000)


@pytest.fixture(scope="module")
def post():
    return jc.fit(Y[:1000], 1.0, (1, 0), draws=1000, warmup=500, progress=False)


def fixed(post, model, series):
    names = ("alpha", "beta", "sigma2", "noise", "mean")
    draws = {name: np.array([[getattr(model, name)]]) for name in names}
    return dataclasses.replace(post, draws=draws, mode=model, series=series)


@pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")
@pytest.mark.parametrize(
    "model",
    [
        jc.CARMA([1.0, 2.0], [0.5], noise=0.1, mean=2.0),
        jc.CARMA([1e-3, 1.0], sigma2=1e-3, noise=1.0),
    ],
    ids=["forgetful", "remembering"],
)
@pytest.mark.parametrize("uneven", [False, True])
def test_scores_sum_to_the_difference_of_two_likelihoods(post, model, uneven):
    rng, y = np.random.default_rng(0), Y[:1750].copy()
    times, yerr = np.arange(1750.0), None
    if uneven:
        times, yerr = np.cumsum(rng.choice([0, 0.5, 1.375], 1750)), rng.uniform(0.1, 1, 1750)
    y[[1000, 1710, 1711]] = np.nan
    old, new = (
        {"y": y[own], "times": times[own], "yerr": yerr if yerr is None else yerr[own]}
        for own in (slice(1700), slice(1700, None))
    )
    table = fixed(post, model, as_series(**old)).score(**new)
    covariance, seen = oracles.covariance(model, times, yerr), ~np.isnan(y)
    factor = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    errors, sds = np.linalg.solve(factor, y[seen] - model.mean)[-48:], np.diag(factor)[-48:]
    logs = scipy.stats.norm.logpdf(errors) - np.log(sds)
    assert table["log_density"].sum() == pytest.approx(logs.sum(), abs=1e-7)
    expected = [y[seen][-48:] - errors * sds, sds, logs, scipy.stats.norm.cdf(errors)]
    np.testing.assert_allclose(table.dropna().T, expected, atol=1e-7)
    assert list(table) == ["mean", "sd", "log_density", "cdf"] and table["sd"].notna().all()


def test_an_extended_fit_forecasts_from_its_new_end_and_keeps_its_draws(post):
    later = post.extend(Y[1000:1040]).extend(Y[1040])
    assert later.draws is post.draws and post.series.n == 1000 and not later.findings
    whole = dataclasses.replace(post, series=as_series(Y[:1041]))
    ahead, first = later.forecast(3), later.score(Y[1041:1050]).iloc[0]
    np.testing.assert_allclose(ahead.mean, whole.forecast(3).mean)
    assert (first.name, first["mean"], first["sd"]) == pytest.approx(
        (1041, ahead.mean[0], ahead.sd[0])
    )


def test_the_filter_runs_over_the_end_of_a_long_series_alone(post, monkeypatch):
    lengths, run = [], conditioning._in_groups

    def recorded(program, given, *rest):
        lengths.append(len(given.observations.values))
        return run(program, given, *rest)

    monkeypatch.setattr(conditioning, "_in_groups", recorded)
    long = dataclasses.replace(post, series=as_series(np.tile(Y, 100)))
    long.extend(Y[:20]).forecast(5)
    assert 0 < max(lengths) < 1000


def codes(post):
    return [finding.code for finding in post.findings]


@pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")
def test_new_values_that_do_not_suit_the_draws_are_reported(post):
    with pytest.warns(jc.JaxcarmaWarning, match="do not suit the draws"):
        scores = post.score(2 + 3 * (Y[1000:1030] - 2))
    assert scores.attrs["findings"][0]["values"]["sd"] == pytest.approx(3, rel=0.3)
    # A change too small to see in any one batch adds up.
    later = post
    with pytest.warns(jc.JaxcarmaWarning, match="would move (sigma2|alpha_1)"):
        for first in range(1000, 2000, 100):
            later = later.extend(2 + 1.2 * (Y[first : first + 100] - 2))
    assert codes(later) == ["stale_draws"]
    assert codes(post.extend(Y[1000:])) == []
