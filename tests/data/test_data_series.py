"""What a series says of its times, and the sizes that are refused."""

import gzip
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcarma.data import as_series
from jaxcarma.data.codes import CODES
from jaxcarma.errors import InputError

Y = np.sin(np.arange(40))


@pytest.mark.parametrize("step", ["D", "h"])
@pytest.mark.parametrize("start", ["2024-02-15", "2024-03-10", "2024-03-29", "2024-09-15"])
def test_dates_keep_their_zone(start, step):
    index = pd.date_range(start, periods=100, freq=step, tz="Europe/Berlin")
    series = as_series(pd.Series(Y, index[:40]))
    dates = series.dates(np.arange(100))
    assert (str(dates.tz), dates.tolist()) == ("Europe/Berlin", index.tolist())
    assert series.locate(index).tolist() == list(range(100))


@pytest.mark.parametrize(
    "header, times, length, words",
    [
        ("mjd", 59000 + 2 * np.arange(40), 421.3, "421 days"),
        ("time [s]", 10 * np.arange(40), 172518.5, "2.0 days"),
        ("time", pd.date_range("2024", periods=40, freq="h"), 21.7, "21.7 hours"),
        ("time", pd.date_range("2024", periods=40, freq="MS"), 60, "5 years"),
        ("time", np.arange(40), 12.5, "12.5 time units"),
    ],
)
def test_durations(read_timed, header, times, length, words):
    assert read_timed(times, header).duration(length) == words


@pytest.mark.parametrize("times", [None, np.arange(43), np.arange(43) ** 1.5])
def test_trailing_missing_values_are_counted(times):
    assert as_series([np.nan, *Y, np.nan, np.nan], times=times).trailing_missing == 2


@pytest.mark.parametrize("line", [b"# a comment\n", b"\n", b"1,2\n", b"0"])
def test_an_archive_that_unpacks_to_3_gib_is_refused_early(read, line):
    data = gzip.compress(line * (2**24 // len(line))) * 192
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="unpack"):
            read(data)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("text", [b"#\n" * 10**6, b"1\n2\n" * 300 + b"#\n" * 10**6], ids=len)
def test_endless_comments_are_refused(read, text):
    with pytest.raises(InputError, match="100,000 comments"):
        read(gzip.compress(text))


def test_the_manual_lists_every_code():
    text = (Path(__file__).parents[2] / "docs" / "input.md").read_text("utf-8")
    assert re.findall(r"^\| `(\w+)` \|", text.partition("## Warnings")[2], re.M) == list(CODES)
