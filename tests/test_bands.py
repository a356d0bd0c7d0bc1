"""Whole fits of several bands."""

import dataclasses
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.stats
from numpyro import distributions

import jaxcarma as jc
from jaxcarma.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")
ODD = "=<b>$\\bad{x$ & é"
CORRELATION = np.array([[1, 0.97, -0.6], [0.97, 1, -0.5], [-0.6, -0.5, 1]])
CORRELATED = jc.CorrelatedCARMA(
    [[0.05], [0.08], [0.2]], (), [1, 4e4, 1e-4], correlation=CORRELATION, mean=[3, -500, 0]
)
SHARED = jc.SharedCARMA([0.03], (), 0.06, gain=[1, -0.5], mean=[10, 4], lag=[0, 12.3])


def observed(model, n, seed, error=0.1):
    """Three seasons of 150 days. Errors are in units of each band's sd."""
    rng, count = np.random.default_rng(seed), len(model.lag)
    times, band = rng.uniform(0, 150, n) + 365 * rng.integers(3, size=n), np.arange(n) % count
    yerr = error * np.sqrt(model.marginals.variance)[band]
    y = oracles.band_values(rng, model, times, band, yerr)
    return {"y": y, "times": times, "yerr": yerr, "bands": band}


def fit(data, **settings):
    return jc.fit(**data | {"order": (1, 0), "progress": False} | settings)


def codes(post):
    return [finding.code for finding in post.findings]


def assert_recovers(post, name, truth):
    draws = post.draws[name]
    assert (np.abs(draws.mean(axis=(0, 1)) - truth) <= 3.5 * draws.std(axis=(0, 1)) + 1e-12).all()


@pytest.fixture(scope="module")
def shared():
    data = observed(SHARED, 160, 0)
    return data, fit(data | {"bands": np.array(["g", ODD])[data["bands"]]}, lags=(-200, 200))


@pytest.fixture(scope="module")
def correlated():
    data = observed(CORRELATED, 240, 1)
    data["y"] += np.array([0.01, 2.0, 0.0])[data["bands"]] * (
        data["times"] - data["times"][::3].min()
    )
    return data, fit(data, coupling="correlated", trend=1)


def test_a_shared_fit_finds_the_lag_and_the_sign(shared):
    _, post = shared
    assert isinstance(post, jc.Posterior) and post.bands == ["g", ODD] and not post.findings
    shapes = {name: x.shape[2:] for name, x in post.draws.items()}
    assert shapes == {"alpha": (1,), "beta": (0,), "sigma2": ()} | dict.fromkeys(
        ["gain", "lag", "mean"], (2,)
    )
    for name in shapes:
        assert_recovers(post, name, getattr(SHARED, name))
    assert post.draws["lag"][..., 1].std() < 1 and post.summary()["ess"].min() > 1000
    table = post.coherence(omega=[0.1])
    assert table["coherence"].item() == 1 and table["band"].item() == ODD
    assert table["phase"].item() == pytest.approx(np.pi + 1.23, abs=0.15)


def test_other_units_and_another_reference_give_the_same_posterior(shared):
    data, post = shared
    scale = np.array([1e-12, 1e5])[data["bands"]]
    other = {"y": data["y"] * scale, "yerr": data["yerr"] * scale, "times": 86400 * data["times"]}
    other = fit(data | other, lags=(-200 * 86400, 200 * 86400), reference=1)
    assert other.bands == [0, 1] and other.reference == 1
    pairs = [(-other.draws["lag"][..., 0] / 86400, post.draws["lag"][..., 1])]
    pairs += [(1e-17 / other.draws["gain"][..., 0], post.draws["gain"][..., 1])]
    for mine, theirs in pairs:
        assert scipy.stats.ks_2samp(mine.ravel(), theirs.ravel()).statistic < 0.07


