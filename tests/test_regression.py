"""Fits with regressors, a trend and seasons."""

import functools
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.linalg
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.cli import main
from jaxcarma.data import as_series
from jaxcarma.fitting.methods import interpolation
from jaxcarma.report import season_advice
from jaxcarma.report.cycles import Line
from jaxcarma.runtime.stepping import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

CASES = Path(__file__).parent / "cases"
TRUTH = np.array([10.0, 1.5, -2.0, 0.004, 3.0, 4.0])
TERMS = {"order": (1, 0), "trend": 1, "seasons": {"1D": 1}}
fit = functools.partial(jc.fit, draws=2000, warmup=1000, progress=False)


def hourly(n, rate=0.1):
    rng, t = np.random.default_rng([n, 1]), np.arange(n)
    dates = pd.date_range("2024-01-01", periods=n, freq="h")
    X = pd.DataFrame({"heat": rng.normal(15, 3, n), "shut": rng.random(n) < 0.1}, dates)
    columns = np.c_[t**0, X.astype(float), t, np.cos(np.pi * t / 12), np.sin(np.pi * t / 12)]
    y = columns @ TRUTH + jc.simulate(jc.CARMA([rate]), n, seed=n)
    return pd.Series(y, dates, name="load"), X, columns


Y, X, COLUMNS = hourly(330)


@pytest.fixture(scope="module")
def post():
    return fit(Y[:300], regressors=X, **TERMS)


def linear(post):
    return np.dstack([post.draws["mean"], post.draws["coefficients"]]).reshape(-1, 6)


@pytest.fixture(scope="module")
def by_quadrature():
    """The posterior's mean and sd of the log rate and the coefficients, under the default prior."""
    n, t, y, columns = 300, np.arange(300), Y[:300].to_numpy(), COLUMNS[:300]
    scale = np.std(y - columns @ np.linalg.lstsq(columns, y)[0])
    spread = 100 * y.var() * n * np.linalg.inv(columns.T @ columns)
    logs, moments = [], []
    for x in np.linspace(-9, -0.5, 35):
        correlation = np.exp(-np.exp(x) * np.abs(t[:, None] - t))
        for sigma2 in np.exp(np.linspace(-0.4, 0.45, 12)):
            variance = sigma2 / 2 / np.exp(x)
            mean, covariance, log_density = oracles.dense_regression(
                variance * correlation, columns, y, y.mean() * np.eye(6)[0], spread
            )
            walls = np.logaddexp(0, -2 * (x + np.log(n))) + np.logaddexp(0, 2 * (x - np.log(np.pi)))
            logs.append(log_density - walls - np.log(variance / scale**2) ** 2 / 18)
            moments.append([np.append(x, mean), np.append(x**2, mean**2 + np.diag(covariance))])
    first, second = np.average(moments, axis=0, weights=np.exp(logs - np.max(logs)))
    return first, np.sqrt(second - first**2)


@pytest.mark.parametrize("method", ["exact", "kalman"])
def test_the_posterior_is_that_of_dense_quadrature(post, by_quadrature, method):
    post = post if method == "exact" else fit(Y[:300], regressors=X, method=method, **TERMS)
    assert post.method == method and not post.findings
    mean, sd = by_quadrature
    draws = np.column_stack([np.log(post.draws["alpha"]).ravel(), linear(post)])
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.06
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.06)


def test_the_output_names_the_coefficients_and_the_seasons(post):
    names = ["heat", "shut", "trend_1", "cos_1D_1", "sin_1D_1"]
    assert post.coefficient_names == names == list(post.summary().index[3:])
    assert post.draws["coefficients"].shape == (4, 2000, 5)
    (row,) = post.seasons().to_dict("records")
    assert row["period"] == 24 and row["amplitude_low"] < 5 < row["amplitude_high"]
    assert row["phase_low"] < np.arctan2(4, 3) < row["phase_high"] < row["phase_low"] + 0.6
    assert all(
        "amplitude" in text and "trend_1" in text for text in (str(post), post._repr_html_())
    )
    titles = {axis.get_title() for axis in post.plot().axes}
    assert {"mean and trend", "regressors", "season 1D", "heat"} <= titles
    plt.close("all")
    assert np.std(post.residuals()) == pytest.approx(1, abs=0.05)


