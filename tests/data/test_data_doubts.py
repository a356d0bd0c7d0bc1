"""Input that is taken one way and could have been meant another."""

import numpy as np
import pandas as pd
import pytest

import jaxcarma as jc
from jaxcarma.data import as_series
from jaxcarma.data.transforms import log_squared_returns

Y = np.random.default_rng(0).standard_normal(60)
DAYS = pd.date_range("2023-12-01", periods=60)
COMPACT = DAYS.strftime("%Y%m%d").astype(int)


def test_integers_that_look_like_dates_are_warned_of():
    for series in (as_series(pd.Series(Y, COMPACT)), as_series(Y, times=np.array(COMPACT, float))):
        assert any("look like dates" in warning for warning in series.warnings)
    for start in (0, 200_000, 2_459_000, 1_700_000_000):
        assert as_series(Y, times=start + np.arange(60)).warnings == ()


@pytest.mark.parametrize("number", [20240105, 1_704_412_800])
def test_a_date_as_a_number_is_not_taken_for_a_count_of_intervals(number):
    series = as_series(pd.Series(Y, DAYS))
    with pytest.raises(jc.InputError, match="Give a date as a date"):
        series.locate([number])
    assert series.locate(["2024-01-05"]) == series.locate([35]) == 35


def test_an_ignored_index_of_falling_years_is_warned_of():
    assert "times=y.index" in as_series(pd.Series(Y, np.arange(2020, 1960, -1))).warnings[0]
    assert as_series(pd.Series(Y)[::-1]).warnings == ()


@pytest.mark.parametrize(
    ("labels", "warned"), [(["g", "r"] * 30, True), (["g"] * 60, False), (range(60, 120), False)]
)
def test_several_bands_in_one_series_are_warned_of(read, labels, warned):
    frame = pd.DataFrame({"time": np.arange(60), "mag": Y, "band": labels})
    series = read(frame.to_csv(index=False), column="mag")
    assert any("many --id" in warning for warning in series.warnings) == warned


def test_transformed_prices_are_not_called_prices():
    series = log_squared_returns(pd.Series(np.exp(Y), name="close"))
    assert "log squared returns of close" in series.describe()


def test_times_in_the_place_of_delta_are_pointed_to_their_keyword():
    with pytest.raises(jc.InputError, match="times="):
        as_series(Y, np.arange(60.0))


def test_errors_without_times_are_doubted():
    rng = np.random.default_rng(0)
    y, yerr = rng.normal(size=60), rng.uniform(0.1, 0.2, 60)
    filtered = pd.Series(y, 2 * np.arange(60))

    def doubted(y, **given):
        return [one.code for one in as_series(y, **given).findings] == ["errors_without_times"]

    assert doubted(y, yerr=yerr) and doubted(filtered, yerr=yerr)
    assert not doubted(y, yerr=yerr, delta=1) and not doubted(y, yerr=0.1)
    assert not doubted(filtered.rename_axis("day"), yerr=yerr)


def test_a_column_of_times_taken_for_the_values_is_doubted(tmp_path):
    rng = np.random.default_rng(0)
    np.savetxt(path := tmp_path / "curve.txt", np.c_[np.sort(rng.random(60)), rng.random(60)])
    for column, expected in [(1, ["values_look_like_times"]), (2, [])]:
        series = jc.read_series(path, column=column, time="none")
        assert [one.code for one in series.findings] == expected