@pytest.mark.slow
def test_a_lag_with_many_peaks_has_the_posterior_of_dense_quadrature():
    """Tight priors hold the process, so a grid over the lag and the gain is the whole posterior."""
    data = observed(SHARED, 24, 2, error=0.5)
    y, times, yerr, band = data.values()
    prior = {"alpha": distributions.LogNormal(np.log(0.03), 1e-3), "gain": distributions.Normal()}
    prior |= {
        "sigma2": distributions.LogNormal(np.log(0.06), 1e-3),
        "mean": distributions.Normal(7, 5),
    }
    post = fit(data, lags=(-200, 200), prior=prior, ess=4000)

    lags, gains = np.linspace(-199.5, 199.5, 400), np.linspace(-2.45, 2.45, 50)
    scales, logs = np.where(band, gains[:, None], 1), []
    for lag in lags:
        process = np.exp(-0.03 * np.abs(np.subtract.outer(*[times - lag * band] * 2)))
        matrix = scales[:, None] * scales[..., None] * process + np.diag(yerr**2)
        matrix += 25 * (band == band[:, None])
        logs.append(
            -np.linalg.slogdet(matrix)[1] - np.linalg.solve(matrix, y - 7) @ (y - 7) - gains**2
        )
    weights = np.exp((logs - np.max(logs)) / 2)
    for name, grid, axis in [("lag", lags, 1), ("gain", gains, 0)]:
        edges, drawn = grid + (grid[1] - grid[0]) / 2, np.sort(post.draws[name][..., 1].ravel())
        cumulative = np.cumsum(weights.sum(axis=axis)) / weights.sum()
        assert np.abs(np.searchsorted(drawn, edges) / len(drawn) - cumulative).max() < 0.03
    assert "lag_peaks" in codes(post)


def test_a_lag_in_the_seasonal_gaps_and_one_beyond_its_range_are_reported(shared):
    unseen = fit(observed(dataclasses.replace(SHARED, lag=[0, 182]), 160, 3), lags=(-200, 200))
    assert "little_overlap" in codes(unseen)
    beyond = fit(observed(SHARED, 160, 0), lags=(-10, 10))
    assert codes(beyond)[0] == "lag_beyond_range"
    assert beyond.findings[0].values["lag"] == pytest.approx(12.3, abs=1)
    middle = np.median(shared[1].draws["lag"][..., 1])
    assert "lag_at_limit" in codes(fit(shared[0], lags=(-10, middle)))


def test_a_correlated_fit_recovers_its_parameters_and_each_bands_trend(correlated):
    _, post = correlated
    assert post.draws["correlation"].shape[2:] == (3, 3) and post.draws["alpha"].shape[2:] == (3, 1)
    for name in ("alpha", "sigma2", "correlation", "mean"):
        assert_recovers(post, name, getattr(CORRELATED, name))
    assert_recovers(post, "coefficients", [[0.01], [2.0], [0.0]])
    assert not post.findings and post.summary()["ess"].min() > 1000
    assert {"correlation[0,2]", "trend_1[1]", "alpha_1[2]"} <= set(post.summary().index)
    assert post.time_scales()["band"].tolist() == [0, 1, 2]


def only_the_mode(post):
    draws = {name: x[None, None] for name, x in post._named_mode.items()}
    return dataclasses.replace(post, draws=draws)


def test_one_band_is_predicted_from_all(correlated):
    data, post = correlated
    (y, times, yerr, band), model = data.values(), post.mode
    slopes, start = post._rest_of_mode["coefficients"][:, 0], times[::3].min()
    asked, own = np.array([400.0, 20.0, 250.0, times[4]]), np.ones(4, int)
    cross = oracles.band_covariance(model, asked, own, times, band)
    gain = np.linalg.solve(oracles.noisy_band_covariance(model, times, band, yerr), cross.T).T
    mean = gain @ (y - model.mean[band] - slopes[band] * (times - start))
    mean += model.mean[1] + slopes[1] * (asked - start)
    sd = np.sqrt(np.diag(oracles.band_covariance(model, asked, own) - gain @ cross.T))
    found = (post := only_the_mode(post)).predict(asked, band=1)
    np.testing.assert_allclose([found.mean, found.sd], [mean, sd], rtol=1e-7)
    white = (post.sample_paths(asked, 400, band=1) - mean) / sd
    assert np.abs(white.mean(axis=0)).max() < 0.2 and np.abs(white.std(axis=0) - 1).max() < 0.15
    ahead = post.forecast(2, band=2)
    assert ahead.times[0] > times[band == 2].max() and ahead.sd[1] > ahead.sd[0]


