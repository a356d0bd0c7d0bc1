"""The price transform, and the real series where they are present."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxcarma.data import ReadOptions, log_squared_returns, read_series
from jaxcarma.errors import InputError

TRANSFORM = "log-squared-returns"
MINUTES = pd.date_range("2024-01-01", periods=300, freq="min")
PRICES = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 0.01, 300).cumsum()), MINUTES)


def fuller(prices):
    returns = np.diff(np.log(np.asarray(prices)))
    offset = 0.02 * np.nanvar(returns)
    return np.log(returns**2 + offset) - offset / (returns**2 + offset)


def test_complete_prices():
    series = log_squared_returns(PRICES.to_numpy())
    assert_allclose(series.values, fuller(PRICES))
    assert (series.start, series.delta, series.warnings) == (1, 1, ())


def test_absent_minutes_are_filled_and_counted():
    prices = PRICES.drop(MINUTES[[50, 51]])
    prices.iloc[9] = prices.iloc[8]
    series = log_squared_returns(prices)
    assert_allclose(series.values, fuller(prices.reindex(MINUTES).ffill()))
    assert "2 absent minutes filled with the last price, 1 zero return." in series.notes[-1]
    assert (series.origin, series.warnings) == ("2024-01-01T00:01:00", ())


def test_absent_minutes_can_stay_missing():
    prices = PRICES.drop(MINUTES[[1, 50, 51]])
    series = log_squared_returns(prices.to_numpy(), times=prices.index, absent="missing")
    assert_allclose(series.values, fuller(prices.reindex(MINUTES))[2:])
    assert (series.holes, series.origin) == (3, "2024-01-01T00:03:00")


def test_many_filled_minutes_give_a_warning(read):
    text = PRICES.drop(MINUTES[50:80]).rename("close").to_csv()
    assert "30 minutes of 300 (10.0%)" in read(text, transform=TRANSFORM).warnings[0]
    assert "--absent missing" in read(text, transform=TRANSFORM).warnings[0]
    assert read(text, transform=TRANSFORM, absent="missing").warnings == ()


def test_weekends_are_not_filled(read):
    prices = pd.Series(PRICES.to_numpy(), pd.bdate_range("2024-01-05", periods=300), name="close")
    series = read(prices.to_csv(), transform=TRANSFORM)
    assert_allclose(series.values, fuller(PRICES))
    assert (series.unit, series.origin) == ("1 business day", "2024-01-08T00:00:00")


def test_long_closure_is_never_filled():
    times = np.arange(300) + 10**10 * (np.arange(300) >= 150)
    with pytest.raises(InputError, match="too many to fill.*absent='missing'"):
        log_squared_returns(PRICES, times=times, absent="fill")
    assert log_squared_returns(PRICES, times=times).closures == ((149, 10**10 + 1),)
    series = log_squared_returns(PRICES, times=times, absent="missing")
    assert_allclose(series.start + series.times, np.delete(times, [0, 150]), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "prices, keywords, message",
    [
        (PRICES.mask(MINUTES[5] == MINUTES, 0), {}, "price at 2024-01-01T00:05:00 is 0"),
        (-PRICES.to_numpy(), {}, "positive prices"),
        (PRICES[:8], {}, "too short"),
        (2.0 ** np.arange(20), {}, "constant"),
        (PRICES, {"times": np.arange(300) ** 1.3}, "uneven"),
        (PRICES, {"absent": "drop"}, "absent must be"),
    ],
)
def test_unusable_prices(prices, keywords, message):
    with pytest.raises(InputError, match=message):
        log_squared_returns(prices, **keywords)


@pytest.mark.parametrize(
    "name, n, absent, zeros",
    [("btc_bitfinex_200k.csv", 200_001, 78, 7_905), ("btc_coinbase_43k.csv", 43_199, 1, 10_313)],
)
def test_bitcoin(real_data, name, n, absent, zeros):
    series = read_series(real_data(name), ReadOptions(column="close", transform=TRANSFORM))
    close = pd.read_csv(real_data(name), index_col=0)["close"]
    filled = close.reindex(range(close.index[0], close.index[-1] + 1, 60)).ffill()
    assert_allclose(series.values, fuller(filled), rtol=1e-12)
    assert (series.n, series.delta, series.unit, series.warnings) == (n, 1, "1 minute", ())
    assert f"{absent} absent" in series.notes[-1] and f"{zeros:,} zero" in series.notes[-1]


@pytest.mark.parametrize(
    "name, options, n, holes, delta, first",
    [
        ("vic_electricity.csv", {"column": "demand"}, 52_608, 0, 1, 4382.825174),
        ("kepler_kic1430163_q7.csv", {"yerr": "pdcsap_flux_err"}, 4226, 148, 0.0204326, 2058376.8),
        ("tide_honolulu_2010_hourly.asc", {}, 8760, 0, 1 / 24, 1237),
        ("sunspots_annual.csv", {}, 309, 0, 1, 5),
        ("asthma.csv", {}, 209, 123, 2, 520),
    ],
)
def test_real_series(real_data, name, options, n, holes, delta, first):
    series = read_series(real_data(name), ReadOptions(**options))
    assert (series.n, series.holes, series.times) == (n, holes, None)
    # Kepler flags several values that lie twenty standard deviations from their neighbours.
    assert [finding.code for finding in series.findings] == ["flagged_rows"] * ("kepler" in name)
    assert (series.delta, series.values[0]) == pytest.approx((delta, first), rel=1e-6)
