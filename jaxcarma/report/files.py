"""Writing files so that a crash leaves either the old one or the new one, never part of one."""

from __future__ import annotations

import os
import signal
import stat
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxcarma.errors import InputError

POSTERIOR = "posterior.nc"
"""The saved fit, in a folder of results."""


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """As far as is allowed: only root may give a file away, and some disks have no modes."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a temporary path to write to, which then takes the place of ``path``, and its mode."""
    final = Path(os.path.realpath(path))
    if final.exists() and not final.is_file():
        raise InputError(f"Cannot write {path}: it exists and is not a regular file.")
    temporary = final.with_name(f".{uuid.uuid4().hex[:12]}.partial{final.suffix}")
    try:
        old = final.stat() if final.exists() else None
        # The old file may be private, so its replacement is private while it is written.
        temporary.touch(0o666 if old is None else 0o600)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if old is not None:
                _copy_permissions(old, temporary)
            temporary.replace(final)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect after the block, so that files which belong together are all written."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if received:
        handler(signal.SIGINT, None)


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
