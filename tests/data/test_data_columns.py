"""Choosing columns, binary formats, and long tables."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.data import ReadOptions, limits, read_many, read_series
from jaxcarma.errors import InputError

K = np.arange(12)
Y = np.array([3.5, 1.25, 4.0, 1.5, 5.0, 9.25, 2.0, 6.5, 5.25, 3.0, 5.5, 8.0])
DATES = pd.date_range("2024-01-01", periods=12, freq="6h")


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize("wanted", ["Sea Level", "sea level", " SEA  LEVEL ", "sea_level", "3"])
def test_name_in_any_case_or_by_number(read, wanted):
    series = read(table(time=K, other=-Y, **{" Sea Level ": Y}), column=wanted)
    assert_array_equal(series.values, Y)
    assert series.name == "Sea Level"


@pytest.mark.parametrize(
    "text, options, message",
    [
        (table(time=K, a=Y, b=-Y), {}, "--column. The candidates are 'a', 'b'"),
        (table(time=K, a=Y), {"column": "c"}, "no column 'c' for --column.*'time', 'a'"),
        (table(time=K, a=Y), {"time": "9"}, "no column '9' for --time"),
        (table(time=K, a=Y), {"column": "a", "yerr": "a"}, "two roles"),
        (table(time=K, a=Y, A=-Y).replace("A", "a"), {"column": "a"}, "--column 2 or 3"),
        (table(time=K, mjd=K * 2, a=Y), {}, "'time', 'mjd'. Choose one with --time"),
        (table(cpi=Y.cumsum(), a=Y), {"column": "a"}, "--time 1 if it does, or --time none"),
        (table(time=K, a=Y, e=Y - 2), {"yerr": "e"}, "--yerr is -0.75 in data row 2"),
        (table(time=K, a=Y, b=Y > 3), {"column": "b"}, "'b' has 'True'"),
    ],
    ids=range(9),
)
def test_doubt_names_the_option(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_finest_time_column_wins(read):
    series = read(table(Date=DATES.date, y=Y, Time=DATES, hour=DATES.hour))
    assert (series.unit, series.name) == ("6 hours", "y")
    assert "The times are from 'Time'." in series.notes


def test_counter_flags_and_errors_are_not_the_values(read):
    text = table(cadenceno=K + 50, time=K / 4, flux=Y, flux_err=Y / 10, quality=K % 2)
    series = read(text)
    assert (series.name, series.delta, series.yerr) == ("flux", 0.25, None)
    assert any("--yerr flux_err" in warning for warning in series.warnings)
    assert_allclose(read(text, yerr="flux_err").yerr, Y / 10)


def test_row_counter_shows_holes_and_takes_delta(read):
    series = read(pd.Series(Y, name="y").drop(4).to_csv(), delta=0.1)
    assert (series.delta, series.holes) == (0.1, 1)


def test_regular_first_column_is_the_time_under_any_name(read):
    assert read(table(depth=K * 2.5, y=Y)).delta == 2.5


def test_capital_t_may_be_a_temperature(read):
    series = read(table(T=Y, p=-Y), column="p")
    assert_array_equal(series.values, -Y)
    assert series.complete


def test_time_none_takes_the_rows_as_they_come(read):
    series = read(table(time=K[::-1] ** 2, y=Y), time="none", delta=2)
    assert_array_equal(series.values, Y)
    assert (series.delta, series.times) == (2, None)


def test_numeric_header_of_pandas_is_reported(read):
    assert "header" in read(pd.DataFrame(Y).to_csv(index=False)).warnings[0]
    assert_array_equal(read(pd.Series(Y).to_csv()).values, Y)


def test_mean_of_repeats_combines_their_errors(read):
    series = read(
        table(time=[*K, 0], y=[*Y, 4.5], e=[3.0] * 12 + [4.0]), yerr="e", duplicates="mean"
    )
    # The weights are 16/25 and 9/25.
    assert (series.values[0], series.yerr[0], series.yerr[1]) == pytest.approx((3.86, 2.4, 3.0))


@pytest.mark.parametrize(
    "array, delta",
    [
        (Y, 1),
        (Y.astype(">f4"), 1),
        (Y[:, None], 1),
        (np.column_stack([K / 2, Y]), 0.5),
        (np.asfortranarray(np.column_stack([K / 2, Y])), 0.5),
        (np.stack([K / 2, Y]), 0.5),
        (np.rec.fromarrays([Y, K / 2], names="flux,time"), 0.5),
    ],
)
def test_npy(tmp_path, array, delta):
    np.save(tmp_path / "y.npy", array)
    series = read_series(tmp_path / "y.npy")
    assert_array_equal(series.values, Y)
    assert series.delta == delta


@pytest.mark.parametrize(
    "array, message",
    [
        (Y.astype(object), "pickled"),
        (Y * 1j, "complex"),
        (np.ones((9, 2, 2)), "shape"),
        (1.0, "shape"),
    ],
)
def test_unusable_npy(tmp_path, array, message):
    np.save(tmp_path / "y.npy", array)
    with pytest.raises(InputError, match=message):
        read_series(tmp_path / "y.npy")


@pytest.mark.parametrize(
    "start", [b"\x93NUMPY\x01\x00\x10\x00{'descr'", b"PAR1\x00", b"PK\x03\x04"]
)
def test_damaged_binary_file(read, start):
    with pytest.raises(InputError, match="cannot be"):
        read(start + b"\x00" * 20)


@pytest.mark.parametrize("indexed", [False, True])
def test_parquet(tmp_path, indexed):
    frame = pd.DataFrame({"when": DATES.tz_localize("Asia/Tokyo"), "y": pd.array(Y, "Float64")})
    frame.loc[3, "y"] = None
    (frame.set_index("when") if indexed else frame).to_parquet(tmp_path / "y.parquet")
    series = read_series(tmp_path / "y.parquet")
    assert_array_equal(series.values, np.where(K == 3, np.nan, Y))
    assert (series.unit, series.origin) == ("6 hours", "2024-01-01T00:00:00+09:00")


@pytest.mark.parametrize("suffix", ["npy", "parquet", "xlsx"])
@pytest.mark.parametrize("limit, size", [("MAX_ROWS", 11), ("MAX_COLUMNS", 1), ("MAX_BYTES", 99)])
def test_limits_hold_in_every_format(tmp_path, monkeypatch, suffix, limit, size):
    frame, path = pd.DataFrame({"time": K, "y": Y}), tmp_path / f"y.{suffix}"
    if suffix == "npy":
        np.save(path, frame.to_numpy())
    else:
        (frame.to_parquet if suffix == "parquet" else frame.to_excel)(path, index=False)
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(InputError, match=f"limit (is|of) {size}"):
        read_series(path)


def test_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"jaxcarma\[parquet\]"):
        read(b"PAR1\x00PAR1")


def test_xlsx_with_a_title_and_several_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "y.xlsx"
    book.active.append(["About these data"])

    def add(title, values):
        sheet = book.create_sheet(title)
        for row in [[None, "Gauge 7"], [], [None, "Date", "Level"]]:
            sheet.append(row)
        for date, value in zip(DATES, values, strict=True):
            sheet.append([None, date, value])
        book.save(path)

    add("North", Y)
    series = read_series(path)
    assert_array_equal(series.values, Y)
    assert (series.name, series.unit) == ("Level", "6 hours")
    add("South", -Y)
    with pytest.raises(InputError, match="'North', 'South'.*--sheet"):
        read_series(path)
    assert_array_equal(read_series(path, ReadOptions(sheet="south")).values, -Y)


def long_table(ids):
    parts = [
        pd.DataFrame({"id": key, "time": K * (n + 1), "y": Y + n}) for n, key in enumerate(ids)
    ]
    return pd.concat(parts).sort_index(kind="stable").astype({"y": object, "time": object})


def test_long_table_keeps_ids_as_text(write):
    ids = ["007", "7", "NA", "1e3", "#4", "star b"]
    results = list(read_many(write(long_table(ids).to_csv(index=False)), "ID"))
    assert [key for key, _ in results] == ids
    for n, (_, series) in enumerate(results):
        assert_array_equal(series.values, Y + n)
        assert series.delta == n + 1


def test_long_table_still_has_comments(write):
    text = "# Survey 2, 2024\n" + long_table("ab").to_csv(index=False) + "# 2 stars\n"
    assert [(key, series.n) for key, series in read_many(write(text), "id")] == [
        ("a", 12),
        ("b", 12),
    ]


def test_one_bad_series_spoils_no_other(write):
    frame = long_table(["good", "text", "flat", "time", "inf", ""]).reset_index(drop=True)
    frame.loc[7, "y"], frame.loc[9, "time"], frame.loc[10, "y"] = "oops", "noon", np.inf
    frame.loc[frame["id"] == "flat", "y"] = 1.0
    results = dict(read_many(write(frame.to_csv(index=False) + "short,0,1\n"), "id"))
    assert_array_equal(results.pop("good").values, Y)
    causes = {"text": "'oops' in data row 8", "flat": "constant", "time": "'noon' in data row 10"}
    causes |= {"inf": "data row 11 is infinite", "": "id is empty", "short": "too short"}
    assert results.keys() == causes.keys()
    for key, cause in causes.items():
        assert isinstance(results[key], InputError) and cause in str(results[key])


def test_fault_of_the_whole_table_is_raised_at_the_call(write):
    with pytest.raises(InputError, match="no column 'star'"):
        read_many(write(long_table("ab").to_csv(index=False)), "star")
