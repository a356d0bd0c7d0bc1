"""What a posterior reports, predicts and stores."""

import dataclasses
import io
from pathlib import Path

import arviz
import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from matplotlib import pyplot

import jaxcarma as jc
from jaxcarma.data import as_series
from jaxcarma.report import diagnostics, files, spectrum
from jaxcarma.report.result import observations_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxcarma.JaxcarmaWarning")

VERSION_1 = Path(__file__).parent / "fixtures" / "posterior-v1.nc"
NAME = "=<b>$\\bad{x$ & é"
MODELS = [
    jc.CARMA([1.0, 2.0], [0.5], 1.5, noise=0.05, mean=3.0),
    jc.CARMA([1.3, 1.7], [0.4], 1.2, noise=0.02, mean=3.2),
]


@pytest.fixture(scope="module")
def post():
    y = jc.simulate(jc.CARMA([0.2], mean=5.0), 600)
    y[100:110] = np.nan
    series = pd.Series(y, pd.date_range("2020-01-01", periods=600, freq="h"), name=NAME)
    return jc.fit(series, order=(1, 0), draws=1000, warmup=500, calibrate=True, progress=False)


def made_of(post, models, series):
    """A posterior that holds just these models."""
    names = ("alpha", "beta", "sigma2", "noise", "mean")
    draws = {name: np.array([[getattr(model, name) for model in models]]) for name in names}
    return dataclasses.replace(post, draws=draws, mode=models[0], series=series)


def conditioned(model, series, times):
    offsets, y, yerr = series.observed()
    own = series.start + offsets
    cross = oracles.autocovariance(model, times[:, None] - own)
    weights = np.linalg.solve(oracles.covariance(model, own, yerr), cross.T).T
    prior = oracles.autocovariance(model, times[:, None] - times)
    return model.mean + weights @ (y - model.mean), prior - weights @ cross.T


def short_series(kind):
    rng, y = np.random.default_rng(0), jc.simulate(MODELS[0], 60, 0.3)
    if kind == "repeated":
        times = np.sort(rng.choice(np.arange(50) * 0.33, 60))
        return as_series(y, times=times, yerr=rng.uniform(0, 0.2, 60))
    if kind == "uneven":
        return as_series(
            y, times=1000 + np.cumsum(rng.exponential(0.3, 60)), yerr=rng.uniform(0, 0.2, 60)
        )
    y[[10, 11, 12, 40]] = np.nan
    return as_series(y, 0.3)


@pytest.mark.parametrize("kind", ["holes", "uneven", "repeated"])
def test_predictions_match_dense_conditioning(post, kind):
    series = short_series(kind)
    mixed, last = made_of(post, MODELS, series), series.start + series.observed()[0][-1]
    anywhere = series.start + np.array([5.0, -3.0, 0.0, 3.3, 3.3, 7.77, 1e4])
    ahead = mixed.forecast(5)
    np.testing.assert_allclose(ahead.times, last + series.delta * np.arange(1, 6))
    for found, noise in [(ahead, 0.035), (mixed.predict(anywhere), 0), (mixed.predict(), 0)]:
        means, covariances = zip(
            *(conditioned(m, series, found.times) for m in MODELS), strict=True
        )
        variance = np.mean([np.diag(c) for c in covariances], axis=0) + np.var(means, axis=0)
        np.testing.assert_allclose(found.mean, np.mean(means, axis=0), rtol=1e-8)
        np.testing.assert_allclose(found.sd, np.sqrt(variance + noise), rtol=1e-8)


def test_sample_paths_have_the_conditional_law(post):
    series, times, count = short_series("uneven"), 1000 + np.array([3.0, 3.2, 18.0, 25.0]), 2000
    paths = made_of(post, MODELS[:1], series).sample_paths(times, count)
    mean, covariance = conditioned(MODELS[0], series, times)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (paths - mean).T)
    assert abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert abs(np.cov(white) - np.eye(4)).max() < 4 * np.sqrt(2 / count)


@pytest.mark.parametrize(
    "model", [jc.CARMA([1.0], sigma2=4.0), jc.CARMA([1.0, 2.0], [0.5])], ids=repr
)
def test_the_driver_is_recovered(post, model):
    y, true = jc.simulate(model, 20_001, 0.05, jc.drivers.Gamma(), return_increments=True)
    found = made_of(post, [model], as_series(y, 0.05)).driver()
    assert np.corrcoef(found.values, true)[0, 1] > 0.99
    assert found.values.std() == pytest.approx(true.std(), rel=0.01)
    assert found.summary()["skewness"] == pytest.approx(scipy.stats.skew(true), rel=0.02)
    assert "skewness" in found.plot().axes[1].get_title()
    pyplot.close("all")


