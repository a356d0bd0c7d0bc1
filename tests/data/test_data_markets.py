"""Closures leave the clock, and prices that hardly move are reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.data import log_squared_returns


def fuller(returns):
    offset = 0.02 * np.var(returns)
    return np.log(returns**2 + offset) - offset / (returns**2 + offset)


def sessions(step, *hours, days=30, zone=None):
    every = pd.date_range("2024-02-26", periods=pd.Timedelta(days, "D") // step, freq=step, tz=zone)
    clock = every.hour + every.minute / 60
    is_open = np.any([(clock >= start) & (clock < end) for start, end in hours], axis=0)
    return every[is_open & (every.day_of_week < 5)]


MINUTE = pd.Timedelta(1, "min")


@pytest.fixture
def prices(rng):
    return lambda index: pd.Series(100 * np.exp(rng.normal(0, 1e-3, len(index)).cumsum()), index)


@pytest.mark.parametrize(
    "index",
    [
        sessions(5 * MINUTE, (9.5, 16), zone="America/New_York"),
        sessions(5 * MINUTE, (9.5, 16), zone="America/New_York").tz_convert("UTC"),
        sessions(5 * MINUTE, (9, 11.5), (12.5, 15)),
        sessions(MINUTE, (0, 15.25), (15.5, 16), (17, 24), days=12),
        sessions(60 * MINUTE, (10, 17)),
        sessions(60 * MINUTE, (0, 17), (18, 24)),
        sessions(240 * MINUTE, (0, 24), days=90),
        sessions(MINUTE, (10, 12), days=2),
    ],
    ids=["shares", "in UTC", "lunch", "futures", "hours", "one hour off", "weekends", "one night"],
)
def test_closures_leave_the_clock_with_their_return(prices, index):
    close = prices(index)
    series = log_squared_returns(close)
    within = np.diff(index) == np.diff(index).min()
    assert_allclose(series.values, fuller(np.diff(np.log(close))[within]), rtol=1e-12)
    assert series.complete and not series.findings
    assert len(series.closures) == np.count_nonzero(~within)
    assert series.dates(np.arange(series.n)).tolist() == index[1:][within].tolist()
    assert_allclose(series.locate(index[1:][within]), np.arange(series.n), atol=1e-9)


def test_closures_without_a_calendar(prices):
    times = np.flatnonzero(np.arange(24 * 20) % 24 < 8)
    series = log_squared_returns(prices(times).to_numpy(), times=times)
    assert (series.n, len(series.closures)) == (7 * 20, 19)


def test_short_gaps_are_filled_within_sessions(prices):
    index = sessions(5 * MINUTE, (9, 17), days=5)
    close = prices(index.delete([20, 21, 22, 150]))
    returns = np.log(close.reindex(index).ffill()).groupby(index.date).diff().dropna()
    assert_allclose(log_squared_returns(close).values, fuller(returns), rtol=1e-12)


def test_fill_fills_all(prices):
    close = prices(sessions(5 * MINUTE, (9.5, 16)))
    series = log_squared_returns(close, absent="fill")
    assert_allclose(series.values, fuller(np.diff(np.log(close.asfreq("5min").ffill()))))
    assert (series.closures, series.findings[0].code) == ((), "many_filled")


def test_weekends_that_are_kept_on_the_clock_are_filled(prices, read):
    close = prices(pd.bdate_range("2024-01-01", periods=100, name="date")).rename("close")
    series = read(close.to_csv(), transform="log-squared-returns", weekends="missing")
    assert_allclose(series.values, fuller(np.diff(np.log(close.asfreq("D").ffill()))))


def test_a_thin_market_has_no_closures(prices, rng):
    index = pd.date_range("2024-01-01", periods=20_000, freq="min")
    assert log_squared_returns(prices(index[rng.random(20_000) < 0.6])).closures == ()


def test_time_scales_are_in_trading_time(prices):
    series = log_squared_returns(prices(sessions(5 * MINUTE, (9.5, 16))))
    assert (series.duration(12), series.duration(600)) == ("60 trading minutes", "50 trading hours")


@pytest.mark.parametrize("step, days", [(MINUTE, 10), (60 * MINUTE, 60)])
def test_closures_that_the_file_has_filled(prices, step, days):
    close = prices(sessions(step, (0, 24), days=days)).asfreq(step).ffill()
    assert [f.code for f in log_squared_returns(close).findings] == ["stale_prices"]


@pytest.mark.parametrize("tick, warned", [(0.25, True), (0.125, True), (0.01, False)])
def test_ticks_of_any_size(prices, tick, warned):
    series = log_squared_returns((prices(np.arange(5000)) / tick).round() * tick)
    assert_array_equal([f.values["tick"] for f in series.findings], [tick] * warned)