def test_the_phase_is_that_of_the_cross_covariance(correlated):
    post, lags = only_the_mode(correlated[1]), np.linspace(-600, 600, 24_001)
    cross = oracles.band_covariance(
        post.mode, lags, np.full(len(lags), 2), np.zeros(1), np.zeros(1, int)
    )
    transform = cross[:, 0] @ np.exp(0.1j * lags)
    row = post.coherence(2, omega=0.1).iloc[0]
    assert np.exp(1j * row["phase"]) == pytest.approx(transform / abs(transform), abs=1e-4)
    assert row["coherence"] == pytest.approx(post.mode.correlation[0, 2] ** 2)


@pytest.mark.parametrize("kind", ["shared", "correlated"])
def test_a_fit_is_saved_whole_drawn_and_given_to_arviz(kind, request, tmp_path):
    post = request.getfixturevalue(kind)[1]
    post.save(tmp_path / "post.nc")
    again = jc.load(tmp_path / "post.nc")
    assert again.summary().equals(post.summary()) and repr(again) == repr(post)
    assert (again.bands, again.findings) == (post.bands, post.findings)
    last = post.bands[-1]
    np.testing.assert_array_equal(again.forecast(2, band=last).sd, post.forecast(2, band=last).sd)
    assert "<b>$" not in post._repr_html_()
    figure = again.plot()
    figure.canvas.draw()
    assert set(map(str, post.bands)) <= {axis.get_ylabel() for axis in figure.axes}
    plt.close(figure)
    tree = post.to_arviz(log_likelihood=40)
    assert tree.posterior["mean"].coords["band"].to_numpy().tolist() == list(map(str, post.bands))
    assert tree.log_likelihood["values"].shape == (4, 10, post.series.n)
    with pytest.raises(jc.InputError, match="one series"):
        post.extend([1.0])


def test_a_file_of_format_4_opens():
    post = jc.load(Path(__file__).parent / "fixtures" / "posterior-v4.nc")
    assert (post.bands, post.reference, post.coupling) == (["g", "r"], "r", "shared")
    assert post.draws["lag"].shape == (2, 20, 2) and post.coefficient_names == ["trend_1"]
    assert post.series["g"].n == 30 and np.isfinite(post.forecast(2, band="g", draws=4).sd).all()


def test_bic_prefers_the_true_coupling_and_the_maximum_is_the_dense_one(correlated, shared):
    data, post = correlated
    table = jc.select_order(**data, trend=1, coupling="auto", max_p=1, progress=False)
    assert table["coupling"].tolist() == ["correlated", "shared"]
    assert table["bic"][0] == pytest.approx(-2 * table["loglik"][0] + 9 * np.log(240))

    y, times, yerr, band = shared[0].values()
    found = jc.select_order(**shared[0], lags=(-200, 200), max_p=1, progress=False)["loglik"][0]

    def deviance(x):
        model = jc.SharedCARMA(
            np.exp(x[:1]), (), np.exp(x[1]), gain=[1, x[2]], mean=x[3:5], lag=[0, x[5]]
        )
        return -oracles.band_log_density(model, times, band, y, yerr)

    mode = shared[1].mode
    start = [np.log(mode.alpha[0]), np.log(mode.sigma2), mode.gain[1], *mode.mean, mode.lag[1]]
    assert found == pytest.approx(-scipy.optimize.minimize(deviance, start).fun, abs=2e-3)


