import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcarma as jc
from jaxcarma.data import ReadOptions, as_series, continuation, log_squared_returns, seasons
from jaxcarma.data.files import later
from jaxcarma.data.terms import terms_of

RNG = np.random.default_rng(0)
DATES = pd.date_range("2024-03-25", periods=240, freq="h", tz="Europe/Berlin")
Y = pd.Series(RNG.normal(size=240), DATES, name="load")
X = pd.DataFrame(
    {"heat": RNG.normal(size=240), "shut": RNG.random(240) < 0.2, "shift": list("bca") * 80}, DATES
)


def columns(series, degree=0, given=()):
    terms = terms_of(series, degree, dict(seasons.parse(given)))
    return pd.DataFrame(terms.own_columns(series), columns=terms.names)


def test_text_and_booleans_become_indicators():
    found = columns(as_series(Y, regressors=X))
    assert list(found) == ["heat", "shut", "shift=b", "shift=c"]
    np.testing.assert_array_equal(
        found, np.c_[X.heat, X.shut, X["shift"] == "b", X["shift"] == "c"]
    )
    ordered = X.astype({"shift": pd.CategoricalDtype(list("cbaz"))})
    assert as_series(Y, regressors=ordered).regressors.names[2:] == ["shift=b", "shift=a"]


@pytest.mark.parametrize("form", ["pandas", "arrays", "series"])
def test_regressors_follow_their_rows_through_sorting_and_gaps(form):
    rows = RNG.permutation(np.setdiff1d(np.arange(240), [7, 8, 100]))
    y, longer = Y.iloc[rows], pd.concat([X, X.shift(240, freq="h")]).tz_convert("UTC")[::-1]
    series = {
        "pandas": lambda: as_series(y, regressors=longer),
        "arrays": lambda: as_series(
            y.to_numpy(), times=y.index, regressors=X.heat.to_numpy()[rows]
        ),
        "series": lambda: as_series(as_series(y), regressors=longer),
    }[form]()
    np.testing.assert_array_equal(series.regressors.values[rows, 0], X.heat.iloc[rows])


def test_a_file_gives_the_same_regressors_as_its_table(tmp_path):
    X.assign(load=Y).to_csv(path := tmp_path / "load.csv", index_label="time")
    read, given = jc.read_series(path, regressor=list(X)), as_series(Y, regressors=X)
    assert read.name == "load" and read.regressors.sources == given.regressors.sources
    np.testing.assert_allclose(read.regressors.values, given.regressors.values)
    X.assign(load=Y, heat=X.heat.mask(np.arange(240) % 50 == 9, -999)).to_csv(path)
    with pytest.raises(
        jc.InputError, match=r"'heat' is missing .* 5 rows, the first in data row 10"
    ):
        jc.read_series(path, regressor="heat", column="load")


