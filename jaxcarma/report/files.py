"""Writing files so that a crash leaves either the old one or the new one, never part of one."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxcarma.errors import InputError


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path to write to, which then takes the place of ``path``."""
    final = Path(os.path.realpath(path))
    if final.exists() and not final.is_file():
        raise InputError(f"Cannot write {path}: it exists and is not a regular file.")
    temporary = final.with_name(f".{uuid.uuid4().hex[:12]}.partial{final.suffix}")
    try:
        temporary.touch()
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(final)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def writable_directory(
    path: str | os.PathLike[str], names: tuple[str, ...] = (), inputs: Iterable[Path] = ()
) -> Path:
    """Make the directory and prove that it takes files, before any time is spent on filling it."""
    directory = Path(path)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        probe = directory / f".{uuid.uuid4().hex[:12]}.partial"
        probe.write_bytes(b"jaxcarma")
        probe.unlink()
    except OSError as error:
        cause = "it is a file" if directory.is_file() else error.strerror
        raise InputError(f"Cannot write to the directory {path}: {cause}.") from error
    read = {one.resolve() for one in inputs}
    for name in names:
        if (directory / name).resolve() in read:
            raise InputError(
                f"{directory / name} is an input, and would be overwritten. Change --out."
            )
        if (directory / name).is_dir():
            raise InputError(f"Cannot write {directory / name}: it is a directory.")
    return directory


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")


def csv_text(table: Any) -> str:
    """A DataFrame's CSV. Text that a spreadsheet would run as a formula gets a leading quote."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
        return f"'{cell}" if risky else cell

    table = table.rename(columns=inert)
    words = {name: table[name].map(inert) for name in table if table[name].dtype.kind in "OUT"}
    return table.assign(**words).to_csv(index=False, lineterminator="\n")