def test_forecasts_carry_dates(post):
    table = post.forecast(3).to_frame()
    assert list(table["date"]) == list(pd.date_range("2020-01-26", periods=3, freq="h"))
    np.testing.assert_allclose(post.predict(table["date"], noise=True).mean, table["mean"])
    for steps in (0, 2.5, 10**9):
        with pytest.raises(jc.InputError, match="steps"):
            post.forecast(steps)


def test_diagnostics_match_arviz():
    draws = scipy.signal.lfilter(
        [1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 4000))
    )
    ess, rhat = diagnostics.ess_and_rhat(draws)
    assert ess == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    assert rhat == pytest.approx(float(arviz.rhat(draws)), abs=1e-6)
    apart = diagnostics.summarise({"x": draws + np.arange(4)[:, None]}, {"x": 0.0})
    assert diagnostics.convergence(apart)[0].code == "high_rhat"
    assert diagnostics.ess_and_rhat(np.ones((4, 100))) == (1, np.inf)


def test_time_scales_come_from_the_roots(post):
    model = jc.CARMA(np.poly([-0.1 + 2j, -0.1 - 2j, -0.5]).real[1:])
    table = made_of(post, [model], post.series).time_scales()
    np.testing.assert_allclose(table[["time_scale", "period"]], [[10, np.pi], [2, np.inf]])


def test_the_summary_gives_the_sd_and_durations_with_their_unit(post):
    model = jc.CARMA(np.poly([-0.01 + np.pi / 12 * 1j, -0.01 - np.pi / 12 * 1j, -2]).real[1:])
    model = jc.CARMA(model.alpha, sigma2=9 / oracles.autocovariance(model, np.zeros(1))[0])
    shown = made_of(post, [model] * 4, post.series)
    for words in ("Process sd (95%): 3 (3 to 3)", "4.17 days", "1 day", "30 minutes"):
        assert words in str(shown) and words in shown._repr_html_()


def test_the_figure_shows_the_series_and_the_spectrum_below_its_break(post):
    slow = made_of(
        post, [jc.CARMA([1e-4], sigma2=1.0, mean=5.0)] * 2, as_series(post.series.values)
    )
    series, spectrum = slow.plot().axes[:2]
    np.testing.assert_array_equal(series.lines[0].get_ydata(), slow.series.observed()[1])
    np.testing.assert_allclose(series.lines[-1].get_ydata(), slow.predict().mean)
    assert spectrum.lines[-1].get_xdata().min() <= 1.001e-5
    pyplot.close("all")


def test_a_forecast_keeps_its_zone_and_says_where_it_starts(post):
    days = pd.date_range("2024-01-01", periods=92, tz="Europe/Berlin")
    values = np.append(post.series.values[:88], [np.nan] * 4)
    zoned = made_of(post, [post.mode], as_series(pd.Series(values, days)))
    with pytest.warns(jc.JaxcarmaWarning, match="starts at 2024-03-29"):
        ahead = zoned.forecast(4)
    assert list(ahead.to_frame()["date"]) == list(days[88:])
    assert [(f.code, f.values["missing"]) for f in ahead.findings] == [("forecast_start", 4)]
    assert post.forecast(1).findings == ()


def test_names_stay_text(post):
    assert "&lt;b&gt;" in post._repr_html_() and "<b>$" not in post._repr_html_()
    assert NAME in str(post) and NAME in post.plot().subfigs[0].get_suptitle()
    post.forecast(3).plot()
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO())
    pyplot.close("all")
    assert files.csv_text(pd.DataFrame({"id": ["=1+1"], "x": [-1.5]})) == "id,x\n'=1+1,-1.5\n"


def test_a_saved_posterior_comes_back_whole(post, tmp_path):
    read = {
        "labels": {NAME: np.array(["g", "", NAME] * 200, dtype=object)},
        "closures": ((5.0, 17.0),),
        "findings": (jc.Finding("missing_code", "words", {"value": 99.0}),),
    }
    post = dataclasses.replace(post, series=dataclasses.replace(post.series, **read))
    post.save(tmp_path / "a.nc")
    back = jc.load(tmp_path / "a.nc")
    for field in dataclasses.fields(post):
        mine, theirs = getattr(post, field.name), getattr(back, field.name)
        unpack = vars if field.name in ("series", "mode") else lambda x: x
        np.testing.assert_equal(unpack(theirs), unpack(mine))
    assert str(back) == str(post) and back.settings["seed"] == 0
    np.testing.assert_array_equal(back.forecast(2).sd, post.forecast(2).sd)