def test_forecasts_hold_the_coefficients_uncertainty(post):
    means, variances = [], []
    models = post._models(100)
    for k in range(100):
        process = rows_of(models.process, k)
        effect = process.mean + COLUMNS[:, 1:] @ models.others["coefficients"][k]
        decay = np.exp(-process.alpha[0] * np.arange(1, 31))
        means.append(effect[300:] + decay * (Y.iloc[299] - effect[299]))
        variances.append(process.sigma2 / 2 / process.alpha[0] * (1 - decay**2))
    for future in (X, X[300:].to_numpy(float), dict(X[300:].reset_index(drop=True))):
        ahead = post.forecast(30, regressors=future)
        np.testing.assert_allclose(ahead.mean, np.mean(means, axis=0), rtol=1e-9)
        np.testing.assert_allclose(ahead.sd**2, np.mean(variances, 0) + np.var(means, 0), rtol=1e-8)
    np.testing.assert_allclose(post.predict().mean, Y[:300], rtol=1e-9)
    paths = post.sample_paths(Y.index[299:], 200, regressors=X)
    np.testing.assert_allclose(paths[:, 0], Y.iloc[299], rtol=1e-7)
    assert np.abs((paths[:, 1:].mean(axis=0) - ahead.mean) / ahead.sd).max() < 0.3
    with pytest.raises(jc.InputError, match="regressors 'heat', 'shut', so it needs their values"):
        post.forecast(3)


def test_a_saved_fit_keeps_its_regression(post, tmp_path):
    post.extend(Y[300:310], regressors=X).save(tmp_path / "fit.nc")
    for again in map(jc.load, [tmp_path / "fit.nc"]):
        assert again.summary().equals(post.summary()) and again.seasons().equals(post.seasons())
        assert "from before the last 10 values" in str(again)
        scores = again.score(Y[310:], regressors=X)
        np.testing.assert_allclose(scores, post.score(Y[300:], regressors=X)[10:], rtol=1e-9)


def test_the_pointwise_log_likelihood_leaves_one_value_out(post):
    az = pytest.importorskip("arviz")
    tree = post.to_arviz(log_likelihood=400)
    draw = {name: np.asarray(x[1, 7]) for name, x in tree["posterior"].items()}
    covariance = oracles.covariance(
        jc.CARMA(draw["alpha"], sigma2=draw["sigma2"]), np.arange(300.0)
    )
    precision = scipy.linalg.inv(covariance)
    pull = precision @ (Y[:300] - draw["mean"] - COLUMNS[:300, 1:] @ draw["coefficients"])
    expected = (np.log(np.diag(precision) / (2 * np.pi)) - pull**2 / np.diag(precision)) / 2
    np.testing.assert_allclose(tree["log_likelihood"]["values"][1, 7], expected, atol=1e-8)
    result = az.loo(tree)
    elpd = result.elpd if hasattr(result, "elpd") else result.elpd_loo
    assert elpd == pytest.approx(expected.sum(), abs=15)


@pytest.mark.slow
def test_nuts_takes_a_regression(post):
    nuts = fit(Y[:300], regressors=X, sampler="nuts", draws=500, warmup=300, **TERMS).summary()
    table = post.summary()
    assert (abs(nuts["mean"] - table["mean"]) < 0.2 * table["sd"]).all()


def test_format_version_3_opens():
    old = jc.load(Path(__file__).parent / "fixtures" / "posterior-v3.nc")
    assert old.coefficient_names == ["heat", "shift=b", "trend_1", "cos_1D_1", "sin_1D_1"]
    assert old.series.n == 120 and "from before the last 20 values" in str(old)
    ahead = old.forecast(1, regressors={"heat": 15.0, "shift": "a"})
    assert abs(ahead.mean[0] - COLUMNS[120] @ TRUTH + 1.5 * (X.heat.iloc[120] - 15)) < 10


