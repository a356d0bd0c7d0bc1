"""Compiled programs kept on disk between processes. A failure here only ever costs a compile.

An entry is a pickle, so loading one runs code. The folder is therefore used only if it belongs to
this user and nobody else can write to it.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import stat
import tempfile
import zlib
from pathlib import Path
from typing import Any

DEFAULT_MEGABYTES = 512
_SUFFIX = ".jaxcarma-program"


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """The cache's folder, made if need be; None if the cache is off or cannot be trusted."""
    chosen = os.environ.get("JAXCARMA_CACHE", "")
    if chosen.lower() in ("off", "0", "false", "none"):
        return None
    try:
        if not chosen:
            import platformdirs

            chosen = platformdirs.user_cache_dir("jaxcarma", appauthor=False)
        path = Path(chosen).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _limit() -> float:
    try:
        return float(os.environ.get("JAXCARMA_CACHE_MB", DEFAULT_MEGABYTES)) * 2**20
    except ValueError:
        return DEFAULT_MEGABYTES * 2**20


def _path(directory: Path, description: str) -> Path:
    return directory / (hashlib.sha256(description.encode()).hexdigest()[:40] + _SUFFIX)


def _checksum(description: str, body: bytes) -> bytes:
    return hashlib.sha256(description.encode() + body).digest()


def load(description: str, device: Any) -> Any:
    """The executable that was stored under this description, or None."""
    if (directory := folder()) is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        with (path := _path(directory, description)).open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                return None
            checksum, body = stream.read(32), stream.read()
        # Damaged machine code would crash the process, or give wrong numbers.
        if checksum != _checksum(description, body):
            return None
        code, inputs, outputs = pickle.loads(zlib.decompress(body))
        executable = deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return executable


def store(description: str, executable: Any) -> None:
    if (directory := folder()) is None:
        return
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        content = pickle.dumps(serialize(executable))
        # JAX links LAPACK while it lowers a call. A process that only loads one would crash.
        if b"lapack_" in content:
            return
        body = zlib.compress(content, 1)
        # Written under another name first, so that no other process reads half of it.
        handle, temporary = tempfile.mkstemp(_SUFFIX, "partial-", directory)
        try:
            with os.fdopen(handle, "wb") as stream:
                stream.write(_checksum(description, body) + body)
            os.replace(temporary, _path(directory, description))
        finally:
            Path(temporary).unlink(missing_ok=True)
        _trim(directory)


def _trim(directory: Path) -> None:
    """Remove the entries that were used longest ago. Other files are never touched."""
    entries = []
    for path in directory.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    room = _limit()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)