def test_arviz_opens_it(post, tmp_path):
    post.save(tmp_path / "a.nc")
    for opened in (post.to_arviz(), arviz.from_netcdf(tmp_path / "a.nc")):
        np.testing.assert_array_equal(opened.posterior["alpha"], post.draws["alpha"])
        table = arviz.summary(opened, round_to="none")
        assert table.loc["sigma2", "mean"] == pytest.approx(post.draws["sigma2"].mean())


def test_files_that_cannot_be_loaded_are_named(tmp_path):
    (tmp_path / "text.nc").write_text("no")
    (tmp_path / "cut.nc").write_bytes(VERSION_1.read_bytes()[:3000])
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    causes = {"none": "no file", "text": "not a posterior", "cut": "damaged", "new": "version 99"}
    for name, cause in causes.items():
        with pytest.raises(jc.InputError, match=cause):
            jc.load(tmp_path / f"{name}.nc")


def test_format_version_2_opens():
    path = VERSION_1.with_name("posterior-v2.nc")
    old = jc.load(path)
    with xr.open_datatree(path, engine="h5netcdf") as raw:
        assert raw.attrs["format_version"] == 2
        np.testing.assert_array_equal(old.draws["alpha"], raw["posterior"]["alpha"])
    assert [finding.code for finding in old.findings][:1] == ["pooled_groups"]
    assert old.findings[0].values["column"] == "fid" and set(old.series.labels["fid"]) == {"1", "2"}
    assert old.findings[0] in old.series.findings and len(old.forecast(2).sd) == 2


def test_format_version_1_opens():
    old = jc.load(VERSION_1)
    with xr.open_datatree(VERSION_1, engine="h5netcdf") as raw:
        assert raw.attrs["format_version"] == 1
        for name in ("alpha", "beta", "sigma2", "noise", "mean"):
            np.testing.assert_array_equal(old.draws[name], raw["posterior"][name])
            np.testing.assert_array_equal(
                old.uncalibrated_draws[name], raw["uncalibrated_posterior"][name]
            )
        np.testing.assert_array_equal(old.series.times, raw["observed_data"]["times"])
        np.testing.assert_array_equal(old.series.yerr, raw["observed_data"]["yerr"])
    assert (old.order, old.method, old.settings["seed"], old.series.n) == ((2, 1), "kalman", 7, 60)
    assert old.calibrated and old.complete and "ESS" in " ".join(old.warnings)
    assert "low_ess" in [finding.code for finding in old.findings]
    assert len(old.summary()) == 6 and len(old.plot().axes) == 17
    assert jax.tree.leaves(old.models(5))[0].shape == (5, 2)
    pyplot.close("all")


def test_a_prediction_carries_the_fits_findings_after_its_own(post):
    doubted = dataclasses.replace(post, findings=[doubt := jc.Finding("cycle", "A cycle.")])
    assert doubted.forecast(2).findings == doubted.predict([post.series.end]).findings == (doubt,)
    with pytest.warns(jc.JaxcarmaWarning, match="one epoch and unit"):
        far = doubted.predict([2_400_000.5 + post.series.end])
    assert [one.code for one in far.findings] == ["far_from_series", "cycle"]
    assert "warnings: cycle" in doubted.plot().subfigs[-1].get_supxlabel()
    pyplot.close("all")


def test_a_chance_too_small_for_the_paths_gives_a_warning(post):
    ahead = post.forecast(2)
    with pytest.warns(jc.JaxcarmaWarning, match="Only 0 of 4,000 .* below about 0.0008"):
        assert ahead.crossing_probability(ahead.mean[0] + 20 * ahead.sd[1])[-1] == 0


def test_at_uneven_times_the_figure_has_the_process_own_resonance(post):
    times, model = np.cumsum(np.random.default_rng(0).uniform(1, 3, 60)), jc.CARMA([0.1, 100.0])
    series = as_series(jc.simulate(model, times=times), times=times)
    mixed = made_of(post, [model], series)
    view = spectrum.view(observations_of(series), model, mixed.models(1), mixed.residuals())
    np.testing.assert_allclose(view.band[1], oracles.spectrum(model, view.omega), rtol=1e-9)
    assert view.omega[view.band[1].argmax()] == pytest.approx(10, rel=1e-3)


def test_a_folder_of_results_opens(post, tmp_path):
    post.save(tmp_path / "posterior.nc")
    assert jc.load(tmp_path).order == post.order
