"""Arrays and pandas objects, the grid that their times lie on, and dates of model times."""

import dataclasses
import datetime
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.data import Series, as_series
from jaxcarma.errors import InputError

Y = np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])
K = np.arange(12)
HOLED = np.where(K == 4, np.nan, Y)
NOISE = np.random.default_rng(0).normal(size=500)


class Foreign:
    """An array of another library, such as JAX."""

    def __array__(self, dtype=None, copy=None):
        return HOLED.astype(np.float32)


@pytest.mark.parametrize(
    "y",
    [
        HOLED,
        HOLED[:, None],
        Foreign(),
        [None if k == 4 else int(v) for k, v in enumerate(Y)],
        np.ma.masked_where(K == 4, Y.astype(int)),
        np.ma.masked_invalid(np.where(K == 4, np.inf, Y)),
        pd.Series(HOLED),
        pd.Series(HOLED).dropna(),
        pd.Series(HOLED).astype("Int64"),
        pd.Series(HOLED).astype("Float64").astype(object),
        pd.Series(HOLED).astype("category"),
        pd.Series(HOLED, index=list("abcdefghijkl")),
        pd.DataFrame({"y": HOLED}),
    ],
)
def test_containers(y):
    series = as_series(y, 0.1)
    assert_array_equal(series.values, HOLED)
    assert series.values.dtype == np.float64
    assert (series.delta, series.n, series.holes, series.complete) == (0.1, 11, 1, False)
    assert series.describe() == "y: 11 values, interval 0.1, 1 hole"


def test_ends_are_trimmed_and_errors_follow():
    series = as_series([np.nan, np.nan, *HOLED, np.nan], 0.5, yerr=[np.nan] * 2 + [*HOLED, -1])
    assert_array_equal(series.yerr, np.nan_to_num(HOLED))
    assert series.start == 1.0
    times, values, yerr = series.observed()
    assert_array_equal(times, K[K != 4] / 2)
    assert_array_equal(values, yerr)


def test_users_arrays_are_neither_changed_nor_followed():
    y, times, yerr = HOLED.copy(), K[::-1].astype(float), np.ones(12)
    assert_array_equal(as_series(y, times=times, yerr=yerr).values, HOLED[::-1])
    assert_array_equal([y, times, yerr], [HOLED, K[::-1], np.ones(12)])
    series = as_series(y)
    y[0] = 100
    assert series.values[0] == 3