def test_merged_rows_average_their_regressors_and_returns_take_the_later_prices(tmp_path):
    table = pd.DataFrame({"time": np.arange(40) // 2, "y": Y.iloc[:40].array, "x": np.arange(40.0)})
    table.to_csv(path := tmp_path / "twice.csv", index=False)
    series = jc.read_series(path, regressor="x", duplicates="mean")
    np.testing.assert_allclose(series.regressors.values[:, 0], 0.5 + 2 * np.arange(20))
    prices = as_series(np.exp(Y).drop(DATES[5]), regressors=pd.Series(np.arange(240.0), DATES))
    assert log_squared_returns(prices).regressors.values[:7, 0].tolist() == [1, 2, 3, 4, 4, 6, 7]


@pytest.mark.parametrize(
    ("regressors", "cause"),
    [
        (X.assign(heat=X.heat.mask(X.heat > 1)), "'heat' is missing"),
        (X.assign(shift=X["shift"].mask(X.shut)), "'shift' is missing"),
        (X.shift(1, freq="h"), "'heat', 'shut', 'shift' does not line up"),
        (
            X.assign(heat=X.heat.round(1).astype(object).mask(X.shut, "n/a")),
            "'heat' holds the text",
        ),
        (X.assign(shift="a"), "'shift' is constant"),
        (X.assign(when=DATES.tz_localize(None)), "'when' must hold real numbers"),
        (X.to_numpy()[1:, :1], "'x_1' has length 239"),
        (X[["heat", "heat"]], "named 'heat'"),
        ("heat", "give regressor= to read_series"),
    ],
)
def test_a_bad_regressor_is_named(regressors, cause):
    with pytest.raises(jc.InputError, match=cause):
        as_series(Y, regressors=regressors)


@pytest.mark.parametrize(
    "period",
    [
        "1D",
        "24h",
        "1 day",
        24,
        datetime.timedelta(days=1),
        pd.Timedelta("1D"),
        np.timedelta64(1, "D"),
    ],
)
def test_a_day_follows_the_local_clock_however_it_is_written(period):
    found = columns(as_series(Y), given={period: 2})
    angle = 2 * np.pi * DATES.hour.to_numpy() / 24
    waves = [f(k * angle) for k in (1, 2) for f in (np.cos, np.sin)]
    np.testing.assert_allclose(found.T, waves, atol=1e-9)


def test_a_tide_ignores_the_change_of_the_clocks():
    cos, sin = columns(as_series(Y), given="12.42h").to_numpy().T
    np.testing.assert_allclose(
        np.diff(np.unwrap(np.arctan2(sin, cos))), 2 * np.pi / 12.42, rtol=1e-8
    )


def test_shared_harmonics_and_the_nyquist_frequency_give_no_useless_column():
    assert "cos_7D_7" not in (found := columns(as_series(Y), given=["7D:8", "1D:1"]))
    assert found.shape[1] == 16
    months = pd.Series(Y.to_numpy(), pd.date_range("2000-04-01", periods=240, freq="MS"))
    found = columns(as_series(months), 1, {"1Y": 6})
    assert np.linalg.matrix_rank(found) == found.shape[1] == 12
    np.testing.assert_allclose(
        found["cos_1Y_1"], np.cos(np.pi * (months.index.month - 1) / 6), atol=1e-9
    )


@pytest.mark.parametrize(
    ("series", "given", "cause"),
    [
        (Y, {"1D": 13}, "harmonic 13 of the season 1D.*at most 12"),
        (Y, "1h", "season 1h.*Leave it out"),
        (Y, "1Y", "season 1Y cannot be resolved"),
        (Y, "1M", "neither a number nor a duration"),
        (Y, {"1D": 0}, "harmonics of the season 1D must be at least 1"),
        (Y, "1D:x", "whole number"),
        (Y, True, "must give the periods"),
        (Y, -3, "must be positive"),
        (Y.to_numpy(), "1D", "no known unit"),
    ],
)
def test_a_bad_season_is_named(series, given, cause):
    with pytest.raises(jc.InputError, match=cause):
        columns(as_series(series), given=given)


def extended(series, y, times=None, yerr=None, regressors=None):
    rows = continuation.new_rows(series, y, times, yerr, regressors, False)
    return continuation.extended(series, rows)


@pytest.mark.parametrize("first", [0, 150, 200])
def test_an_extended_series_is_the_whole_series(first):
    y = Y.mask(np.isin(np.arange(240), [30, 200, 201, 220]))
    whole = as_series(y, regressors=X)
    for new in (y.iloc[first:], y.iloc[first:].dropna()[::-1], as_series(y.iloc[first:])):
        longer = extended(as_series(y.iloc[:200], regressors=X), new, regressors=X)
        assert longer.times is None
        np.testing.assert_array_equal(longer.values, whole.values)
        seen = ~np.isnan(whole.values)
        np.testing.assert_array_equal(longer.regressors.values[seen], whole.regressors.values[seen])


def test_values_without_times_follow_the_last_row_even_if_it_was_missing():
    y = Y.mask(np.isin(np.arange(240), [198, 199])).reset_index(drop=True)
    for new in (y[200:], y[200:].to_numpy(), y.to_numpy()):
        np.testing.assert_array_equal(extended(as_series(y[:200], 0.1), new).values, y)


def test_a_grown_array_is_recognised_and_a_changed_past_is_refused():
    y = Y.mask(np.arange(240) == 0).to_numpy()
    np.testing.assert_array_equal(extended(as_series(y[:200]), y).values, y[1:])
    with pytest.raises(jc.InputError, match="No new value"):
        extended(as_series(y[:200]), y[:200])
    with pytest.raises(jc.InputError, match="time 50 is not after"):
        extended(as_series(y[:200]), y + (np.arange(240) == 50))
    with pytest.raises(jc.InputError, match="is not after"):
        extended(as_series(Y[:200], yerr=0.1), Y + (np.arange(240) == 199), yerr=0.1)
    with pytest.raises(jc.InputError, match="not on its grid"):
        extended(as_series(y[:200]), 5.0, times=200.3)
    with pytest.raises(jc.InputError, match="transformed prices"):
        extended(log_squared_returns(np.exp(Y[:200])), np.exp(Y[200:]))


def test_row_numbers_count_as_they_did_in_the_fit():
    y = pd.Series(Y.to_numpy(), 1000 + 10 * np.arange(240))
    longer = extended(as_series(y.iloc[:200], 2.0), y.iloc[201:])
    assert (longer.start, longer.end, longer.holes) == (200, 678, 1)


def future(series, given, steps=3):
    times = series.end + series.delta * np.arange(1, steps + 1)
    return continuation.regressors_for(series, times, given)[:, 0].tolist()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(240),
        pd.Index(1900 + np.arange(240)),
        pd.Index(0.25 * np.arange(240)),
        pd.period_range("2000-01", periods=240, freq="M"),
        pd.Index(pd.date_range("2000", periods=240).date),
        pd.date_range("2000", periods=240).strftime("%Y-%m-%d"),
        pd.bdate_range("2000", periods=240),
    ],
)
def test_future_regressors_are_found_by_any_index_of_times(index):
    y, x = pd.Series(Y.to_numpy(), index), pd.Series(np.arange(240.0), index, name="x")
    series = as_series(y.iloc[:200], regressors=x)
    for form in (lambda x: x, lambda x: x.to_frame(), lambda x: {"x": x}):
        assert future(series, form(x)) == future(series, form(x.iloc[200:203])) == [200, 201, 202]
        with pytest.raises(jc.InputError, match="'x' does not line up"):
            future(series, form(x.iloc[210:213]))