def test_a_users_prior_decides_its_coefficient():
    each = [distributions.Normal(1.0, 1e-4), *[distributions.Normal(0.0, 10.0)] * 4]
    table = fit(Y[:300], regressors=X, prior={"coefficients": each}, **TERMS).summary()
    assert table.loc["heat", ["mean", "sd"]].tolist() == pytest.approx([1, 1e-4], rel=0.05)
    with pytest.raises(jc.InputError, match="must be numpyro's Normal"):
        fit(Y, regressors=X, prior={"mean": distributions.Cauchy()}, **TERMS)


@pytest.fixture(scope="module")
def long():
    y, regressors, _ = hourly(12_001, 0.5)
    return y, regressors, fit(y, regressors=regressors, method="exact", **TERMS).summary()


@pytest.mark.parametrize(
    ("method", "holes"),
    [("whittle", 0), ("subsample", 0), ("kalman-subsample", 0), ("exact", 3)],
)
@pytest.mark.slow
def test_every_method_gives_the_exact_posterior(long, method, holes):
    y, regressors, exact = long
    y = y.drop(y.index[100 : 100 + holes])
    post = fit(y, regressors=regressors, method=method, calibrate=method == "whittle", **TERMS)
    table = post.summary()
    assert post.method == method and not post.findings
    assert (abs(table["mean"] - exact["mean"]) < 0.12 * exact["sd"]).all()
    np.testing.assert_allclose(table["sd"], exact["sd"], rtol=0.1)
    assert ("coefficients_error" in post.details) == ("subsample" in method)


@pytest.mark.slow
def test_a_polynomial_that_fails_its_check_gives_way_to_the_exact_term(long, monkeypatch):
    y, regressors, exact = long
    monkeypatch.setattr(interpolation, "TOLERANCE", 0.0)
    post = fit(y, regressors=regressors, method="subsample", **TERMS)
    assert post.method == "subsample" and "coefficients_error" not in post.details
    assert (abs(post.summary()["mean"] - exact["mean"]) < 0.12 * exact["sd"]).all()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"regressors": X.assign(one=7.0)}, "'one' is constant"),
        ({"regressors": X.assign(warmth=32 + 1.8 * X.heat)}, "'warmth' is a combination of 'heat'"),
        ({"regressors": X.assign(hour=np.arange(330)), "trend": 1}, "'trend_1' .* of 'hour'"),
        ({"regressors": X.assign(copy=2 * Y)}, "explained exactly"),
        ({"seasons": {"7D": 84}, "y": Y[:100]}, "too short for 167 coefficients"),
        ({"seasons": "1D:2", "y": Y[::24].iloc[[0, 1, 2, *range(4, 14)]]}, "resolve .* season 1D"),
        ({"trend": 9}, "above the limit"),
        ({"prior": {"coefficients": distributions.Normal()}}, "no regressors"),
    ],
)
def test_a_regression_that_cannot_be_fitted_names_its_column(keywords, cause):
    with pytest.raises(jc.InputError, match=cause):
        fit(**{"y": Y, "order": (1, 0)} | keywords)


@pytest.mark.slow
def test_a_survey_and_order_selection_take_a_regression(post):
    first, second = jc.fit_many(
        [Y[:300], Y[:300]], regressors=[X, X.assign(shut=False)], progress=False, **TERMS
    )
    assert "'shut' is constant" in str(second)
    table = post.summary()
    assert (abs(first.summary()["mean"] - table["mean"]) < 0.12 * table["sd"]).all()
    ranking = jc.select_order(Y, max_p=2, regressors=X, trend=1, seasons="1D", progress=False)
    assert tuple(ranking.loc[0, ["p", "q"]]) == (1, 0) and "1D" in ranking.attrs["regression"]


@pytest.mark.parametrize(
    ("name", "label"), [("daily_cycle_5min", "1D"), ("annual_cycle_daily", "1Y")]
)
@pytest.mark.slow
def test_the_advice_and_the_search_find_the_calendars_cycles(name, label):
    series = jc.read_series(CASES / f"{name}.csv")
    advice = fit(series, order=(1, 0)).findings[0]
    assert f"--season {label}:" in advice.message
    post = fit(series, order=(1, 0), seasons="auto")
    assert set(post.seasons()["season"]) == {label} and f"season {label}" in str(post)
    assert not {"cycle", "near_unit_root"} & {one.code for one in post.findings}