def test_long_array_is_not_copied():
    y = np.zeros(5_000_001)
    y[::2] = 1
    tracemalloc.start()
    series = as_series(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 4
    assert y.flags.writeable and not series.values.flags.writeable


def test_arrays_need_neither_pandas_nor_jax():
    code = (
        "import sys, importlib.util, types; spec = importlib.util.find_spec('jaxcarma');"
        "sys.modules['jaxcarma'] = importlib.util.module_from_spec(spec);"
        "from jaxcarma.data import as_series; as_series(range(9), times=range(9)).describe();"
        "print(sorted({'pandas', 'jax'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"


def test_series_passes_through():
    series = as_series(Y, yerr=0.5)
    assert as_series(series) is series
    assert_array_equal(series.yerr, np.full(12, 0.5))


@pytest.mark.parametrize(
    "y, keywords, message",
    [
        *[(Y, {"delta": d}, "delta must be") for d in (0, -1, np.inf, np.nan, "1", [1, 2], 1j)],
        (Y, {"delta": np.timedelta64(1, "s")}, "delta must be"),
        (Y[:7], {}, "too short"),
        ([], {}, "too short"),
        (np.full(12, np.nan), {}, "too short"),
        (np.ones(12), {}, "constant"),
        (Y * 1e200, {}, "Rescale"),
        (np.where(K == 4, -np.inf, Y), {}, "position 4 is infinite"),
        (np.ones((9, 2)), {}, r"shape \(9, 2\)"),
        (3.0, {}, "one-dimensional"),
        ([[1, 2], [3]], {}, "one-dimensional"),
        (Y * 1j, {}, "complex"),
        (Y.astype(str), {}, "text"),
        (pd.Series(Y.astype(str)), {}, "text"),
        ("prices.csv", {}, "read_series"),
        (pd.DataFrame({"a": Y, "b": Y}), {}, "'a', 'b'"),
        (pd.Series(Y, pd.MultiIndex.from_arrays([K, K])), {}, "levels"),
        (Y, {"times": K[1:]}, "length 12, but times has length 11"),
        (Y, {"yerr": K[1:]}, "yerr has length 11"),
        (Y, {"yerr": -1}, "yerr is -1"),
        (Y, {"yerr": HOLED}, "yerr is nan at position 4"),
        (Y, {"times": np.where(K == 4, np.nan, K)}, "time is missing"),
        (Y, {"times": np.ma.masked_where(K == 4, K)}, "time is missing"),
        (Y, {"times": K * 1j}, "times"),
        (Y, {"times": K // 2}, "two values"),
        (Y, {"times": K, "delta": 0.1}, "contradicts"),
        (Y, {"times": K**1.5, "delta": 1}, "uneven"),
        (pd.Series(Y, K / 2), {"delta": 1}, "contradicts"),
        (Series(Y, 1.0), {"delta": 2}, "own delta"),
    ],
)
def test_bad_input_names_its_cause(y, keywords, message):
    with pytest.raises(InputError, match=message):
        as_series(y, **keywords)


def test_sentinel_in_an_array_is_only_reported():
    series = as_series(np.nan_to_num(HOLED, nan=-999))
    assert series.values[4] == -999 and "NaN" in series.warnings[0]


def test_integer_index_counts_samples():
    thinned = pd.Series(NOISE)[10::2]
    assert (as_series(thinned).delta, as_series(thinned).start) == (2, 10)
    assert (as_series(thinned, 0.2).delta, as_series(thinned, 0.2).start) == (0.2, 1)


@pytest.mark.parametrize("labels", [K[::-1], K % 6, K * 5 % 12])
def test_leftover_row_labels_do_not_reorder(labels):
    assert_array_equal(as_series(pd.Series(Y, labels)).values, Y)


def test_errors_are_paired_by_label():
    y = pd.Series(Y, pd.date_range("2024-01-01", periods=12))
    assert_array_equal(as_series(y, yerr=y[::-1]).yerr, Y)
    with pytest.raises(InputError, match="different dates"):
        as_series(y, yerr=y.shift(1, freq="D"))


STEPS = np.arange(500)


@pytest.mark.parametrize(
    "times, delta",
    [
        (np.round(113225 + STEPS / 24, 7), 1 / 24),
        (np.round(1990 + (STEPS + 0.5) / 12, 2), 1 / 12),
        ((STEPS / 10).astype(np.float32), 0.1),
        (np.cumsum(np.full(500, 0.1)), 0.1),
        (STEPS + 0.05 * np.sin(STEPS / 100), 1),
        (60 * STEPS + STEPS % 3 - 1, 60),
        (1_700_000_000_000_000_000 + 100 * STEPS, 100),
    ],
)
def test_rounding_and_drift_are_regular(times, delta):
    series = as_series(NOISE, times=times)
    assert series.complete
    assert series.delta == pytest.approx(delta, rel=2e-4)


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(np.random.default_rng(1).exponential(size=500)),
        STEPS + np.random.default_rng(1).uniform(-0.1, 0.1, 500),
        np.cumsum(np.random.default_rng(1).integers(9, 12, 500)),
        10 * STEPS + np.random.default_rng(1).integers(0, 2, 500),
        np.where(STEPS == 7, 7.5, STEPS),
        np.where(STEPS < 250, STEPS, STEPS + 0.3),
        np.where(STEPS < 250, STEPS, 250 + (STEPS - 250) * 1.03),
        np.where(STEPS < 250, STEPS, STEPS + 10**12),
    ],
)
def test_uneven_or_sparse_times_are_kept(times):
    series = as_series(NOISE, times=times)
    assert_array_equal(series.times, times - times[0])
    assert (series.delta, series.warnings) == (np.median(np.diff(series.times)), ())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    gaps=st.lists(st.sampled_from([1, 1, 1, 2, 3, 40]), min_size=12, max_size=60),
    step=st.floats(1e-6, 1e6),
    start=st.integers(-1000, 1000),
)
def test_every_value_keeps_its_time(gaps, step, start):
    times = (start + np.cumsum(gaps)) * step
    order = np.random.default_rng(0).permutation(len(times))
    series = as_series(NOISE[order], times=times[order])
    offsets, values, _ = series.observed()
    assert_array_equal(values, NOISE[: len(times)])
    assert_allclose(series.start + offsets, times, rtol=0, atol=1e-9 * step)
    assert len(series.values) <= 4 * len(times)


def test_uneven_times_drop_missing_values():
    series = as_series(HOLED, times=K**1.5, yerr=K)
    assert_array_equal([series.values, series.yerr], [Y[K != 4], K[K != 4]])
    assert "11 values at uneven times" in series.describe()


@pytest.mark.parametrize("delta", [None, 0.1, 7])
@pytest.mark.parametrize(
    "start, freq, unit",
    [
        ("2024-01-01", "250ns", "250 nanoseconds"),
        ("2024-01-01 09:30", "30min", "30 minutes"),
        ("2024-01-01T00:00+05:30", "h", "1 hour"),
        ("2024-01-01", "28D", "28 days"),
        ("2024-01-03", "B", "1 business day"),
        ("2023-01-01", "MS", "1 month"),
        ("2023-02-28", "ME", "1 month"),
        ("2023-03-31", "QE", "3 months"),
        ("1990-12-31", "YE", "1 year"),
    ],
)
def test_dates_continue_the_calendar(start, freq, unit, delta):
    dates = pd.date_range(start, periods=20, freq=freq)
    series = as_series(pd.Series(Y, dates[:12]), delta)
    assert series.complete and series.delta == (delta or 1)
    assert f"interval {unit} " in series.describe()
    series = Series(**dataclasses.asdict(series))
    times = np.arange(20) * series.delta
    assert list(series.dates(times)) == list(dates)
    assert_allclose(series.locate(dates), times, atol=1e-9)
    assert_allclose(
        series.locate(series.dates(times + 0.5 * series.delta)), times + 0.5 * series.delta
    )


DAYS = pd.date_range("2024-01-01", periods=12)


@pytest.mark.parametrize(
    "times",
    [
        DAYS.to_period(),
        DAYS.to_numpy().astype("M8[D]"),
        list(DAYS.date),
        list(DAYS.to_pydatetime()),
        list(DAYS.strftime("%Y-%m-%d")),
        pd.Series(DAYS),
    ],
)
def test_kinds_of_dates(times):
    for series in (as_series(Y, times=times), as_series(pd.Series(Y, times))):
        assert (series.unit, series.origin) == ("1 day", "2024-01-01T00:00:00")


def test_durations_are_measured_in_intervals():
    series = as_series(pd.Series(Y, pd.to_timedelta(5 * K, unit="min")))
    assert (series.delta, series.unit, series.dates([0])) == (1, "5 minutes", None)


def test_last_business_days_are_monthly():
    dates = pd.date_range("2023-01-01", periods=13, freq="BME").delete(4)
    series = as_series(Y, times=dates)
    assert (series.unit, series.holes) == ("1 month", 1)


def test_uneven_dates_are_measured_in_median_gaps():
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(K**2 * 7 + K, unit="s")
    series = as_series(Y, times=dates)
    assert (series.delta, series.unit) == (1, "78 seconds")
    assert list(series.dates(series.times)) == list(dates)


def test_locate():
    series = as_series(Y, times=DAYS.tz_localize("Asia/Tokyo"))
    assert series.locate([1.5, 2]).tolist() == [1.5, 2]
    assert series.locate("2024-01-20").tolist() == [19]
    assert series.locate(datetime.date(2023, 12, 31)).tolist() == [-1]
    assert series.locate(["2024-01-02T03:00Z"]).tolist() == [1.5]
    with pytest.raises(InputError, match="give numbers"):
        as_series(Y).locate("2024-01-20")
    with pytest.raises(InputError, match="'soon'"):
        series.locate("soon")
