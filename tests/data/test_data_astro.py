"""Astronomers' tables, astropy's quantities and times, and xarray's coordinates."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxcarma.data import ReadOptions, as_series, read_series
from jaxcarma.errors import InputError

u = pytest.importorskip("astropy.units")
fits, tables, time = (pytest.importorskip(f"astropy.{n}") for n in ("io.fits", "table", "time"))

K = np.arange(40)
DAYS = 59000 + K + 0.3 * np.sin(K) ** 2
Y = 5 + np.cos(K / 3)


def as_fits(**extensions):
    units = [fits.BinTableHDU(tables.Table(one), name=name) for name, one in extensions.items()]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ipac", "ascii.ecsv"])
def test_units_masks_and_text(tmp_path, form):
    table = tables.Table(
        {
            "t": DAYS * u.d,
            "flux": tables.MaskedColumn(Y, mask=K == 3, unit="mJy"),
            "flux_err": np.full(40, 1e-4) * u.Jy,
            "band": np.where(K < 30, "g", "r"),
        }
    )
    table.write(tmp_path / "table", format=form)
    series = read_series(tmp_path / "table", ReadOptions(yerr="flux_err", where="band=g"))
    kept = (K < 30) & (K != 3)
    assert_allclose(series.values, Y[kept])
    assert_allclose(series.start + series.times, DAYS[kept], rtol=1e-14)
    assert_allclose(series.yerr, 0.1)
    assert (series.unit, series.findings) == ("1 day", ())


@pytest.mark.parametrize("quality", ["QUALITY", "SAP_QUALITY"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_missions_file_needs_no_option(read, quality, pack):
    flux = np.where(K == 9, np.nan, Y).astype(np.float32)
    columns = {"TIME": 1325.3 + K / 720, "TIMECORR": K * 1e-7, "CADENCENO": K, quality: 0 * K}
    columns |= {"SAP_FLUX": 2 * flux, "SAP_FLUX_ERR": flux / 9}
    columns |= {"PDCSAP_FLUX": flux, "PDCSAP_FLUX_ERR": flux / 50}
    data = pack(as_fits(LIGHTCURVE=columns))
    series = read(data)
    assert_array_equal(series.values, flux)
    assert_array_equal(series.yerr, np.nan_to_num(flux / 50))
    assert (series.duration(series.delta * 720), series.findings) == ("1 day", ())
    assert read(data, column="SAP_FLUX").findings[0].values["option"] == "--yerr SAP_FLUX_ERR"


def test_several_tables(read):
    data = as_fits(SOFT={"mjd": DAYS, "rate": Y}, HARD={"mjd": DAYS, "rate": 2 * Y})
    with pytest.raises(InputError, match="'SOFT', 'HARD'.*--sheet"):
        read(data)
    assert_array_equal(read(data, sheet="hard").values, 2 * Y)


def test_faulty_files(read):
    with pytest.raises(InputError, match="holds no table"):
        read(as_fits())
    with pytest.raises(InputError, match="FITS file cannot be read"):
        read(as_fits(LC={"mjd": DAYS, "rate": Y})[:5900])
    with pytest.raises(InputError, match="only points to its data"):
        read('<VOTABLE><DATA><FITS><STREAM href="rows.fits"/></FITS></DATA></VOTABLE>')


@pytest.mark.parametrize("name", ["table.fits", "table.vot", "ipac.tbl"])
def test_the_extra_is_named(read_case, monkeypatch, name):
    monkeypatch.setitem(sys.modules, "astropy.table", None)
    with pytest.raises(InputError, match=r"jaxcarma\[astro\]"):
        read_case(name)


def test_quantities():
    series = as_series(Y * u.mJy, times=DAYS * u.d, yerr=np.full(40, 1e-4) * u.Jy)
    assert_array_equal(series.values, Y)
    assert_allclose(series.yerr, 0.1)
    assert series.unit == "1 day"
    assert_allclose(as_series(Y * u.ABmag, yerr=20 * u.mmag).yerr, 0.02)
    assert as_series(Y, 30 * u.min).duration(240) == "4 hours"
    assert as_series(Y, 30 * u.min, times=K / 2 * u.h).delta == 0.5
    with pytest.raises(InputError, match="cannot be converted"):
        as_series(Y * u.mJy, yerr=0.1 * u.mag)


def test_times():
    series = as_series(Y, times=time.Time(DAYS, format="mjd"))
    assert_allclose(series.start + series.times, DAYS, rtol=1e-14)
    assert_allclose(series.locate(time.Time([59003.5], format="mjd")), 59003.5)
    hours = as_series(Y, times=time.Time("2024-01-01") + K * u.h)
    assert (hours.complete, hours.unit, hours.origin) == (True, "1 hour", "2024-01-01T00:00:00")


def test_times_to_locate_are_converted_to_the_series_own():
    series = as_series(Y, times=time.Time(DAYS, format="mjd"))
    assert_allclose(series.locate([36] * u.h), 1.5)
    for when in (time.Time([2459004.0], format="jd"), time.Time("2020-06-03T12:00")):
        with pytest.raises(InputError, match="give numbers"):
            series.locate(when)
    dated = as_series(Y, times=pd.date_range("2020-05-31", periods=40, freq="6h"))
    assert_allclose(dated.locate(time.Time(59003.5, format="mjd")), 14)
    assert_allclose(dated.locate(2 * u.d), 8)


def test_xarray_coordinates():
    dates = pd.date_range("2020-01-01", periods=300).delete(slice(100, 200))
    array = xr.DataArray(np.sin(np.arange(200)), {"time": dates}, name="level")
    for form in (array, array.expand_dims(site=["a"])):
        series = as_series(form)
        assert (series.name, series.holes, series.unit) == ("level", 100, "1 day")
    hours = xr.DataArray(Y, {"t": ("t", 2.0 * K, {"units": "hours since 2000-01-01"})})
    assert (as_series(hours).delta, as_series(hours).unit) == (2, "1 hour")
    with pytest.raises(InputError, match="dimensions 'site', 'time'"):
        as_series(array.expand_dims(site=["a", "b"]))