@pytest.mark.slow
def test_the_command_line_and_a_survey(shared, tmp_path, monkeypatch, capsys):
    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        out, err = capsys.readouterr()
        assert stop.value.code == 0, err
        return out

    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(shared[0]).replace({"bands": {0: "g", 1: "r"}})
    table.to_csv("long.csv", index=False)
    flags = "--column y --time times --yerr yerr --order 1,0 --lags -200,200"
    found = json.loads(run(f"fit long.csv --band bands {flags} --out out --json"))
    assert (found["bands"], found["coupling"]) == (["g", "r"], "shared")
    expected = shared[1].summary().loc[f"lag[{ODD}]"]
    assert abs(found["parameters"]["lag[r]"]["mean"] - expected["mean"]) < 0.2 * expected["sd"]
    ahead = json.loads(run("forecast out --band r --steps 1 --json"))
    assert ahead["mean"] == pytest.approx(shared[1].forecast(1, band=ODD).mean, abs=0.02)
    for label, rows in table.groupby("bands"):
        rows.to_csv(f"{label}.csv", index=False)
    assert "4 chains of 50 draws" in run(f"fit g.csv r.csv {flags} --draws 50 --reference r")

    pd.concat([table.assign(id="whole"), table[:9].assign(id="short")]).to_csv(
        "all.csv", index=False
    )
    run(f"many all.csv --id id --band bands {flags} --ess 200 --out survey")
    whole, short = (row for _, row in pd.read_csv("survey/summary.csv").iterrows())
    assert abs(whole["lag[r]_mean"] - expected["mean"]) < 0.4 * expected["sd"]
    assert "Band 'g'" in short["error"]


@pytest.mark.slow
def test_a_single_band_has_the_posterior_of_one_series():
    data = observed(jc.SharedCARMA([0.05], gain=[1.0]), 100, 4)
    band, series = fit(data), fit(data | {"bands": None}, ess=2000)
    assert band.bands == [0] and series.bands == []
    for name in ("alpha", "sigma2", "mean"):
        both = (post.draws[name].ravel() for post in (band, series))
        assert scipy.stats.ks_2samp(*both).statistic < 0.06


@pytest.mark.slow
def test_correlations_that_only_the_prior_holds_down_are_reported():
    near_one = jc.CorrelatedCARMA([[0.02]] * 6, correlation=0.99 + 0.01 * np.eye(6))
    post = fit(observed(near_one, 120, 5), coupling="correlated", ess=200)
    assert "prior_on_correlations" in codes(post)


@pytest.mark.slow
def test_a_band_has_only_the_seasons_that_its_sampling_resolves():
    y = jc.simulate(dataclasses.replace(SHARED, lag=0.0, noise=0.01), 200)
    hours = pd.date_range("2024", periods=200, freq="3h")
    well = pd.Series(y[:, 0] + 2 * np.cos(np.arange(200) * np.pi / 4), hours)
    data = {"y": {"river": pd.Series(y[:, 1], hours)[::8], "well": well}, "yerr": 0.1}
    post = fit(data, seasons={"1D": 1}, ess=400)
    assert_recovers(post, "coefficients", [[0, 0], [2, 0]])
    assert post.seasons()["band"].tolist() == ["well"] and "cos_1D_1[river]" not in repr(post)
    assert post.predict(hours[:8], band="well").mean == pytest.approx(well[:8], abs=0.35)


@pytest.mark.slow
def test_a_lag_that_only_the_whole_of_a_long_series_shows_is_found():
    truth = jc.SharedCARMA([0.5], gain=[1, 0.06], lag=[0, -17], noise=[0.01, 1])
    y = jc.simulate(truth, 10_000)
    data = {"y": {"a": y[:, 0], "b": y[:, 1]}, "yerr": {"a": 0.1, "b": 1.0}}
    post = fit(data, lags=(-30, 30), method="kalman", draws=64, warmup=32)
    assert post.mode.lag[1] == pytest.approx(-17, abs=1.5)


def test_a_scan_with_steps_longer_than_the_time_scale_is_reported():
    rows = np.arange(160)
    data = {"times": np.where(rows < 156, 0.002 * rows, 700 + rows), "bands": rows % 2}
    data |= {"y": jc.simulate(jc.SharedCARMA([200.0], gain=[1, 1]), **data), "yerr": 0.005}
    assert "coarse_lag_scan" in codes(fit(data, lags=(-400, 400), draws=16, warmup=16))


