"""Every way to give several bands yields the same values on one clock."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcarma as jc
from jaxcarma.data import ReadOptions, as_series_or_bands, lags, read_many

CASES = Path(__file__).parents[1] / "cases"
rng = np.random.default_rng(0)
LONG = pd.DataFrame(
    {
        "mjd": 59_000 + np.sort(rng.uniform(0, 300, 60)).round(4),
        "mag": rng.normal(18, 0.2, 60).round(4),
        "magerr": rng.uniform(0.02, 0.05, 60).round(4),
        "filter": list("rgi") * 20,
    }
)
EACH = {label: LONG[LONG["filter"] == label] for label in "rgi"}


def of_long(table=LONG, **more):
    given = {"times": table["mjd"], "yerr": table["magerr"], "bands": table["filter"]}
    return as_series_or_bands(table["mag"], **given | more)


def assert_is_the_table(bands, labels="rgi"):
    assert list(bands) == list(labels)
    expected = pd.concat(EACH.values())[["mjd", "mag", "magerr"]].to_numpy().T
    np.testing.assert_allclose(bands.pooled()[:3], expected, rtol=1e-14)


def test_labels_dicts_and_dataframes():
    assert_is_the_table(of_long())
    assert_is_the_table(of_long(bands=LONG["filter"].to_numpy().astype("S")))
    assert_is_the_table(of_long(bands=LONG["filter"].iloc[::-1]))
    assert_is_the_table(of_long(bands=[3, 1, 2] * 20), [3, 1, 2])
    y, times, yerr = ({k: x[name] for k, x in EACH.items()} for name in ("mag", "mjd", "magerr"))
    assert_is_the_table(as_series_or_bands(y, times=times, yerr=yerr))
    wide = LONG.pivot(index="mjd", columns="filter")
    assert_is_the_table(as_series_or_bands(wide["mag"][list("rgi")], yerr=wide["magerr"]))


def test_a_long_table_files_and_columns_side_by_side(tmp_path):
    LONG.to_csv(long := tmp_path / "long.csv", index=False)
    bands = jc.read_series(long, band="filter", yerr="magerr")
    assert_is_the_table(bands)
    assert not bands.warnings and bands["g"].n == 20
    assert list(jc.read_series(long, band="filter", where="filter!=g")) == ["r", "i"]
    for label, table in EACH.items():
        table.drop(columns="filter").to_csv(tmp_path / f"{label}.csv", index=False)
    assert_is_the_table(jc.read_series([tmp_path / f"{k}.csv" for k in "rgi"], yerr="magerr"))
    np.savetxt(wide := tmp_path / "wide.dat", np.hstack([x.iloc[:, :3] for x in EACH.values()]))
    bands = jc.read_series(wide, time=[1, 4, 7], column=[2, 5, 8], yerr=[3, 6, 9])
    assert_is_the_table(bands, ["column 2", "column 5", "column 8"])
    with pytest.raises(jc.InputError, match="--yerr is given 2 times"):
        jc.read_series(wide, time=1, column=[2, 5, 8], yerr=[3, 6])


def test_files_of_long_tables_keep_their_bands_apart(tmp_path):
    LONG.to_csv(tmp_path / "ztf.csv", index=False)
    LONG.replace({"filter": {"r": "V", "i": "B"}}).to_csv(tmp_path / "asas.csv", index=False)
    bands = jc.read_series([tmp_path / "ztf.csv", tmp_path / "asas.csv"], band="filter")
    assert list(bands) == ["r", "ztf:g", "i", "V", "asas:g", "B"]


def test_a_survey_has_bands_within_each_object(tmp_path):
    table = pd.concat([LONG.assign(id="a"), LONG[1:27].assign(id="b"), LONG[:20].assign(id="c")])
    table.to_csv(path := tmp_path / "survey.csv", index=False)
    found = dict(read_many(path, "id", ReadOptions(band="filter", yerr="magerr")))
    assert_is_the_table(found["a"])
    assert [(k, one.n) for k, one in found["b"].items()] == [("r", 8), ("g", 9), ("i", 9)]
    assert "Band 'r'" in str(found["c"]) and "too short" in str(found["c"])


@pytest.mark.parametrize("name", ["two_bands", "two_bands_fid", "two_bands_filtercode"])
def test_the_warning_about_pooled_bands_gives_the_flag_that_reads_them(name):
    [pooled] = [
        x for x in jc.read_series(CASES / f"{name}.csv").findings if x.code == "pooled_groups"
    ]
    assert f"--band {pooled.values['column']}" in pooled.message
    bands = jc.read_series(CASES / f"{name}.csv", band=pooled.values["column"])
    assert len(bands) == 2 and "pooled_groups" not in [x.code for x in bands.findings]


@pytest.mark.parametrize("coarse", ["D", "MS"])
def test_dates_at_different_rates_and_zones_share_one_clock(coarse):
    hours = pd.date_range("2020-01-03 05:00", periods=9000, freq="3h", tz="Europe/Berlin")
    slow = pd.date_range("2019-12-01", periods=30, freq=coarse, tz="UTC")
    y = {
        k: pd.Series(rng.normal(size=len(x)), x) for k, x in {"well": hours, "river": slow}.items()
    }
    bands = as_series_or_bands(y)
    river = bands["river"]
    assert bands.unit == river.unit == "3 hours"
    np.testing.assert_allclose(river.model_times(), (slow - hours[0]) / pd.Timedelta("3h"))
    assert (river.dates(river.model_times()) == slow).all()
    assert lags.in_time_units(lags.parse("-1D, 0D"), river) == (-8, 0)
    assert lags.in_time_units(lags.parse((pd.Timedelta("-6h"), 3)), river) == (-2, 3)


def test_durations_keep_their_differences():
    index = pd.to_timedelta(5 + np.arange(60), unit="h")
    y = {
        "a": pd.Series(rng.normal(size=60), index),
        "b": pd.Series(rng.normal(size=20), index[20::2]),
    }
    bands = as_series_or_bands(y)
    np.testing.assert_allclose(bands["b"].model_times(), 20 + 2 * np.arange(20))
    for one in (*bands.each, as_series_or_bands(y["a"])):
        np.testing.assert_allclose(one.locate(index[[0, 20]]), [0, 20])


@pytest.mark.parametrize(("first", "second", "count"), [("B", "W", 40), ("D", "h", 8000)])
def test_a_clock_that_skips_another_bands_times_is_not_used(first, second, count):
    dates = [
        pd.date_range("2020-01", periods=n, freq=f, tz="Europe/Berlin")
        for f, n in [(first, 330), (second, count)]
    ]
    bands = as_series_or_bands(
        {k: pd.Series(rng.normal(size=len(x)), x) for k, x in enumerate(dates)}
    )
    for one, own in zip(bands.each, dates, strict=True):
        found = one.dates(one.start + one.observed()[0])
        assert abs(found - own).max() < pd.Timedelta("1s")


def test_exposures_in_clusters_overlap_as_their_visits_do():
    times = (3.0 * np.arange(40)[:, None] + 0.002 * np.arange(3)).ravel()
    bands = as_series_or_bands({k: rng.normal(size=120) for k in "ab"}, times=times)
    assert lags.overlap(*bands.each, np.array([1.5]))[0] == 120


def test_numbered_rows_and_intervals_line_up():
    fast = pd.Series(rng.normal(size=200))
    for y, delta in [
        ({"a": fast, "b": fast[::10]}, 0.5),
        ({"a": fast.to_numpy(), "b": fast.to_numpy()[::10]}, {"a": 0.5, "b": 5.0}),
        (pd.DataFrame({"a": fast, "b": fast[::10]}), 0.5),
    ]:
        pooled = as_series_or_bands(y, delta).pooled()
        np.testing.assert_allclose(pooled.times[pooled.band == 1], 5.0 * np.arange(20))


def test_each_band_has_its_rows_of_the_regressors():
    bands = of_long(regressors=LONG[["magerr"]])
    np.testing.assert_array_equal(bands["g"].regressors.values[:, 0], EACH["g"]["magerr"])


def test_overlap_counts_the_values_that_have_a_neighbour_in_the_other_band():
    season = np.arange(50.0)
    bands = as_series_or_bands(
        {"a": rng.normal(size=50), "b": season[:20]}, times={"a": season, "b": season[:20]}
    )
    assert lags.overlap(*bands.each, np.array([0.0, 10.5, 30.0, -60.0])).tolist() == [20, 11, 0, 0]


DAYS = pd.date_range("2020", periods=20)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: of_long(LONG[:22]), "Band 'g': The series is too short.*Leave that band out"),
        (lambda: of_long(bands=np.arange(60) % 17), "17 bands, and the limit is 16"),
        (lambda: of_long(bands=["g"] * 59), "one label for each of the 60"),
        (lambda: of_long(bands="filter"), "one label for each"),
        (lambda: of_long(bands=["g"] * 59 + [None]), "no label at position 59"),
        (lambda: of_long(bands=["g"] * 59 + [np.nan]), "no label at position 59"),
        (lambda: of_long(bands=[["g"]] * 59 + [[]]), "one label for each"),
        (lambda: of_long(yerr=np.append(np.ones(59), -1)), "Band 'i'.*position 59"),
        (lambda: as_series_or_bands(LONG[["mjd", "mag"]]), "'mjd' looks like times"),
        (lambda: as_series_or_bands(LONG[["mag", "magerr"]]), "'magerr' looks like errors"),
        (lambda: as_series_or_bands({"a": LONG.mag, "b": LONG.set_index("mjd").mag}), "Only some"),
        (
            lambda: as_series_or_bands(
                {k: LONG.mag[:20].set_axis(DAYS.tz_localize(k)) for k in (None, "UTC")}
            ),
            "time zone",
        ),
        (lambda: of_long(times=None), "needs a time"),
        (lambda: as_series_or_bands(LONG[["mag", "magerr"]], bands=LONG["filter"]), "one array"),
        (lambda: as_series_or_bands({}), "no bands"),
        (lambda: as_series_or_bands({1: LONG.mag, "1": LONG.mag}), "Two bands are named '1'"),
        (lambda: as_series_or_bands({"a": LONG.mag, "b": LONG.mag[:30]}), "cannot be lined up"),
        (lambda: as_series_or_bands({"a": LONG.mag}, yerr={"b": 1}), "no entry for band 'a'"),
        (
            lambda: as_series_or_bands(
                {"a": LONG.set_index("mjd").mag, "b": LONG.mag[:20].set_axis(DAYS)}
            ),
            "dates and others numbers",
        ),
        *(
            (lambda x=x: lags.parse(x), "lags must be")
            for x in (5, (3, 1), "1,2,3", "a,b", ",", (0, np.inf))
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jc.InputError, match=words):
        call()
