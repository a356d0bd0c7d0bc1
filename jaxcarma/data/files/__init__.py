"""Series from files. pandas is imported only when one is read."""

import os
from collections.abc import Iterator
from pathlib import Path

from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import counted, printable
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError

_DEFAULTS = ReadOptions()


def read_series(
    path: str | os.PathLike[str], options: ReadOptions = _DEFAULTS, *, noise: bool = False
) -> Series:
    """Read one series from a table in any of the formats that docs/input.md lists.

    `noise` says that the model has white noise. With that or with errors, times may repeat.

    Raises:
        InputError: If the file cannot be used, or is ambiguous in a way that an option settles.
    """
    from jaxcarma.data.files.reader import Reader

    return Reader(Path(path).expanduser(), options).series(noise=noise)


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
    from jaxcarma.data.files.reader import Reader

    reader = Reader(Path(path).expanduser(), options, id_column)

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
