"""Untidy text files give the values of the clean one, or an error that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxcarma.data import ReadOptions, limits, read_series
from jaxcarma.errors import InputError

VALUES = [1234.5, -17.25, 980.0, 2500.75, -1001.5, 3.5, 44.0, 1234567.25, 0.125, -8.0]
TIMES = [0.5 * k for k in range(10)]


def rows(delimiter=",", spell=repr, time=repr):
    return "".join(f"{time(t)}{delimiter}{spell(v)}\n" for t, v in zip(TIMES, VALUES, strict=True))


def comma(number):
    return repr(number).replace(".", ",")


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def zipped(*members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in members:
            archive.writestr(name, CLEAN)
    return stream.getvalue()


HEADER = "time,value\n"
CLEAN = HEADER + rows()
FORMS = {
    "clean": CLEAN,
    "tabs": "time\tvalue\n" + rows("\t"),
    "runs of tabs": "time\tvalue\n" + rows("\t\t"),
    "spaces": "  time    value\n" + rows("   ", time=lambda t: f"{t:6}"),
    "pipes": "time|value\n" + rows("|"),
    "padded cells": " time , value \n" + rows(" , "),
    "comma and tab": "time,\tvalue\n" + rows(",\t"),
    "quoted": '"time","value"\n' + rows(spell=lambda v: f'"{v}"', time=lambda t: f'"{t}"'),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("series.csv"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("time,température\n" + rows()).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": "time;value\n" + rows(";", comma, comma),
    "decimal commas, tabs": "time\tvalue\n" + rows("\t", comma, comma),
    "decimal commas, spaces": "time value\n" + rows(" ", comma, comma),
    "decimal commas, quoted": HEADER + rows(spell=lambda v: f'"{comma(v)}"'),
    "thousands commas": HEADER + rows(spell=lambda v: f'"{v:,}"'),
    "thousands points": "time;value\n" + rows(";", german, comma),
    "thousands spaces": "time;value\n" + rows(";", lambda v: german(v).replace(".", "\u202f")),
    "thousands apostrophes": HEADER + rows(spell=lambda v: f"{v:,}".replace(",", "'")),
    "currency": HEADER + rows(spell=lambda v: f'"${v:,}"'),
    "brackets": HEADER + rows(spell=lambda v: f"({-v})" if v < 0 else v),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "trailing minus": HEADER + rows(spell=lambda v: f"{-v}-" if v < 0 else v),
    "full-width digits": HEADER
    + rows(spell=lambda v: "".join(chr(ord(c) + 0xFEE0) for c in repr(v))),
    "fortran": rows(" ", lambda v: f"{v:.10E}".replace("E", "D")),
    "titles": "Gauge 7, north pier\nExported 2024-03-01\n\n" + CLEAN,
    "padded title": "Gauge 7,\n,\n" + CLEAN,
    "metadata": "latitude,52.5\nstation,Hel\n" + CLEAN,
    "sep line": "sep=;\ntime;value\n" + rows(";"),
    "units row": HEADER + "(s),(m)\n" + rows(),
    "name on two lines": 'time,"water\nlevel"\n' + rows(),
    "comments": "# made by 'gauge', v2\n" + CLEAN.replace("\n2.0,", "\n# recalibrated\n2.0,"),
    "trailing comment": CLEAN.replace("980.0", "980.0  # checked"),
    "commented header": "# time value\n" + rows(" "),
    "blank rows": CLEAN.replace("\n2.0,", "\n\n,\n   \n2.0,") + "\n\n",
    "footer": CLEAN + "Total,1239313.4\nSource: harbour office\n",
    "repeated header": CLEAN.replace("\n2.0,", "\n" + HEADER + "2.0,"),
    "trailing delimiters": HEADER + rows().replace("\n", ",\n"),
    "trailing delimiters throughout": CLEAN.replace("\n", ",\n"),
    "no header": rows(),
    "newest first": HEADER + "".join(reversed(rows().splitlines(keepends=True))),
    "shuffled": HEADER + "".join(sorted(rows().splitlines(keepends=True), key=lambda r: r[::-1])),
    "repeated row": CLEAN + "1.0,980.0\n",
    "pandas index": ",time,value\n" + "".join(f"{k},{r}\n" for k, r in enumerate(rows().split())),
    "R row names": '"time","value"\n'
    + "".join(f'"{k + 1}",{r}\n' for k, r in enumerate(rows().split())),
    "text with spaces": "time,site,value,state\n" + rows(",North Pier,", lambda v: f"{v},ok"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_like_the_clean_file(read, form):
    series = read(FORMS[form])
    assert_array_equal(series.values, VALUES)
    assert (series.delta, series.start, series.times, series.warnings) == (0.5, 0.0, None, ())


@pytest.mark.parametrize("header", ["", "value\n", "Water level\n", "# value\n"])
@pytest.mark.parametrize("spell", [repr, lambda v: f'"{v:,}"'])
def test_one_column(read, header, spell):
    series = read(header + "\n".join(map(spell, VALUES)), delta=0.1)
    assert_array_equal(series.values, VALUES)
    assert series.delta == 0.1


def test_one_column_of_decimal_commas_needs_a_header_or_the_option(read):
    body = "\n".join(map(comma, VALUES))
    assert_array_equal(read("value\n" + body).values, VALUES)
    assert_array_equal(read(body, decimal=",").values, VALUES)
    assert read(body, decimal=".", column="2").values[1] == 25
    with pytest.raises(InputError, match="--decimal"):
        read(body)


def test_rising_decimal_commas_under_one_name_are_ambiguous(read):
    text = "price\n" + "".join(f"{10 + 3 * k},{k % 4 + 1}\n" for k in range(9))
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal=",").values[1] == 13.2
    assert read(text, decimal=".").values[1] == 2


@pytest.mark.parametrize("delimiter", ",;|\t")
def test_row_that_lacks_a_cell_is_reported(read, delimiter):
    text = "time,value,depth\n" + rows(spell=lambda v: f"{v},7")
    short, empty = text.replace("980.0,", ""), text.replace("980.0,7", "980.0,")
    (warning,) = read(short.replace(",", delimiter), column="value").warnings
    assert "fewer than 3 cells" in warning
    assert read(empty.replace(",", delimiter), column="value").warnings == ()


def test_two_columns_of_integers_are_not_one_decimal(read):
    assert_array_equal(read("".join(f"{k},{k % 3}\n" for k in range(9))).values, [0, 1, 2] * 3)


@pytest.mark.parametrize("delimiter, mark, other", [(";", ".", ","), ("\t", ",", ".")])
def test_three_digits_after_a_mark_are_ambiguous(read, delimiter, mark, other):
    text = f"time{delimiter}y\n" + "".join(f"{k}{delimiter}1{mark}{k}25\n" for k in range(9))
    with pytest.raises(InputError, match=f"1{mark}025.*--decimal"):
        read(text)
    assert read(text, decimal=mark).values[1] == 1.125
    assert read(text, decimal=other).values[1] == 1125


def test_another_column_settles_the_mark(read):
    assert read("time;y\n" + "".join(f"{k},5;1.{k}25\n" for k in range(9))).values[1] == 1125


@pytest.mark.parametrize(
    "word",
    ["", "NA", "n/a", "NaN", "nAn", "null", "None", "#N/A", "#DIV/0!", "-", ".", "?", " NA "],
)
def test_missing_spellings_are_holes(read, word):
    series = read(CLEAN.replace("980.0", word))
    assert_array_equal(series.values, [*VALUES[:2], np.nan, *VALUES[3:]])


@pytest.mark.parametrize("word", ['""', "NA", "#N/A", "nan"])
def test_missing_values_keep_their_place_in_one_column(read, word):
    series = read("\n".join(["value", word, "1", word, *map(str, range(8))]))
    assert_array_equal(series.values, [1, np.nan, *range(8)])
    assert series.start == 1


def test_blank_rows_without_times_are_reported(read):
    text = "value\n1\n\n" + "\n".join(map(str, range(8))) + "\n\n"
    assert_array_equal(read(text).values, [1, *range(8)])
    assert "--missing blank" in read(text).warnings[0]
    assert_array_equal(read(text, missing="blank").values, [1, np.nan, *range(8)])


def test_own_missing_spellings(read):
    text = CLEAN.replace("980.0", "Trace").replace("44.0", "-1")
    assert np.flatnonzero(np.isnan(read(text, missing="trace,-1").values)).tolist() == [2, 6]


@pytest.mark.parametrize("code", [-999, -9999, -99.99, 9999, 9.96921e36])
def test_sentinel_is_missing_with_a_warning(read, code):
    text = "y\n" + "\n".join(map(str, [1, 2, code, *range(7)]))
    assert np.isnan(read(text).values[2])
    assert "--missing none" in read(text).warnings[0]
    assert read(text, missing="none").values[2] == pytest.approx(code)
    confirmed = read(text, missing=str(code))
    assert (confirmed.holes, confirmed.warnings) == (1, ())


def test_nines_among_similar_values_are_values(read):
    series = read("y\n" + "\n".join(map(str, [999, *range(0, 900, 100)])))
    assert (series.values[0], series.warnings) == (999, ())


def test_encoding_option_recovers_names(read):
    data = ("time,уровень\n" + rows()).encode("cp1251")
    assert read(data, encoding="cp1251", column="Уровень").name == "уровень"
    assert any("--encoding" in note for note in read(data).notes)


@pytest.mark.parametrize("delta", [0.1, 1 / 3, 1e-7, np.pi, 60.0, 1e6, 0.0123456789012])
def test_simulated_file_keeps_its_delta(read, delta):
    values = np.random.default_rng(0).normal(size=2001).tolist()
    series = read(HEADER + "".join(f"{k * delta!r},{v!r}\n" for k, v in enumerate(values)))
    assert series.delta == pytest.approx(delta, rel=1e-13)
    assert series.values == pytest.approx(values, rel=1e-12)
    assert series.complete and not series.origin


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "empty"),
        ("# nothing\n", "empty"),
        (HEADER, "too short.*has 0"),
        (HEADER + "0,1\n1,2\n", "too short.*has 2"),
        (CLEAN.replace("980.0", "about 9"), "'about 9' in data row 3.*--missing"),
        (CLEAN.replace("1234.5\n", "oops\n"), "'oops' in data row 1"),
        (CLEAN.replace("980.0", "10²"), "'10²' in data row 3"),
        (CLEAN.replace("980.0", "98\x000"), "line 4 holds a NUL"),
        (CLEAN.replace("-8.0", "oops"), "'oops' in data row 10"),
        (CLEAN.replace("0.0,1234.5", "zero,1234.5"), "'zero' in data row 1"),
        (CLEAN.replace("4.5,-8.0", "late,-8.0"), "'late' in data row 10"),
        (CLEAN.replace("980.0", "inf"), "data row 3 is infinite"),
        (CLEAN.replace("1.0,980", ",980"), "time is missing.*data row 3"),
        (CLEAN.replace("980.0", "9,80"), "'1.0,9,80' has 3 cells"),
        (CLEAN.replace("1234.5\n", "1,234.5\n"), "'0.0,1,234.5' has 3 cells"),
        (HEADER + rows(spell=comma), "2 names.*3 cells"),
        (CLEAN.replace("980.0", '"980.0'), "never closed"),
        ("time,value\n" + rows(spell=lambda v: ""), "No column of values"),
        ("time,value\n" + rows(spell=lambda v: 5), "constant"),
        ("time\n" + "2024-01-01\n" * 9, "No column of values"),
        ("time y err\n" + rows(" ", lambda v: "1" if v == 980 else f"{v} 1"), "'1.0 1' has fewer"),
        (",".join(map(str, range(3000))), "down a column"),
        ('{"y": [1, 2, 3]}', "JSON"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xlsx or CSV"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (zipped("a.csv", "b.csv"), "'a.csv', 'b.csv'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_bad_file_names_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"delta": 0}, "--delta must be"),
        ({"delta": float("nan")}, "--delta must be"),
        ({"delta": 1.0}, "--delta 1 contradicts.*--time none"),
        ({"date_order": "ydm"}, "--date-order must be"),
        ({"transform": "log"}, "--transform must be 'log-squared-returns'"),
        ({"absent": "missing"}, "--absent applies"),
        ({"encoding": "runes"}, "--encoding 'runes'"),
        ({"timezone": "Mars/Olympus"}, "--timezone 'Mars/Olympus'"),
        ({"timezone": "UTC"}, "not dates"),
        ({"sheet": "1"}, "--sheet applies"),
    ],
)
def test_bad_option_names_its_flag(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_missing_file_and_directory(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_series(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="directory"):
        read_series(str(tmp_path), ReadOptions())


def test_limits_are_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 9)
    with pytest.raises(InputError, match="10 rows, and the limit is 9"):
        read(CLEAN)
    monkeypatch.setattr(limits, "MAX_BYTES", 500)
    with pytest.raises(InputError, match="limit of 500 bytes"):
        read(gzip.compress(b"1\n" * 1000))
