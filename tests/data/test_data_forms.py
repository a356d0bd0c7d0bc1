"""One table, written in random ordinary forms, gives the same series or an InputError."""

import bz2
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.errors import InputError

DATES = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%MZ",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
    "%Y%m%d %H%M%S",
    "%Y%m%d%H%M",
]
MISSING = ["", "NA", "NaN", "MM", "-999", "9999", "-7777", "2468", ">2000", None]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def time_columns(rng, dates):
    form = pick(rng, ["text", "text", "interval", "unix", "pair", "parts"])
    if form == "unix":
        return {"timestamp": dates.as_unit(pick(rng, ["s", "ms"])).asi8}
    if form == "pair":
        return {"Date": dates.strftime("%Y-%m-%d"), "Time": dates.strftime("%H:%M")}
    if form == "parts":
        return {"YY": dates.year, "MM": dates.month, "DD": dates.day, "hh": dates.hour}
    spelling = pick(rng, DATES if form == "text" else DATES[:3:2])
    ends = " - " + (dates + pd.Timedelta(1, "h")).strftime(spelling) if form == "interval" else ""
    return {pick(rng, ["time", "Zeit", "when"]): dates.strftime(spelling) + ends}


def as_text(rng, frame):
    delimiter = pick(rng, [",", ";", "\t", "|"])
    if delimiter == ";" and rng.random() < 0.5:
        for name in ("level", "err"):
            frame[name] = frame[name].astype(str).str.replace(".", ",")
    lines = frame.to_csv(sep=delimiter, index=False, quoting=pick(rng, [0, 1])).splitlines()
    if rng.random() < 0.2:
        lines.insert(rng.integers(1, len(lines)), pick(rng, ["", "# checked", lines[0]]))
    lines = pick(rng, [[], ["# station 7"], ["River gauge", ""]]) + lines
    text = pick(rng, ["\n", "\r\n"]).join(lines + pick(rng, [[], [""], ["Source: the gauge"]]))
    return text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"]))


def as_astro(rng, frame):
    table = pytest.importorskip("astropy.table").Table(
        {name: np.array(column.tolist()) for name, column in frame.items()}
    )
    form = pick(rng, ["fits", "votable", "ascii.ecsv", "ascii.ipac"])
    table.write(stream := io.StringIO() if "ascii" in form else io.BytesIO(), format=form)
    return stream.getvalue().encode() if "ascii" in form else stream.getvalue()


def written(rng, table):
    """The file's bytes, and the options that choose the table's rows."""
    frame = pd.DataFrame(time_columns(rng, table.index))
    missing, options = pick(rng, MISSING), {}
    frame["level"] = [missing if np.isnan(y) else f"{y:.2f}" for y in table.level]
    frame["err"] = table.err.to_numpy()
    frame = frame.dropna()
    if rng.random() < 0.3:
        frame = pd.concat([frame.assign(cam="a"), frame.assign(level="7.5", cam="b")[::3]])
        options["where"] = pick(rng, ["cam=a", "cam != b"])
    frame = pick(rng, [frame, frame[::-1], frame.sample(frac=1, random_state=rng)])
    frame = frame[rng.permutation(frame.columns)] if rng.random() < 0.3 else frame
    data = pick(rng, [as_text, as_text, as_astro])(rng, frame.copy())
    return pick(rng, [bytes, gzip.compress, bz2.compress])(data), options


@pytest.mark.parametrize("seed", range(6))
def test_the_form_does_not_change_the_series(read, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(40, 120))
    start = pd.Timestamp("2021-01-13") + pd.Timedelta(int(rng.integers(200)), "h")
    level = (30 + rng.normal(size=n).cumsum()).round(2)
    level[1 + rng.permutation(n - 2)[:5]] = np.nan
    table = pd.DataFrame(
        {"level": level, "err": rng.uniform(0.1, 0.3, n).round(2)},
        pd.date_range(start, periods=n, freq="h"),
    )
    refusals = []
    for _ in range(20):
        data, options = written(rng, table)
        try:
            series = read(data, column="level", yerr="err", **options)
        except InputError as error:
            refusals.append(str(error))
            continue
        assert_array_equal(series.values, level)
        assert_allclose(series.yerr, table.err.where(table.level.notna(), 0))
        assert (series.unit, series.origin[:19]) == ("1 hour", start.isoformat())
    # Refusing everything would pass the rest of this test.
    assert len(refusals) <= 2, refusals


HOURS = pd.date_range("2023-10-27", periods=80, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "delimiter, quoting, spelling",
    [
        (",", 0, "{0:%d/%m/%Y %H:%M:%S} - {1:%d/%m/%Y %H:%M:%S}"),
        (",", 1, "{0:%d.%m.%Y %H:%M} ({0:%Z}) - {1:%d.%m.%Y %H:%M} ({1:%Z})"),
        ("\t", 0, "{0:%Y-%m-%d %H:%M} - {1:%Y-%m-%d %H:%M}"),
        (";", 0, "{0:%d.%m.%Y %H:%M}-{1:%H:%M}"),
    ],
)
def test_intervals_across_a_clock_change(read, delimiter, quoting, spelling):
    cells = [spelling.format(start, start + pd.Timedelta(1, "h")) for start in HOURS]
    price = 80 + np.sin(np.arange(80)).round(2)
    frame = pd.DataFrame({"MTU (CET/CEST)": cells, "Area": "BZN|FR", "Price": price, "In": "EUR"})
    series = read(frame.to_csv(index=False, sep=delimiter, quoting=quoting))
    assert_allclose(series.values, price)
    assert series.dates(np.arange(80)).tolist() == HOURS.tolist()
