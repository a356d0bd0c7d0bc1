"""What the residuals say, and the advice that follows."""

import dataclasses
import itertools
import re

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats

from jaxcarma.data import as_series
from jaxcarma.errors import Finding
from jaxcarma.likelihood.spectral import uneven
from jaxcarma.report import laws, remedies, residuals
from jaxcarma.report.findings import finding

RNG = np.random.default_rng(0)
WHITE = RNG.standard_normal(5000)
STEPS = np.arange(5000)


def judge(errors, scaled=True, **where):
    errors = errors / np.nanstd(errors) if scaled else errors
    series = as_series(errors, **where)
    return residuals.judge(series, series.values, 1)


def found(verdict):
    return {one.code: one.values for one in verdict.findings}


def test_the_verdict_tells_the_faults_apart():
    assert found(judge(WHITE)) == {}
    assert found(judge(WHITE + 0.1 * np.roll(WHITE, 7)))["correlated_residuals"]["lag"] == 7
    clustered = judge(WHITE * np.repeat(np.random.default_rng(0).lognormal(0, 0.5, 50), 100))
    assert "volatility" in clustered.text and clustered.findings == []


def test_light_tails_are_not_put_down_to_jumps():
    rng = np.random.default_rng(0)
    assert "no Lévy driver" in judge(rng.uniform(-1, 1, 5000)).text
    assert "jumps allows" in judge(rng.laplace(size=5000)).text


@pytest.mark.parametrize(("sd", "words"), [(0.8, "too large"), (1.2, "too small"), (1.04, None)])
def test_an_sd_that_is_not_one_is_put_down_to_the_errors(sd, words):
    verdict = judge(sd * WHITE / WHITE.std(), scaled=False, yerr=0.1)
    assert [words in one.message for one in verdict.findings] == [True] * bool(words)


def test_the_transform_at_uneven_times_is_the_direct_sum():
    times = np.cumsum(np.random.default_rng(0).exponential(1.0, 300))
    fast = uneven.at_times(times, WHITE[:300], 20.0, 2)
    direct = np.exp(-1j * fast.omega[:, None] * (times - times[0])) @ WHITE[:300] / np.sqrt(300)
    assert fast.omega[-1] == pytest.approx(20.0) and abs(fast.sums - direct).max() < 0.04


@pytest.mark.parametrize("period", [2.0, 2.3, 17.77, 288.0, 1400.0])
@pytest.mark.parametrize("sampling", ["regular", "holes", "uneven"])
def test_a_line_is_found_at_any_period(period, sampling):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.exponential(1.0, 5000)) if sampling == "uneven" else STEPS
    errors = WHITE + 0.25 * np.cos(2 * np.pi * times / period + 1)
    if sampling == "holes":
        errors[rng.random(5000) < 0.4] = np.nan
    (estimate,) = found(judge(errors, times=0.5 * times))["cycle"]["periods"]
    assert abs(0.5 / estimate - 1 / period) < 0.3 / 5000


def test_cycles_are_named_by_their_fundamental_in_the_users_units():
    waves = [(24, 0.2), (12, 0.4), (8, 0.2), (168, 0.25)]
    errors = WHITE + sum(size * np.cos(2 * np.pi * STEPS / period) for period, size in waves)
    verdict = judge(errors, times=pd.date_range("2020", periods=5000, freq="h"))
    assert found(verdict)["cycle"] == {
        "periods": [24, 168],
        "durations": ["1 day", "7 days"],
        "seasons": {"7D": 1, "1D": 3},
    }
    assert "(--season 7D:1 --season 1D:3)" in verdict.findings[0].message


