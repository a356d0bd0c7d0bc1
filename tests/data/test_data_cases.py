"""Each simulated file in tests/cases, and each real one that is present, reads as it should."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.data import ReadOptions, read_series

MAGNITUDES = {"column": "mag", "yerr": "magerr"}
PRICES = {"transform": "log-squared-returns"}


def codes(series):
    return [finding.code for finding in series.findings]


def assert_holds(series, rows):
    assert_allclose(series.start + series.times, rows.mjd, rtol=0, atol=1e-9)
    assert_allclose(series.values, rows.mag.astype(float), rtol=1e-14)
    assert_allclose(series.yerr, rows.magerr, rtol=1e-14)


@pytest.mark.parametrize("name, code", [("code_99.csv", 99), ("code_minus_9.99.csv", -9.99)])
def test_codes_are_holes(read_case, case_table, name, code):
    series, column = read_case(name), case_table(name).iloc[:, 1]
    assert_array_equal(series.values, column.mask(column == code))
    assert [(f.code, f.values) for f in series.findings] == [
        ("missing_code", {"value": code, "rows": 4})
    ]


@pytest.mark.parametrize("name", ["buoy_99.txt", "buoy_mm.txt"])
def test_buoy(read_case, case_table, name):
    table = case_table(name, sep=r"\s+", skiprows=[1], na_values=["MM", "99.00"])
    for column in ("6", "WVHT"):
        waves = read_case(name, column=column)
        assert_array_equal(waves.observed()[1], table.WVHT.dropna())
        assert (waves.name, codes(waves), waves.trailing_missing) == ("WVHT", ["missing_code"], 4)
    water = read_case(name, column="8")
    assert (water.name, water.unit, water.origin) == ("WTMP", "10 minutes", "2021-05-01T00:00:00")
    assert_array_equal(water.values, table.WTMP)
    assert water.complete and not water.findings


@pytest.mark.parametrize(
    "name, options, column",
    [
        ("two_bands.csv", {"yerr": "magerr"}, "filter"),
        ("two_bands_filtercode.csv", {"yerr": "magerr"}, "filtercode"),
        ("two_bands_fid.csv", {}, "fid"),
        ("two_bands_no_header.dat", {"column": "2", "yerr": "3"}, "column 4"),
    ],
)
def test_bands_are_named_with_an_option_that_works(read_case, case_table, name, options, column):
    finding = read_case(name, **options).findings[-1]
    assert (finding.code, finding.values["column"]) == ("pooled_groups", column)
    one = read_case(name, **options, where=finding.values["option"][8:].strip("'"))
    assert_array_equal(one.values, case_table("two_bands.csv").query("filter == 'g'").mag)
    assert "pooled_groups" not in codes(one)


def test_flags(read_case, case_table):
    (finding,) = read_case("flagged.csv", **MAGNITUDES).findings
    assert (finding.code, finding.values["option"]) == ("flagged_rows", "--where catflags=0")
    series = read_case("flagged.csv", **MAGNITUDES, where="catflags=0")
    assert_holds(series, case_table("flagged.csv").query("catflags == 0"))
    assert not series.findings


def test_unused_errors(read_case):
    (finding,) = read_case("errors_unused.csv").findings
    assert (finding.code, finding.values["option"]) == ("errors_unused", "--yerr magerr")


def test_rows_masked_by_their_error(read_case, case_table):
    series = read_case("masked_by_error.csv", **MAGNITUDES)
    assert_holds(series, case_table("masked_by_error.csv").query("magerr < 1"))
    assert not series.findings


def test_same_time(read_case, case_table):
    assert_holds(read_case("same_time.csv", **MAGNITUDES), case_table("same_time.csv"))
    merged = read_case("same_time.csv", **MAGNITUDES, duplicates="mean")
    expected = ((625 * 19.1024 + 20.1024) / 626, 626**-0.5)
    assert (merged.values[-1], merged.yerr[-1]) == pytest.approx(expected)


def test_limits(read_case, case_table):
    series, table = read_case("upper_limits.csv", **MAGNITUDES), case_table("upper_limits.csv")
    assert_holds(series, table[~table.mag.str.startswith(">")])
    assert [(f.code, f.values["rows"]) for f in series.findings] == [("limits_left_out", 3)]


@pytest.mark.parametrize("name", ["table.fits", "table.vot", "ipac.tbl"])
def test_astronomers_tables(read_case, case_table, name):
    pytest.importorskip("astropy")
    series = read_case(name, **MAGNITUDES)
    # The CSV file has the same light curve, rounded to these decimals.
    rows = case_table("errors_unused.csv")
    assert_array_equal((series.start + series.times).round(5), rows.mjd)
    assert_array_equal(series.values.round(4), rows.mag)
    assert_array_equal(series.yerr, rows.magerr)
    assert (series.unit, series.findings, read_case(name).name) == ("1 day", (), "mag")


@pytest.mark.parametrize("options", [{}, {"weekends": "skip"}])
def test_sessions_leave_white_noise(read_case, options):
    series = read_case("sessions_constant_vol.csv", **PRICES, **options)
    assert (series.n, len(series.closures), series.findings) == (60 * 101, 59, ())
    assert abs(np.corrcoef(series.values[1:], series.values[:-1])[0, 1]) < 3 / series.n**0.5
    assert any("59 closures" in note for note in series.notes)


def test_ticks(read_case):
    (finding,) = read_case("tick_constant_vol.csv", **PRICES).findings
    assert (finding.code, finding.values["tick"]) == ("tick_size", 0.01)


def test_intervals_give_their_start(read_case, case_table):
    series = read_case("power_interval.csv")
    assert_array_equal(series.values, case_table("power_interval.csv").Price.dropna())
    assert (series.origin, series.unit) == ("2022-03-26T00:00:00+01:00", "1 hour")
    assert series.complete and not series.findings


@pytest.mark.parametrize("zone, warned", [(None, ["clock_change"]), ("Europe/Berlin", [])])
def test_empty_row_in_the_skipped_hour(read_case, case_table, zone, warned):
    series = read_case("power_blank_spring_hour.csv", timezone=zone)
    assert_array_equal(series.values, case_table("power_blank_spring_hour.csv").price.dropna())
    assert np.count_nonzero(np.diff(series.times) != 1) == 1  # from March to October
    assert (series.timezone, codes(series)) == ("Europe/Berlin", warned)


@pytest.mark.parametrize(
    "name, n, unit",
    [
        ("daily_cycle_5min.csv", 8640, "5 minutes"),
        ("annual_cycle_daily.csv", 5475, "1 day"),
        ("sparse_with_blank_rows.csv", 600, "10 minutes"),
        ("sparse_hourly_only.csv", 600, "1 hour"),
        ("errors_too_large.csv", 128, "1 day"),
    ],
)
def test_faults_that_only_a_fit_shows(read_case, name, n, unit):
    series = read_case(name, **MAGNITUDES if "errors" in name else {})
    assert (series.n, series.unit, series.findings) == (n, unit, ())


@pytest.mark.parametrize(
    "name, options, n, warned",
    [
        ("aemo_vic_2024_5min.csv.gz", {"column": "RRP"}, 105_408, []),
        ("co2_mm_mlo.csv", {"column": "average"}, 785, ["errors_unused"]),
        ("entsoe_day_ahead_2019.csv.gz", {}, 8760, []),
        ("eurusd_1min_201801_histdata.csv.gz", {"column": "5", **PRICES}, 32_094, []),
        ("kepler_zw229_Q7.fits", {}, 4226, []),
        (
            "mrk335_asassn.csv",
            {"column": "mag", "yerr": "mag_err", "where": "Filter=g"},
            2496,
            ["limits_left_out", "missing_code"],
        ),
        ("ndbc_46097_201908.txt.gz", {"column": "WVHT"}, 744, ["missing_code"]),
        ("ngc5548_c5100.txt", {"column": "2", "yerr": "3"}, 1548, []),
        ("ngc5548_hbeta.txt", {"column": "2"}, 1248, ["errors_unused"]),
        ("river_stage_daily.csv.gz", {}, 10_893, []),
        ("s82_quasar_1000679.dat", {"time": "4", "column": "5", "yerr": "6"}, 58, ["missing_code"]),
        ("s82_rrlyrae.txt", {"column": "3", "yerr": "4"}, 640, ["pooled_groups"]),
        ("well_head_3hourly.csv.gz", {}, 34_677, []),
    ],
)
def test_real_files(real_data, name, options, n, warned):
    series = read_series(real_data(name), ReadOptions(**options))
    assert (series.n, codes(series)) == (n, warned)


def test_real_buoy(real_data):
    series = read_series(real_data("ndbc_46097_201908.txt.gz"), ReadOptions(column="WVHT"))
    assert np.nanmean(series.values) == pytest.approx(1.19, abs=0.005)


def test_real_flags(real_data):
    path, options = real_data("mrk335_ztf.csv"), {"time": "mjd", **MAGNITUDES}
    every = read_series(path, ReadOptions(**options))
    good = read_series(path, ReadOptions(**options, where="catflags=0"))
    assert [finding.values["option"] for finding in every.findings] == ["--where catflags=0"]
    assert (every.n - good.n, good.findings) == (40, ())
