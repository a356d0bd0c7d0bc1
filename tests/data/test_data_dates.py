"""Dates in files: their spellings, zones, clock changes and calendars."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxcarma.errors import InputError

HOURS = pd.date_range("2024-01-12 18:00", periods=30, freq="h")
DAYS = pd.date_range("2024-01-05", periods=30)
MONTHS = pd.date_range("2022-11-01", periods=30, freq="MS")
VALUES = np.arange(30) + 0.5


def check(series, unit, origin):
    assert_array_equal(series.values, VALUES)
    assert (series.delta, series.start, series.unit, series.origin) == (1, 0, unit, origin)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y/%m/%d %H:%M",
        "%Y.%m.%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%B %d, %Y, %I %p",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
        "%Y%m%d %H%M%S",
        "%Y%m%d%H",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
    ],
)
def test_timestamps(read_timed, spelling):
    check(read_timed(HOURS.strftime(spelling)), "1 hour", "2024-01-12T18:00:00")


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %B %Y", "%b %d, %Y", "%d-%b-%y"]
    + ["%A, %dth %B %Y", "%Y年%m月%d日"],
)
def test_days(read_timed, spelling):
    check(read_timed([day.strftime(spelling) for day in DAYS]), "1 day", "2024-01-05T00:00:00")


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%m.%Y", "%b %Y", "%b-%y", "%Y %B"]
)
def test_months(read_timed, spelling):
    series = read_timed(MONTHS.strftime(spelling))
    check(series, "1 month", "2022-11-01T00:00:00")
    assert any("count as equally long" in note for note in series.notes)


@pytest.mark.parametrize("spelling", ["%YQ%q", "%Y-Q%q", "Q%q %Y"])
def test_quarters(read_timed, spelling):
    quarters = pd.period_range("2010Q2", periods=30, freq="Q").strftime(spelling)
    check(read_timed(quarters), "3 months", "2010-04-01T00:00:00")


def test_weeks(read_timed):
    weeks = pd.date_range("2020-12-07", periods=30, freq="7D").strftime("%G-W%V")
    check(read_timed(weeks), "7 days", "2020-12-07T00:00:00")


def test_years_before_the_range_of_nanoseconds(read_timed):
    series = read_timed(f"{year}-07-01" for year in range(1400, 1430))
    check(series, "1 year", "1400-07-01T00:00:00")
    assert series.dates([31]).year.tolist() == [1431]


def test_spreadsheet_serial_dates(read_timed):
    serial = (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    check(read_timed(serial.to_numpy().round(8), "Date"), "1 hour", "2024-01-12T18:00:00")
    assert read_timed(serial, "MJD").delta == pytest.approx(1 / 24)
    assert read_timed(serial, "Date", time_unit="number").origin == ""


def test_two_digit_years_are_not_cut_at_a_pivot(read_timed):
    dates = pd.date_range("1950-01-31", periods=30, freq="24ME")
    check(read_timed(dates.strftime("%d/%m/%y"), date_order="dmy"), "2 years", dates[0].isoformat())


def test_day_or_month_first_is_never_guessed(read_timed):
    dates = [f"{k:02}/01/2024" for k in range(1, 13)]
    with pytest.raises(InputError, match="'01/01/2024'.*--date-order dmy or mdy"):
        read_timed(dates)
    assert read_timed(dates, date_order="dmy").unit == "1 day"
    assert read_timed(dates, date_order="mdy").unit == "1 month"


def test_dates_that_a_spreadsheet_half_swapped(read_timed):
    dates = [day.strftime("%m/%d/%Y" if day.day <= 12 else "%d/%m/%Y") for day in DAYS]
    with pytest.raises(InputError, match="swapped.*--date-order dmy"):
        read_timed(dates)
    assert read_timed(dates, date_order="dmy").times is not None


def test_months_after_a_point(read_timed):
    check(read_timed(MONTHS.strftime("%Y.%m")), "1 month", "2022-11-01T00:00:00")
    assert read_timed(MONTHS.strftime("%Y.%m"), time_unit="number").start == 2022.11


@pytest.mark.parametrize("per_year", [4, 10, 12])
def test_decimal_years_stay_numbers(read_timed, per_year):
    series = read_timed(f"{1990 + k / per_year:.2f}" for k in range(30))
    assert (series.delta, series.origin, series.complete) == (1 / per_year, "", True)


def test_mistyped_month_is_not_a_day_of_the_year(read_timed):
    with pytest.raises(InputError, match="'2025 45' in data row 30"):
        read_timed([*MONTHS[:-1].strftime("%Y;%m"), "2025;45"], "year;month")


def test_two_digit_year_first_is_never_guessed(read_timed):
    dates = pd.date_range("2021-01-01", periods=30).strftime("%y-%m-%d")
    with pytest.raises(InputError, match="--date-order"):
        read_timed(dates)
    check(read_timed(dates, date_order="ymd"), "1 day", "2021-01-01T00:00:00")


@pytest.mark.parametrize("fault", ["2024-02-30", "soon", "2024-01-08T10:00+01:00x"])
def test_faulty_date_names_its_row(read_timed, fault):
    with pytest.raises(InputError, match="data row 4"):
        read_timed([*DAYS[:3].astype(str), fault, *DAYS[4:].astype(str)])


def test_midnight_as_hour_24(read_timed):
    times = [t.replace("13 00:00", "12 24:00") for t in HOURS.strftime("%Y-%m-%d %H:%M")]
    check(read_timed(times), "1 hour", "2024-01-12T18:00:00")


@pytest.mark.parametrize("scale", [1, 1.0, 10**3, 10**6, 10**9, 1e9])
def test_unix_time(read_timed, scale):
    series = read_timed((1_700_000_040 + 60 * k) * scale for k in range(30))
    check(series, "1 minute", "2023-11-14T22:14:00+00:00")


def test_fractions_of_unix_seconds(read_timed):
    series = read_timed(f"{1_700_000_000 + k / 100:.2f}" for k in range(30))
    check(series, "10 milliseconds", "2023-11-14T22:13:20+00:00")


def test_time_unit_overrides_the_size_of_the_numbers(read_timed):
    check(read_timed(range(0, 1800, 60), time_unit="s"), "1 minute", "1970-01-01T00:00:00+00:00")
    plain = read_timed(range(10**9, 10**9 + 60, 2), time_unit="number")
    assert (plain.delta, plain.start, plain.origin) == (2, 1e9, "")


@pytest.mark.parametrize(
    "header, spelling, time",
    [
        ("Date;Time", "%Y-%m-%d;%H:%M", None),
        ("Date;Time", "%d/%m/%Y;%H:%M:%S", "date"),
        ("Date;Time", "%Y-%m-%d;%H:%M", "time"),
        ("d;c", "%Y-%m-%d;%H:%M", "d,c"),
        ("<DATE>;<TIME>", "%Y%m%d;%H%M%S", None),
        ("date;time", "%Y%m%d;%H%M", None),
        ("date;hour", "%Y-%m-%d;%H", None),
        ("Year;Month;Day;Hour", "%Y;%m;%d;%H", None),
        ("year;month;day;hour;minute", "%Y;%b;%d;%H;%M", None),
        ("year;doy;hour", "%Y;%j;%H", None),
        ("a;b;c;d", "%Y;%m;%d;%H", "1,2,3,4"),
    ],
)
def test_dates_across_columns(read_timed, header, spelling, time):
    check(read_timed(HOURS.strftime(spelling), header, time=time), "1 hour", "2024-01-12T18:00:00")


def test_year_and_month_columns(read_timed):
    check(read_timed(MONTHS.strftime("%Y;%m"), "year;month"), "1 month", "2022-11-01T00:00:00")


@pytest.mark.parametrize("header", ["", "time value\n", "date time value\n"])
def test_timestamp_split_by_spaces(read, header):
    text = header + "".join(f"{t} {v}\n" for t, v in zip(HOURS, VALUES, strict=True))
    check(read(text), "1 hour", "2024-01-12T18:00:00")


def test_times_of_day_pass_midnight(read_timed):
    check(read_timed(HOURS.strftime("%H:%M")), "1 hour", "")


def around(day, freq="30min"):
    return pd.date_range(f"{day} 20:00", periods=30, freq=freq, tz="Europe/Berlin")


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z", "%a, %d %b %Y %H:%M:%S %z"]
)
def test_offsets_carry_over_a_clock_change(read_timed, day, spelling):
    times = around(day)
    check(read_timed(times.strftime(spelling)), "30 minutes", times[0].isoformat())


def test_zoned_and_unzoned_times_do_not_mix(read_timed):
    with pytest.raises(InputError, match="data row 30"):
        read_timed([*HOURS[:-1].strftime("%Y-%m-%dT%H:%MZ"), HOURS[-1].isoformat()])


@pytest.mark.parametrize("freq, unit", [("30min", "30 minutes"), ("h", "1 hour")])
def test_local_times_in_autumn_ask_for_the_zone(read_timed, freq, unit):
    times = around("2024-10-26", freq).tz_localize(None)
    with pytest.raises(InputError, match="2024-10-27T02:00:00 has two values.*--timezone"):
        read_timed(times)
    check(read_timed(times, timezone="Europe/Berlin"), unit, "2024-10-26T20:00:00+02:00")
    assert_array_equal(read_timed(times[::-1], timezone="Europe/Berlin").values, VALUES[::-1])


def test_local_times_in_spring_warn_of_the_absent_hour(read_timed):
    times = around("2024-03-30").tz_localize(None)
    series = read_timed(times)
    assert series.holes == 2 and "--timezone" in series.warnings[0]
    check(read_timed(times, timezone="Europe/Berlin"), "30 minutes", "2024-03-30T20:00:00+01:00")


def test_time_that_the_zone_skips(read_timed):
    with pytest.raises(InputError, match="02:00:00 does not exist in Europe/Berlin"):
        read_timed(pd.date_range("2024-03-31", periods=9, freq="h"), timezone="Europe/Berlin")


def test_local_midnights_are_regular(read_timed):
    check(read_timed(around("2024-03-20", "D")), "1 day", "2024-03-20T20:00:00")


def test_weekends_are_holes_unless_skipped(read_timed):
    days = pd.bdate_range("2024-01-01", periods=30)
    series = read_timed(days)
    assert (series.unit, series.holes) == ("1 day", 10)
    assert any("--weekends skip" in note for note in series.notes)
    check(read_timed(days, weekends="skip"), "1 business day", "2024-01-01T00:00:00")
    assert read_timed(days.delete(7), weekends="skip").holes == 1


@pytest.mark.parametrize("rule, kept", [("first", 3.5), ("last", 10.5), ("mean", 7.0)])
def test_one_time_with_two_values(read_timed, rule, kept):
    times = [*range(10), 3]
    with pytest.raises(InputError, match="time 3 has two values, 3.5 and 10.5.*--duplicates"):
        read_timed(times)
    assert read_timed(times, duplicates=rule).values.tolist()[2:5] == [2.5, kept, 4.5]


def test_stray_timestamp_allocates_no_grid(read_timed):
    series = read_timed([0, *range(1_700_000_000, 1_700_000_029)], "timestamp")
    assert_array_equal(series.values, VALUES)
    assert series.times[1] == 1_700_000_000
    assert "1970-01-01" in series.warnings[0] and "stray" in series.warnings[0]
