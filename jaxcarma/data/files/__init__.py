"""Series from files. pandas is imported only when one is read."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import counted, printable
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError

_DEFAULTS = ReadOptions()


def _reader(paths: list[Path], options: ReadOptions, id_column: str | None = None) -> Any:
    from jaxcarma.data.files.bands import BandReader
    from jaxcarma.data.files.reader import Reader

    if not paths:
        raise InputError("The list of files is empty.")
    if options.has_bands or len(paths) > 1:
        return BandReader(paths, options, id_column)
    return Reader(paths[0], options, id_column)


def read_series(path: Any, options: ReadOptions = _DEFAULTS, *, noise: bool = False) -> Any:
    """Read a `Series` from a table in any of the formats that docs/input.md lists. A list of files,
    or options that name bands, give a `BandSeries`.

    `noise` says that the model has white noise. With that or with errors, times may repeat.

    Raises:
        InputError: If the file cannot be used, or is ambiguous in a way that an option settles.
    """
    paths = path if isinstance(path, list | tuple) else [path]
    return _reader([Path(one).expanduser() for one in paths], options).series(noise=noise)


def read_many(
    path: str | os.PathLike[str],
    id_column: str,
    options: ReadOptions = _DEFAULTS,
    *,
    noise: bool = False,
) -> Iterator[tuple[str, Series | InputError]]:
    """Read a long table: each id with its series or its error, in order of first appearance.

    Raises:
        InputError: At the call, for a fault of the whole file such as a missing column.
    """
    reader = _reader([Path(path).expanduser()], options, id_column)

    def each() -> Iterator[tuple[str, Series | InputError]]:
        for key, rows in reader.groups.items():
            result: Series | InputError
            try:
                if not key:
                    raise InputError(
                        f"The id is empty in {counted(len(rows), 'row')}, "
                        f"from data row {rows[0] + 1}. Give every row an id."
                    )
                result = reader.series(rows, noise)
            except InputError as error:
                result = error
            yield printable(key), result

    return each()