def test_regressors_may_have_weekends_or_be_one_row():
    days = pd.Series(np.arange(400.0), pd.date_range("2024", periods=400), name="x")
    y = pd.Series(Y.to_numpy(), pd.bdate_range("2024", periods=240))
    assert future(as_series(y[:9], regressors=days), days) == [11, 14, 15]
    series = as_series(Y[:200], regressors=X)
    for row in (X.iloc[200], dict(X.iloc[200]), X):
        assert future(series, row, 1) == [X.heat.iloc[200]]
    terms = terms_of(as_series(y), 0, dict(seasons.parse({"7D": 1, 5: 2})))
    assert len(terms.names) == 4
    assert seasons.length_of("1Y", as_series(y)) == pytest.approx(261, abs=0.2)


def test_dates_given_as_times_are_matched_with_the_regressors_index():
    series = as_series(Y.reset_index(drop=True), times=DATES, regressors=X[::-1])
    np.testing.assert_array_equal(series.regressors.values[:, 0], X.heat)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ({"year": 1900 + np.arange(240)}, {}),
        ({"elapsed": 0.5 * np.arange(240)}, {"time": "elapsed"}),
        ({"year": 2000 + np.arange(240) // 12, "month": 1 + np.arange(240) % 12}, {}),
        ({"time": DATES}, {}),
    ],
)
def test_later_files_are_read_as_the_fits_was(tmp_path, times, options):
    y = np.where(np.isin(np.arange(240), [5, 50, 90, 204]), -999, Y)
    table = pd.DataFrame(times | {"y": y, "x": np.arange(240.0) % 97})
    for name, rows in {"old": table[:200], "new": table[204:206], "all": table}.items():
        rows.to_csv(tmp_path / name, index=False)
    series = jc.read_series(tmp_path / "old", regressor="x", **options)
    assert series.unknown_clock == ("time" in times)
    assert future(series, later.read_future(tmp_path / "all", series, 3)) == [6, 7, 8]
    rows, _ = later.read_new_rows(tmp_path / "new", ReadOptions(), series, False)
    longer = continuation.extended(series, rows)
    assert len(longer.values) == 206 and longer.n == series.n + 1


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"y": Y[190:] + 1, "regressors": X}, "2024-04-01T23:00:00\\+02:00 is not after"),
        ({"y": Y[:200], "regressors": X}, "No new value"),
        ({"y": Y[200:]}, "regressors 'heat', 'shut', 'shift'"),
        ({"y": Y[200:], "regressors": X[["heat", "shut"]]}, "needs the regressors 'shift'"),
        ({"y": Y[200:], "regressors": X.assign(shift="d")}, "'shift' holds 'd'"),
        ({"y": Y[200:], "regressors": X[:230]}, "lacks 2024-04-03T15"),
        ({"y": Y[200:], "regressors": X, "yerr": 0.1}, "no measurement errors"),
        ({"y": [np.inf], "regressors": X}, "infinite"),
    ],
)
def test_bad_new_rows_are_refused(keywords, cause):
    with pytest.raises(jc.InputError, match=cause):
        extended(as_series(Y[:200], regressors=X), **keywords)


def test_a_future_files_times_are_not_row_numbers_for_a_fit_of_an_array(tmp_path):
    table = pd.DataFrame({"time": 2 * np.arange(240), "x": np.arange(240.0)})
    table.to_csv(path := tmp_path / "future.csv", index=False)
    series = as_series(Y.to_numpy()[:200], 2.0, regressors=table[["x"]][:200])
    assert future(series, later.read_future(path, series, 3)) == [200, 201, 202]
