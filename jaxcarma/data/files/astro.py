"""FITS tables, VOTable, IPAC and ECSV, through astropy."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxcarma.data import limits, names
from jaxcarma.data.files.decode import require, to_utf8
from jaxcarma.data.files.table import Table
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.quantities import bare, is_a, plain_times, unit_of
from jaxcarma.data.remarks import Remarks, listed, printable, quoted
from jaxcarma.errors import InputError

# The fluxes of Kepler's, K2's and TESS's light curves, the most corrected first.
_FLUXES = ("PDCSAP_FLUX", "KSPSAP_FLUX", "DET_FLUX", "SAP_FLUX")


def astro_format(data: bytes) -> str | None:
    """The name of the format, if it is one of the astronomers'."""
    head = data[:200_000].removeprefix(b"\xef\xbb\xbf").lstrip()
    if head.startswith(b"SIMPLE  ="):
        return "FITS"
    if head.startswith(b"# %ECSV"):
        return "ECSV"
    if head.startswith(b"<") and re.search(rb"<(\w+:)?VOTABLE", head):
        return "VOTable"
    # Other tables with pipes have them in their rows too.
    if re.match(rb"(?:\\.*\n\s*)*+(?:\|.*\|[ \t\r]*\n){1,4}[^|\n]*\w[^|\n]*\n", head):
        return "IPAC"
    return None


def read_astro(data: bytes, kind: str, options: ReadOptions, remarks: Remarks) -> Table:
    """The table of a file in the format `kind`."""
    tables = require("astropy.table", "astro", kind)
    try:
        with warnings.catch_warnings():
            # astropy warns of units and keywords outside the standards, which spoil no numbers.
            warnings.simplefilter("ignore")
            if kind == "FITS":
                found = tables.Table.read(_fits_table(data, options, remarks))
            elif kind == "VOTable":
                found = _votable(data, options, remarks)
            else:
                limits.check_rows(data.count(b"\n") - 1)
                limits.check_text(0, data.count(b"\n#") + data.count(b"\n\\"))
                lines = to_utf8(data, options.encoding, remarks).decode().split("\n")
                found = tables.Table.read(lines, format=f"ascii.{kind.lower()}")
            return _as_table(found, remarks)
    except InputError:
        raise
    except Exception as error:  # astropy has no one class for a damaged file.
        raise InputError(f"The {kind} file cannot be read: {printable(error)}") from None


def _choose(titles: list[str], sizes: list[int], options: ReadOptions, remarks: Remarks) -> int:
    if not titles:
        raise InputError("The file holds no table. Images and spectra cannot be read as a series.")
    if options.sheet is not None:
        return names.find_name(titles, options.sheet, "--sheet", "table")
    full = [i for i, size in enumerate(sizes) if size >= limits.MIN_VALUES] or [0]
    # A list of good time intervals comes with most X-ray light curves.
    full = [i for i in full if "GTI" not in titles[i].upper()] or full
    if len(full) > 1:
        found = listed(titles[i] for i in full)
        raise InputError(f"The file has the tables {found}. Choose one with --sheet.")
    if len(titles) > 1:
        remarks.notes.append(f"Read the table {quoted(titles[full[0]])}.")
    return full[0]


def _fits_table(data: bytes, options: ReadOptions, remarks: Remarks) -> Any:
    from astropy.io import fits

    units = [
        unit
        for unit in fits.open(io.BytesIO(data), disable_image_compression=True)
        if isinstance(unit, fits.BinTableHDU | fits.TableHDU) and "ZIMAGE" not in unit.header
    ]
    sizes = [unit.header["NAXIS2"] for unit in units]
    unit = units[_choose([unit.name for unit in units], sizes, options, remarks)]
    limits.check_rows(unit.header["NAXIS2"])
    return unit


def _votable(data: bytes, options: ReadOptions, remarks: Remarks) -> Any:
    from astropy.io import votable

    # astropy would fetch the address, and allocates as many rows as the file claims.
    if re.search(rb"<(\w+:)?STREAM[^>]*\shref\s*=", data):
        raise InputError("The VOTable only points to its data. Give the file that holds them.")
    for claim in re.findall(rb"\snrows\s*=\s*[\"']\s*(\d{1,18})", data):
        limits.check_rows(int(claim))
    found = list(votable.parse(io.BytesIO(data), verify="ignore").iter_tables())
    titles = [table.name or table.ID or "" for table in found]
    chosen = _choose(titles, [len(table.array) for table in found], options, remarks)
    return found[chosen].to_table(use_names_over_ids=True)


def _as_table(found: Any, remarks: Remarks) -> Table:
    limits.check_rows(len(found))
    limits.check_columns(len(found.colnames))
    labels: list[str] = []
    columns, units = [], {}
    for name in found.colnames:
        column = found[name]
        if is_a(column, "astropy.time", "Time", "TimeDelta"):
            column, unit = plain_times(column)
            units[len(labels)] = unit.removeprefix("1 ")
        elif not isinstance(column, np.ndarray) or column.ndim != 1:
            continue
        elif unit_of(column) is not None:
            units[len(labels)] = unit_of(column)
        labels.append(name)
        columns.append(_as_column(bare(column)))
    if skipped := [name for name in found.colnames if name not in labels]:
        remarks.notes.append(f"Skipped {listed(skipped, 5)}, with more than one value in a row.")
    if not labels:
        raise InputError("No column of the table has one value in each row.")

    upper = [label.upper() for label in labels]
    flux = next((name for name in _FLUXES if name in upper and "TIME" in upper), None)
    defaults = {} if flux is None else {"time": "TIME", "column": flux}
    if flux is not None:
        units.setdefault(upper.index("TIME"), "day")
    if f"{flux}_ERR" in upper:
        defaults["yerr"] = f"{flux}_ERR"
    return Table(labels, columns, units=units, defaults=defaults)


def _as_column(column: Any) -> pd.Series:
    array, mask = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="replace")
    cells = pd.Series(array.astype(array.dtype.newbyteorder("=")))
    return cells.mask(mask) if mask.any() else cells