@pytest.mark.slow
def test_the_search_takes_a_line_and_leaves_a_sharp_resonance():
    t, resonant = np.arange(4000), jc.simulate(jc.CARMA([0.002, 0.5]), 4000)
    assert fit(resonant, order=(1, 0), seasons="auto").coefficient_names == []
    line = jc.simulate(jc.CARMA([0.3]), 4000) + 5 * np.sin(2 * np.pi * t / 17.321)
    (period,) = fit(line, order=(1, 0), seasons="auto").seasons()["period"]
    assert period == pytest.approx(17.321, abs=0.002)


@pytest.mark.slow
def test_the_search_finds_the_main_tides(real_data):
    series = jc.read_series(real_data("tide_honolulu_2010_hourly.asc"))
    hours = 24 * fit(series, order=(1, 0), seasons="auto", draws=100).seasons()["period"].to_numpy()
    for period in (12.4206, 23.9345, 25.8193, 12.0, 12.6583, 24.0659):
        assert np.abs(hours / period - 1).min() < 2e-4, period


def run(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        main([str(word) for word in words])
    return capsys.readouterr().out


def test_the_command_line_fits_scores_extends_and_forecasts(post, tmp_path, capsys):
    table, out = X.assign(load=Y).rename_axis("time"), tmp_path / "fit"
    files = {"old": table[:300], "new": table[300:301], "all": table[:320], "future": X}
    for name, rows in files.items():
        rows.to_csv(tmp_path / f"{name}.csv")
    flags = "--regressor heat --regressor shut --trend 1 --season 1D:1 --order 1,0 --json"
    flags += " --draws 2000 --warmup 1000"
    record = json.loads(run(capsys, "fit", tmp_path / "old.csv", "--out", out, *flags.split()))
    assert record["coefficient_names"] == post.coefficient_names and len(record["seasons"]) == 1
    saved = jc.load(out / "posterior.nc")
    scores = json.loads(run(capsys, "score", out, tmp_path / "new.csv", "--json"))
    expected = saved.score(Y[300:301], regressors=X)
    assert scores["log_density"] == pytest.approx(expected["log_density"].tolist())
    run(capsys, "extend", out, tmp_path / "all.csv", "--out", out)
    words = "forecast", out, "--steps", 5, "--regressors", tmp_path / "future.csv", "--json"
    ahead, later = json.loads(run(capsys, *words)), saved.extend(Y[300:320], regressors=X)
    assert ahead["date"][0] == Y.index[320].isoformat()
    assert ahead["mean"] == pytest.approx(later.forecast(5, regressors=X).mean)


def test_future_regressors_go_by_a_column_of_dates(post):
    expected = post.forecast(5, regressors=X).mean
    np.testing.assert_array_equal(post.forecast(5, regressors=X.reset_index()).mean, expected)
    with pytest.raises(jc.InputError, match="does not line up"):
        post.forecast(5, regressors=X[310:315].reset_index())


def test_dates_with_a_zone_are_not_matched_with_dates_without(post):
    with pytest.raises(jc.InputError, match="have no time zone, and the series' have one"):
        fit(Y.tz_localize("UTC"), regressors=X, **TERMS)
    with pytest.raises(jc.InputError, match="have a time zone, and the series' have none"):
        post.forecast(5, regressors=X.tz_localize("UTC"))


def test_a_nightly_alias_of_a_harmonic_is_taken_for_that_harmonic():
    rng, period = np.random.default_rng(0), 0.5638
    times = np.sort(rng.choice(2000, 100, replace=False) + rng.uniform(0, 0.05, 100))
    series = as_series(rng.normal(size=100), times=times)

    def with_line(frequency):
        line = Line(*(2 * np.pi * series.delta * x for x in (frequency, 1 / series.span)))
        return season_advice.with_lines(series, {period: 5}, [line])

    assert with_line(6 / period - 1) == {period: 6}
    assert len(with_line(6 / period - 0.437)) == 2
