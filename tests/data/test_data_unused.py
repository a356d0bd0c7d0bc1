"""Unused columns and options, --where, and rows that share a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.data import ReadOptions, as_series, read_many, read_series
from jaxcarma.data.groups import check_residuals
from jaxcarma.errors import InputError

N = 240
K = np.arange(N)


def found(series):
    return [(finding.code, finding.values.get("column")) for finding in series.findings]


@pytest.fixture
def read_with(read_columns):
    """Read the values `y` beside further columns."""

    def read_with(y, options=None, **columns):
        return read_columns({"time": K, "y": y.round(3)} | columns, column="y", **options or {})

    return read_with


@pytest.mark.parametrize(
    "which",
    [K % 2, K % 7 == 0, K % 5, K // 12 % 2, K // 40 % 2, K >= 100],
    ids=["turns", "rare", "five", "blocks", "three blocks", "once"],
)
def test_groups_with_an_offset(read_with, wander, which):
    series = read_with(wander(N) + 4 * which, zq=np.array(list("abcde"))[which.astype(int)])
    assert found(series) == [("pooled_groups", "zq")]


def test_interleaved_series_with_one_mean(read_with, wander):
    first, second = wander(N), wander(N)
    y = np.where(K % 2, first - first.mean(), second - second.mean())
    assert found(read_with(y, zq=K % 2)) == [("pooled_groups", "zq")]


@pytest.mark.parametrize(
    "flags, option",
    [
        (lambda bad: 4 * bad, "--where zq=0"),
        (lambda bad: np.where(bad, "X", ""), "--where zq="),
        (lambda bad: np.where(bad, "poor", "good"), "--where zq=good"),
        (lambda bad: ~bad, "--where zq=True"),
        (lambda bad: bad * 2 ** (K // 20), "--where zq=0"),
    ],
)
def test_flags_of_any_name(read_with, wander, flags, option):
    bad = K % 20 == 7
    y = wander(N) + 6 * bad * (-1) ** (K // 20)
    (finding,) = read_with(y, zq=flags(bad)).findings
    assert (finding.code, finding.values["option"]) == ("flagged_rows", option)
    good = read_with(y, {"where": option[8:]}, zq=flags(bad))
    assert_array_equal(good.values, np.where(bad, np.nan, y.round(3)))


def test_columns_that_explain_nothing(read_with, wander, rng):
    y = wander(N)
    columns = {"a": K % 3, "b": K // 60, "c": rng.choice(["u", "v"], N), "d": y > 0}
    series = read_with(y, **columns)
    assert (series.findings, list(series.labels)) == ((), list("abcd"))


def test_a_column_that_marks_limits(read_with, wander):
    marks = np.where(K % 9 == 4, "<", "")
    assert found(read_with(wander(N), zq=marks)) == [("limits_kept", "zq")]


def test_labels_follow_their_rows(read_columns, rng):
    order = rng.permutation(np.delete(K, 5))
    series = read_columns({"time": order, "y": np.sin(order / 9), "zq": order % 3}, column="y")
    assert series.labels["zq"].tolist() == ["" if k == 5 else str(k % 3) for k in K]


def test_residuals_name_a_noisy_stretch(read_with, wander, rng):
    noisy = (K >= 100) & (K < 130)
    series = read_with(wander(N), zq=2 * noisy, other=K % 2)
    residuals = rng.normal(size=N)
    assert check_residuals(series, residuals) == []
    (finding,) = check_residuals(series, residuals * (1 + 4 * noisy))
    assert (finding.code, finding.values["option"]) == ("flagged_rows", "--where zq=0")


@pytest.mark.parametrize("name", ["y_err", "e_y", "dy", "sigma", "Unsicherheit", "precision"])
def test_unused_errors_of_any_name(read_with, wander, rng, name):
    errors = (0.4 * rng.lognormal(0, 0.7, N)).round(3)
    series = read_with(wander(N) + errors * rng.normal(size=N), **{name: errors})
    assert found(series) == [("errors_unused", name)]


TABLE = {
    "date": pd.date_range("2024-01-01", periods=N).strftime("%Y-%m-%d"),
    "y": np.sin(K / 9),
    "n": K,
    "band": np.where(K % 2, "r", "R"),
    "air mass": np.where(K < 10, np.nan, K / 100),
}


@pytest.mark.parametrize(
    "where, kept",
    [
        ("n<100", K < 100),
        ("n <= 100", K <= 100),
        (["n>20", "n!=50"], (K > 20) & (K != 50)),
        ("3>=200.0", K >= 200),
        ("BAND=r", K % 2 == 1),
        ("band=='R'", K % 2 == 0),
        ("air mass<1.5", (K >= 10) & (K < 150)),
        ("air mass=", K < 10),
        ("date>=2024-02-01", K >= 31),
        ("y>0", TABLE["y"] > 0),
    ],
)
def test_where(read_columns, where, kept):
    series = read_columns(TABLE, column="y", where=where)
    assert_allclose(series.observed()[1], TABLE["y"][kept], rtol=1e-12)
    assert series.origin[:10] == TABLE["date"][kept][0]


@pytest.mark.parametrize(
    "where, message",
    [
        ("band", "takes a column, one of"),
        ("n=>3", "takes a column, one of"),
        ("bnad=r", "no column 'bnad' for --where"),
        ("band=g", "No row meets.*'R', 'r'"),
        (["n<5", "n>5"], "No row meets all"),
        ("band>g", "text, which takes = and !="),
        ("n>1+1", "holds numbers"),
        ("n>3 and n<9", "repeat --where"),
        ({"n": 3}, "where must be text"),
    ],
)
def test_where_refuses(read_columns, where, message):
    with pytest.raises(InputError, match=message):
        read_columns(TABLE, column="y", where=where)


def test_where_without_times_leaves_holes(read_columns):
    series = read_columns({"y": TABLE["y"], "ok": K % 10 != 3}, column="y", where="ok=true")
    assert_array_equal(np.isnan(series.values), K % 10 == 3)


def test_where_in_a_long_table(write):
    path = write(pd.DataFrame(TABLE).to_csv(index=False))
    many = read_many(path, "band", ReadOptions(column="y", where="n<100"))
    assert [(key, series.n) for key, series in many] == [("R", 50), ("r", 50)]


@pytest.mark.parametrize(
    "options",
    [
        {"absent": "fill"},
        {"weekends": "skip"},
        {"time_unit": "ms"},
        {"date_order": "dmy"},
        {"time": "none", "timezone": "UTC"},
        {"time": "none", "duplicates": "mean"},
    ],
)
def test_an_option_without_effect_is_named(read_columns, options):
    (finding,) = read_columns({"date": TABLE["date"], "y": TABLE["y"]}, **options).findings
    flag = "--" + list(options)[-1].replace("_", "-")
    assert (finding.code, finding.values["option"]) == ("option_unused", flag)


def test_repeated_times_need_errors_or_noise(write, wander):
    times, y = K // 2, wander(N)
    path = write(pd.DataFrame({"time": times, "y": y}).to_csv(index=False))
    for series in (
        as_series(y, times=times, yerr=0.1),
        as_series(y, times=times, noise=True),
        read_series(path, noise=True),
    ):
        assert_array_equal(series.times, times)
        assert_allclose(series.values, y, rtol=1e-12)
        assert series.delta == 1
    for refused in (
        lambda: as_series(y, times=times),
        lambda: as_series(y, times=times, yerr=0.0),
        lambda: as_series(series),
        lambda: read_series(path),
    ):
        with pytest.raises(InputError, match="noise"):
            refused()


def test_control_codes_in_names_are_escaped(read_columns, wander):
    red = "\x1b[31m"
    columns = {"time": K, f"y{red}": wander(N) + 5 * (K % 2), f"q{red}": np.where(K % 2, red, "a")}
    series = read_columns(columns)
    assert series.name == r"y\x1b[31m" and series.findings
    with pytest.raises(InputError) as error:
        read_columns(columns, where="3=b")
    texts = [series.describe(), *series.notes, *series.warnings, *series.labels, str(error.value)]
    assert "\x1b" not in "".join(texts)
