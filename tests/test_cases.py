"""Ordinary files that could give a wrong answer: each gives the right one, or names the cause."""

import functools
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.optimize
import scipy.stats

import jaxcarma as jc
from jaxcarma.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

CASES = Path(__file__).parent / "cases"
PRICES = {"transform": "log-squared-returns"}


@functools.cache
def fit(name, order=(1, 0), **options):
    series = jc.read_series(CASES / name, **options)
    return jc.fit(series, order=order, draws=4000, warmup=1000, progress=False)


def codes(post):
    return [finding.code for finding in post.findings]


def time_scale(post):
    return post.time_scales()["time_scale"][0]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("errors_unused.csv", {"yerr": "magerr"}, 155),
        ("masked_by_error.csv", {"yerr": "magerr"}, 159),
        ("flagged.csv", {"column": "mag", "yerr": "magerr", "where": "catflags=0"}, 159),
        ("code_99.csv", {}, 21.7),
    ],
)
def test_the_time_scale_is_right(name, options, expected):
    post = fit(name, **options)
    assert time_scale(post) == pytest.approx(expected, rel=0.05)
    assert codes(post) == ["missing_code"] * (name == "code_99.csv")


@pytest.mark.parametrize(
    ("name", "options", "code", "words"),
    [
        ("errors_unused.csv", {}, "errors_unused", "--yerr magerr"),
        ("errors_too_large.csv", {"yerr": "magerr"}, "residual_sd", "too large"),
        ("flagged.csv", {"column": "mag", "yerr": "magerr"}, "flagged_rows", "catflags=0"),
        ("two_bands_fid.csv", {}, "pooled_groups", "fid"),
        ("daily_cycle_5min.csv", {}, "cycle", "A cycle of 1 day"),
        ("daily_cycle_5min.csv", {"order": (2, 1)}, "cycle", "A cycle of 1 day"),
        ("annual_cycle_daily.csv", {"order": (2, 1)}, "cycle", "A cycle of 365 days"),
        ("tick_constant_vol.csv", PRICES, "tick_size", "0.01"),
    ],
)
def test_the_cause_is_named_first(name, options, code, words):
    post = fit(name, **options)
    assert codes(post)[0] == code and words in post.warnings[0]
    assert "needs_calibration" not in codes(post)


def test_sparse_values_are_rejected_as_the_same_values_are_alone():
    sparse, alone = fit("sparse_with_blank_rows.csv"), fit("sparse_hourly_only.csv")
    assert "correlated_residuals" in codes(sparse) and sparse.verdict == alone.verdict


def test_constant_volatility_in_sessions_is_white_noise():
    post = fit("sessions_constant_vol.csv", **PRICES)
    assert time_scale(post) < 0.5 and codes(post) == ["fast_root"]
    assert "white noise" in post.warnings[0] and "kurtosis" not in str(post)


def test_rows_with_huge_errors_change_nothing():
    series = fit("errors_unused.csv", yerr="magerr").series
    offsets, y, yerr = series.observed()
    more = np.append(offsets, offsets[:-1:3] + 0.01), np.append(y, 0 * y[:-1:3])
    errors = np.append(yerr, np.full(len(more[1]) - len(y), 1e6))
    plain, masked = (
        jc.fit(values, order=(1, 0), times=times, yerr=sd, draws=500, progress=False)
        for times, values, sd in [(offsets, y, yerr), (*more, errors)]
    )
    np.testing.assert_equal(masked.draws, plain.draws)


def test_rows_with_large_errors_do_not_set_the_priors_scale():
    offsets, y, yerr = fit("errors_unused.csv", yerr="magerr").series.observed()
    poor = np.arange(len(y)) % 4 == 1
    noisy = y + poor * 8 * np.random.default_rng(0).standard_normal(len(y))
    given = {"order": (1, 0), "draws": 5000, "progress": False}
    without = jc.fit(y[~poor], times=offsets[~poor], yerr=yerr[~poor], **given)
    kept = jc.fit(noisy, times=offsets, yerr=np.where(poor, 8.0, yerr), **given)
    assert kept.series.n == len(y)
    assert time_scale(kept) == pytest.approx(time_scale(without), rel=0.06)


@pytest.mark.parametrize("source", ["errors", "noise"])
def test_repeated_times_are_fitted_as_they_are(source):
    rng = np.random.default_rng(0)
    rows = np.sort(rng.integers(0, 150, 300))
    y = jc.simulate(jc.CARMA([0.1], sigma2=0.2), 150)[rows] + 0.3 * rng.standard_normal(300)
    given = {"yerr": np.full(300, 0.3)} if source == "errors" else {"noise": True}
    post = jc.fit(y, order=(1, 0), times=rows, draws=1000, progress=False, **given)
    assert post.series.n == 300 and post.findings == []

    def loss(x):
        model = jc.CARMA(
            np.exp(x[:1]), sigma2=np.exp(x[1]), noise=np.exp(x[3]) * (source == "noise")
        )
        covariance = oracles.covariance(model, rows * 1.0, given.get("yerr"))
        return -scipy.stats.multivariate_normal.logpdf(y - x[2], cov=covariance)

    best = scipy.optimize.minimize(loss, [-2.0, -1.5, 0.0, -2.0], method="L-BFGS-B").x
    for name, value in {"alpha": best[0], "sigma2": best[1], "noise": best[3]}.items():
        if name in post.draws:
            logs = np.log(post.draws[name])
            assert abs(np.log(getattr(post.mode, name)) - value) < 0.3 * logs.std()
    increments = post.driver()
    np.testing.assert_array_equal(increments.times, np.unique(rows))
    assert np.isfinite(increments.summary()).all()


def test_repeated_times_need_errors_or_noise_on_the_command_line(capsys):
    line = ["fit", str(CASES / "same_time.csv"), "--column", "mag", "--order", "1,0", "--ess", "50"]
    for more, status in [([], 2), (["--noise"], 0), (["--yerr", "magerr"], 0)]:
        with pytest.raises(SystemExit, match=str(status)):
            main(line + more)
    assert "--duplicates" in capsys.readouterr().err


def test_mrk_335_has_its_reference_time_scale(real_data):
    path, options = real_data("mrk335_ztf.csv"), {"column": "mag", "time": "mjd", "yerr": "magerr"}
    series = jc.read_series(path, **options, where="catflags=0")
    # The reference assumes a Brownian driver, which these data reject.
    row = jc.fit(series, order=(1, 0), calibrate=False, progress=False).time_scales().iloc[0]
    assert row["time_scale"] == pytest.approx(421, rel=0.06)
    assert row["time_scale_low"] == pytest.approx(148, rel=0.06)
    assert "catflags" in jc.read_series(path, **options).warnings[0]


def test_the_euro_has_its_reference_time_scale(real_data):
    series = jc.read_series(real_data("eurusd_1min_201801_histdata.csv.gz"), column="5", **PRICES)
    row = jc.fit(series, progress=False).time_scales().iloc[0]
    np.testing.assert_allclose(row.iloc[:3], [148, 117, 195], rtol=0.05)


def test_the_buoy_has_its_reference_mean(real_data):
    series = jc.read_series(real_data("ndbc_46097_201908.txt.gz"), column="WVHT")
    mean = jc.fit(series, order=(1, 0), draws=2000, progress=False).draws["mean"]
    assert np.nanmean(series.values) == pytest.approx(1.19, abs=0.005)
    assert abs(np.median(mean) - 1.19) < 0.5 * mean.std()