APART = {"times": np.arange(160.0) + 5000 * (np.arange(160) % 2)}
TIED = {"times": np.arange(160) // 2, "yerr": None}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (APART, "never overlap"),
        (APART | {"lags": (-100, 100)}, "never overlap at any of the lags"),
        (TIED, "exactly proportional.*noise=True"),
        ({"reference": "u"}, "reference is 'u', but the bands are '0', '1'"),
        ({"coupling": "loose"}, "coupling must be one of"),
        ({"method": "exact"}, "Bands need the Kalman filter"),
        ({"calibrate": True}, "calibrate is for one series"),
        ({"prior": "paper"}, "one series"),
        ({"prior": {"lag": distributions.Normal()}}, "names 'lag'"),
        ({"lags": (-5, 5), "sampler": "nuts"}, "peaks in a lag"),
        ({"lags": (-1e5, 1e5)}, "span only"),
        ({"lags": ("-5D", "5D")}, "no known unit"),
        ({"bands": None, "lags": (-5, 5)}, "lags is for several bands"),
        ({"bands": np.arange(160) % 16, "order": (3, 0), "coupling": "correlated"}, "48 in all"),
        ({"bands": np.arange(160) % 16, "order": (2, 1), "coupling": "correlated"}, "too short"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(settings, words):
    with pytest.raises(jc.InputError, match=words):
        fit(observed(SHARED, 160, 0), **settings)


@pytest.mark.slow
def test_subsampling_bands_at_two_rates_gives_the_filters_posterior():
    truth = jc.SharedCARMA([0.3], gain=[1, 2], mean=[1, 2], lag=[0, 3.4], noise=[0.25, 0.25])
    y = jc.simulate(truth, 6000)
    data = {"y": {"fast": y[:, 0], "slow": y[::5, 1]}, "delta": {"fast": 1, "slow": 5}, "yerr": 0.5}
    few, full = (fit(data, lags=(-20, 20), method=m) for m in ("kalman-subsample", "auto"))
    assert (few.method, full.method) == ("kalman-subsample", "kalman") and not few.findings
    a, b = few.summary(), full.summary()
    assert ((a["mean"] - b["mean"]).abs() < 0.15 * b["sd"]).all()
    assert ((a["sd"] / b["sd"] - 1).abs() < 0.1).all()
    assert_recovers(few, "lag", truth.lag)


@pytest.mark.slow
def test_a_missing_lag_is_seen_in_the_residuals():
    post = fit(observed(SHARED, 160, 0))
    assert codes(post)[0] == "coupling_misfit" and "lags=" in post.warnings[0]


@pytest.mark.slow
def test_the_quasars_maxima_are_those_of_other_packages(real_data):
    """EzTaoX 0.2.0 reaches 287.42 with a shared process, and mcarma 0.2.0 294.93."""
    columns = {name: list(range(k, 16, 3)) for k, name in enumerate(["time", "column", "yerr"], 1)}
    bands = jc.read_series(real_data("s82_quasar_1000679.dat"), **columns)
    table = jc.select_order(bands, max_p=1, coupling="auto", progress=False)
    assert bands.n == 307 and table["loglik"].round(2).tolist() == [287.42, 294.93]


@pytest.mark.slow
def test_ngc_5548s_first_season_has_the_published_lag(real_data):
    """Peterson et al. (1991) give about 20 days, and EzTaoX 0.2.0's maximum is at 21.64."""
    paths = [real_data(f"ngc5548_{name}.txt") for name in ("c5100", "hbeta")]
    bands = jc.read_series(paths, time=1, column=2, yerr=3, where="1<47810")
    row = fit({"y": bands}, lags=(-100, 100)).summary().loc["lag[ngc5548_hbeta]"]
    assert row["mode"] == pytest.approx(21.64, abs=0.1) and 19 < row["2.5%"] < row["97.5%"] < 24
