"""A table from a file of any of the supported formats."""

import csv
import io
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcarma.data import limits, names
from jaxcarma.data.files.astro import astro_format, read_astro
from jaxcarma.data.files.decode import ZIP, read_bytes, require, to_utf8
from jaxcarma.data.files.table import Table
from jaxcarma.data.files.text import read_text
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import Remarks, listed, printable, quoted
from jaxcarma.errors import InputError


def load_table(path: Path, options: ReadOptions, id_column: str | None, remarks: Remarks) -> Table:
    """The file's first bytes tell its format."""
    data = read_bytes(path)
    if data.startswith(ZIP):
        return read_text(_sheet_as_text(data, options.sheet, remarks), options, id_column, remarks)
    kind = astro_format(data)
    if options.sheet is not None and kind not in ("FITS", "VOTable"):
        raise InputError(
            f"--sheet applies to xlsx workbooks, FITS files and VOTables, and {printable(path)} is "
            "not one."
        )
    if kind:
        return read_astro(data, kind, options, remarks)
    if data.startswith(b"\x93NUMPY"):
        return _read_npy(data)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\x00" in data[:200]):
        return _read_parquet(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    return read_text(to_utf8(data, options.encoding, remarks), options, id_column, remarks)


def _read_npy(data: bytes) -> Table:
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        first = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = header(stream)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        # A view of the bytes allocates nothing, whatever size the header claims.
        array = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
        array = array.reshape(shape, order="F" if fortran else "C")
    except Exception as error:  # A damaged header fails in the tokenizer or the parser, too.
        raise InputError(f"The .npy file cannot be read: {printable(error)}.") from None
    # A few long rows, as np.save(path, [times, values]) writes them, cannot be a series each.
    if array.ndim == 2 and len(array) < limits.MIN_VALUES <= array.shape[1]:
        array = array.T
    fields = dtype.names or ()
    if array.ndim not in (1, 2) or any(array[field].ndim != 1 for field in fields):
        raise InputError(f"The array has shape {shape}, but must be one series or one table.")
    limits.check_rows(len(array))
    if fields:
        columns = [array[field] for field in fields]
    else:
        limits.check_columns(math.prod(array.shape[1:]))
        columns = [array] if array.ndim == 1 else list(array.T)
    if dtype.kind == "c":
        raise InputError("The array holds complex numbers, but a series must be real.")
    labels = list(fields) or (
        ["y"] if array.ndim == 1 else map(names.numbered, range(len(columns)))
    )
    native = [c.astype(str if c.dtype.kind == "S" else c.dtype.newbyteorder("=")) for c in columns]
    return Table(list(labels), [pd.Series(c, copy=False) for c in native], named=bool(fields))


def _read_parquet(data: bytes) -> Table:
    parquet = require("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        limits.check_rows(file.metadata.num_rows)
        limits.check_columns(file.metadata.num_columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except Exception as error:  # pyarrow has no one class for a damaged file.
        raise InputError(f"The Parquet file cannot be read: {printable(error)}") from None
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    labels = [str(level.name or "index") for level in levels] + list(map(str, frame.columns))
    columns = [pd.Series(level) for level in levels]
    columns += [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
    return Table(labels, columns)


def _sheet_as_text(data: bytes, wanted: str | None, remarks: Remarks) -> bytes:
    """A sheet as CSV, since sheets have the same titles, totals and typed-in dates as text."""
    openpyxl = require("openpyxl", "xlsx")
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips, which hold no data.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose_sheet(book.worksheets, wanted)
            rows = list(sheet.iter_rows(values_only=True))
    except InputError:
        raise
    except Exception as error:  # Nor has openpyxl.
        raise InputError(f"The workbook cannot be read: {printable(error)}") from None
    if len(book.worksheets) > 1:
        remarks.notes.append(f"Read the sheet {quoted(sheet.title)}.")
    used = sorted({i for row in rows for i, cell in enumerate(row) if cell is not None})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        cells = [row[i] if i < len(row) else None for i in used]
        cells = [" ".join(c.splitlines()) if isinstance(c, str) else c for c in cells]
        writer.writerow(cells if any(cell is not None for cell in cells) else [])
    return text.getvalue().encode()


def _choose_sheet(sheets: list[Any], wanted: str | None) -> Any:
    for sheet in sheets:
        # Some programs record a wrong size, which would cut the rows short.
        sheet.reset_dimensions()
    if wanted is not None:
        return sheets[names.find_name([s.title for s in sheets], wanted, "--sheet", "sheet")]

    def has_series(sheet: Any) -> bool:
        rows = sheet.iter_rows(max_row=200, values_only=True)
        filled = sum(any(isinstance(cell, int | float) for cell in row) for row in rows)
        return filled >= limits.MIN_VALUES

    full = [sheet for sheet in sheets if has_series(sheet)] or sheets
    if len(full) > 1:
        titles = listed(sheet.title for sheet in full)
        raise InputError(f"The workbook has the sheets {titles}. Choose one with --sheet.")
    return full[0]