@pytest.mark.parametrize("poles", [[0.99], [-0.95], 0.9 * np.exp([1j, -1j])], ids=str)
@pytest.mark.parametrize("sampling", ["regular", "nightly"])
def test_a_slope_or_a_hump_is_no_line(poles, sampling):
    errors = scipy.signal.lfilter([1], np.poly(poles).real, WHITE)
    times = STEPS // 5 + np.sort(RNG.uniform(0, 0.3, (1000, 5))).ravel()
    if sampling == "nightly" and poles[0] != 0.99:
        times = STEPS + RNG.uniform(0, 0.2, 5000)
    verdict = judge(errors, times=STEPS if sampling == "regular" else times)
    assert list(found(verdict)) == ["correlated_residuals"]


def test_a_market_that_closes_at_weekends_is_advised_a_day():
    series = as_series(
        WHITE + 0.3 * np.cos(2 * np.pi * STEPS / 24),
        times=pd.date_range("2020", periods=5000, freq="h"),
    )
    series = dataclasses.replace(series, closures=((120.0, 48.0),))
    assert found(residuals.judge(series, series.values, 1))["cycle"]["seasons"] == {"1D": 1}


def test_values_that_are_sparse_on_their_grid_are_judged_as_they_would_be_alone():
    errors = WHITE + 0.1 * np.roll(WHITE, 3) + 0.2 * np.cos(STEPS)
    errors, sparse = errors / errors.std(), np.full(60 * 4999 + 1, np.nan)
    sparse[::60] = errors
    series = as_series(np.nan_to_num(sparse), 1 / 60)
    series.values[:] = sparse
    alone, among = found(judge(errors)), found(residuals.judge(series, sparse, 1))
    assert among["correlated_residuals"] == pytest.approx(alone["correlated_residuals"])
    assert among["cycle"]["periods"] == pytest.approx(alone["cycle"]["periods"])


EVERY = [
    finding("high_rhat", rhat=1.2, parameter="alpha_1"),
    finding("loose_root", factor=20),
    finding("order_at_limit", max_p=3),
    finding("needs_calibration", parameter="sigma2", ratio=2.0),
    finding("correlated_residuals", lag=1, correlation=0.2, p_bound=1e-9),
    finding("cycle", periods=[24.0], durations=["1 day"], seasons={"1D": 1}),
    finding("infinite_variance", tail_index=1.5),
]


@pytest.mark.parametrize(
    "fitted", [*itertools.product([1, 3], [False, True], [False, True])], ids=str
)
def test_advice_never_contradicts_itself(fitted):
    fitted = remedies.Fitted(*fitted)
    for chosen in itertools.product([False, True], repeat=len(EVERY)):
        given = list(itertools.compress(EVERY, chosen))
        if EVERY[2] in given and not fitted.order_was_chosen:
            continue
        advice = remedies.as_advice(given, [], fitted)
        codes, text = [one.code for one in advice], " ".join(one.message for one in advice)
        lower = re.search("lower (it|the order)", text)
        assert not (lower and (fitted.p == 1 or re.search("higher order|max_p", text)))
        assert not (fitted.noise and "observation noise" in text)
        if any(one in given for one in EVERY[4:]):
            assert "calibrate=True" not in text
        if "cycle" in codes:
            assert codes[0] == "cycle" and not re.search("order|max_p", text)


def test_a_fault_in_the_file_comes_before_its_effects():
    reading = [Finding("clock_change", "a"), Finding("pooled_groups", "b")]
    first, *_, last = remedies.as_advice([EVERY[4]], reading, remedies.Fitted(1, False, False))
    assert first.code == "pooled_groups" and "pooled groups" in last.message


def test_the_distribution_functions_are_scipys():
    p = np.append(np.geomspace(1e-12, 0.5, 500), np.linspace(0.5, 1 - 1e-9, 500))
    np.testing.assert_allclose(laws.normal_quantile(p), scipy.stats.norm.ppf(p), atol=1e-6)
    for freedom in (0.5, 1, 37, 5000.5, 4e6):
        for x in [0, *scipy.stats.chi2.isf([1 - 1e-6, 0.5, 1e-3, 1e-7, 1e-200], freedom)]:
            expected = scipy.stats.chi2.sf(x, freedom)
            assert laws.chi_square_tail(freedom, x) == pytest.approx(expected, abs=1e-8)
