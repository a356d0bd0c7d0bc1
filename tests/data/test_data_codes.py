"""Codes for missing values are told from floors, caps and zeros by how they lie."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcarma.data import as_series
from jaxcarma.errors import InputError


def codes(series):
    return [finding.code for finding in series.findings]


@pytest.fixture
def read_values(read_columns):
    return lambda y, **options: read_columns({"time": np.arange(len(y)), "y": y}, **options)


@pytest.mark.parametrize("n, share", [(60, 0.1), (300, 0.02), (300, 0.8), (30_000, 0.0002)])
@pytest.mark.parametrize("code", [99, -7777, 123.4, -5, 6999, 1e30])
def test_any_far_value_that_repeats(read_values, wander, rng, n, share, code):
    y = (20 + 0.5 * wander(n)).round(2)
    coded = np.r_[False, rng.permutation(n - 2) < share * n, False]
    series = read_values(np.where(coded, code, y))
    assert_array_equal(series.values, np.where(coded, np.nan, y))
    assert codes(series) == ["missing_code"]


@pytest.mark.parametrize("planted", [[99], [255], [97, 98, 99], [-888, 999]])
def test_codes_among_counts(read_values, rng, planted):
    y = rng.poisson(3, 300).astype(float)
    y[5:-5:10] = np.resize(planted, 29)
    series = read_values(y)
    assert [finding.values["value"] for finding in series.findings] == planted
    assert series.holes == 29


def test_each_of_two_close_codes(read_values, wander):
    y = wander(200).round(2)
    y[[10, 50, 90]], y[[20, 60, 120]] = -999.9, -999.8
    assert read_values(y).holes == 6


def test_one_outage(read_values, wander):
    y = (2 + 0.3 * wander(300)).round(2)
    y[100:130] = 88.8
    assert read_values(y).holes == 30


def test_real_floors_caps_and_zeros(read_values, wander, rng):
    hours = np.arange(1000)
    for y in (
        (rng.gamma(0.6, 8, 1000) * (rng.random(1000) < 0.25)).round(1),  # rain
        (rng.gamma(2, 8, 1000) * (rng.random(1000) < 0.03)).round(1),
        np.minimum(85 + 15 * wander(1000), 100).round(),  # humidity
        np.minimum(90 + 8 * wander(1000), 99).round(),
        np.maximum(np.sin(hours * np.pi / 12) * (500 + 50 * wander(1000)), 0).round(),  # sunshine
        np.maximum(700 * wander(1000), -1000).round(2),
    ):
        series = read_values(y)
        assert_array_equal(series.values, y)
        assert not series.findings


def test_one_spell_at_a_far_cap_is_kept(read_values, wander):
    y = (80 + 60 * wander(300)).round(2)
    y[150:170] = 16_600
    series = read_values(y)
    assert_array_equal(series.values, y)
    assert codes(series) == ["possible_missing_code"]


@pytest.mark.parametrize("value, spread", [(0, 800), (-1, 2000)])
def test_an_unclear_value_is_kept_until_the_user_decides(read_values, wander, value, spread):
    y = np.abs(5000 + spread * wander(2000)).round(1) + 50
    y[5::200] = value
    series = read_values(y)
    assert (series.holes, codes(series)) == (0, ["possible_missing_code"])
    for missing, holes in ((str(value), 10), ("none", 0)):
        series = read_values(y, missing=missing)
        assert (series.holes, series.findings) == (holes, ())


def test_spells_of_zero_are_kept_and_scattered_zeros_are_not(read_values, wander):
    y, hours = (500 + 2 * wander(480)).round(1), np.arange(480) % 24
    switched_off = read_values(np.where((hours > 5) & (hours < 14), 0, y))
    assert (switched_off.holes, codes(switched_off)) == (0, ["possible_missing_code"])
    assert read_values(np.where(hours == 5, 0, y)).holes == 20


def test_a_single_spike_is_data(read_values, wander):
    y = wander(200).round(2)
    y[70] = 412.37
    assert_array_equal(read_values(y).values, y)


def test_an_array_keeps_its_code(wander):
    y = wander(200)
    y[5::20] = 77
    series = as_series(y)
    assert (series.holes, codes(series)) == (0, ["possible_missing_code"])


def test_a_repeated_word(read_values, wander):
    cells = wander(100).round(2).astype(str)
    cells[5::10] = "Bad"
    series = read_values(cells)
    assert (series.holes, codes(series)) == (10, ["missing_code"])
    with pytest.raises(InputError, match="'Bad' in data row 6"):
        read_values(cells, missing="none")


@pytest.mark.parametrize("limit", [">18.2", "< 0.05", "<=1e-3", "\u22645"])
def test_limits_are_left_out(read_values, wander, limit):
    cells = wander(100).round(2).astype(object)
    cells[1:-1][np.arange(98) % 3 > 0] = limit
    series = read_values(cells)
    assert [(f.code, f.values["rows"]) for f in series.findings] == [("limits_left_out", 65)]
    assert series.holes == 65


def test_too_few_values_beside_limits(read_values):
    with pytest.raises(InputError, match="too short.*Left out 20 limits"):
        read_values(["<1"] * 20 + [2, 3, 4])


@pytest.mark.parametrize("value", [99, 0, -9.99, 1234.5])
def test_one_very_far_value_is_kept_and_named(read_values, wander, value):
    y = (19 + 0.2 * wander(200)).round(3)
    y[70] = value
    series = read_values(y)
    assert_array_equal(series.values, y)
    assert [(f.code, f.values["value"]) for f in series.findings] == [
        ("possible_missing_code", value)
    ]


@pytest.mark.parametrize("code", [99.99, -9])
def test_a_code_in_both_value_and_error(read_columns, wander, code):
    coded = np.arange(200) % 20 == 5
    y = np.where(coded, code, (19 + 0.2 * wander(200)).round(3))
    series = read_columns({"y": y, "e": np.where(coded, code, 0.04)}, yerr="e")
    assert (series.holes, codes(series)) == (10, ["missing_code"])
