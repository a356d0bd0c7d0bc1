"""From a file on disk to plain bytes, and from those to UTF-8 text with Unix line ends."""

import bz2
import codecs
import gzip
import importlib
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

from jaxcarma.data import limits
from jaxcarma.data.remarks import Remarks, listed, printable, quoted
from jaxcarma.errors import InputError

_OPENERS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ",): lzma.open,
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
ZIP = b"PK\x03\x04"


def require(module: str, extra: str, kind: str = "") -> Any:
    """The optional module that reads files of this kind."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {kind or extra} files needs {module.split('.')[0]}: "
            f"pip install 'jaxcarma[{extra}]'."
        ) from None


def read_bytes(path: Path) -> bytes:
    """A file's contents, decompressed. The contents decide, whatever the file is called."""
    try:
        if path.is_dir():
            raise InputError(f"{printable(path)} is a directory, not a file.")
        _check_size(path.stat().st_size)
        with path.open("rb") as stream:
            data = _read_capped(stream)
    except FileNotFoundError:
        raise InputError(f"The file {printable(path)} does not exist.") from None
    except OSError as error:
        raise InputError(f"The file {printable(path)} cannot be read: {error.strerror}.") from None
    try:
        for signatures, opener in _OPENERS.items():
            if data.startswith(signatures):
                return _unpack(data, opener)
        return _unzip(data) if data.startswith(ZIP) else data
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise InputError(
            f"{printable(path)} is damaged or cut short, and cannot be unpacked: {printable(why)}"
        ) from None


def _check_size(size: int, verb: str = "holds") -> None:
    if size > limits.MAX_BYTES:
        raise InputError(
            f"The file {verb} more than the limit of {limits.MAX_BYTES:,} bytes. "
            "Keep only the rows and columns that you need."
        )


def _check_packing(size: int, packed: int) -> None:
    if size > max(limits.UNCHECKED_BYTES, limits.MAX_PACKING * packed):
        raise InputError(
            f"The file unpacks to more than {limits.MAX_PACKING} times its size, which a table of "
            "measurements does not. If it is one, unpack it first."
        )


def _read_capped(stream: Any) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(2**24):
        size += len(piece)
        _check_size(size)
        pieces.append(piece)
    return b"".join(pieces)


def _unpack(data: bytes, opener: Any) -> bytes:
    """The first part shows how far the whole would unpack, so a refusal costs little."""
    source, pieces, size = io.BytesIO(data), [], 0
    with opener(source) as stream:
        while piece := stream.read(2**22):
            size += len(piece)
            _check_size(size)
            if size > limits.UNCHECKED_BYTES:
                # The margin allows for a file whose start packs better than its end.
                _check_size(int(0.9 * size * len(data) / source.tell()), "would unpack to")
                _check_packing(size, source.tell())
            pieces.append(piece)
    return b"".join(pieces)


def _unzip(data: bytes) -> bytes:
    """The only file of an archive. A workbook is an archive too, and is left as it is."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        _check_size(size)
        _check_packing(size, len(data))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "xl/workbook.xml" in names:
            return data
        if len(names) != 1:
            raise InputError(f"The archive holds {listed(names, 5)}. Unpack it, and give one file.")
        return archive.read(names[0])


def to_utf8(data: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    """Text as UTF-8. It stays bytes because pandas parses those without another copy."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding and (marked is None or _same_family(marked, encoding)):
        remarks.used.add("encoding")
    encoding = marked or encoding or _unmarked_utf16(data[:2000])
    if encoding:
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode()
        except LookupError:
            raise InputError(f"--encoding {quoted(encoding)} is not a known encoding.") from None
        except UnicodeError as error:
            raise InputError(
                f"The file is not {encoding} text ({error}): see --encoding."
            ) from None
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            # Digits are the same in every code page, so a wrong guess can spoil only names.
            data = data.decode("cp1252", errors="replace").encode()
            remarks.notes.append(
                "The text is not UTF-8, and is read as Windows-1252. "
                "If names look wrong, give --encoding."
            )
    data = data.rstrip(b"\x1a\x00")
    if b"\x00" in data:
        line = data.count(b"\n", 0, data.index(b"\x00")) + 1
        raise InputError(
            f"The file is not text, .npy, Parquet, FITS or xlsx: line {line:,} holds a NUL byte. "
            "Remove it, save the file as CSV, or if it is text in an unusual encoding, give "
            "--encoding."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _same_family(marked: str, encoding: str) -> bool:
    """Whether the byte-order mark, which has the last word, agrees with the user's encoding."""
    digits = marked.split("-")[1]
    return encoding.lower().replace("-", "").replace("_", "").startswith(f"utf{digits}")


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits in UTF-16 have a zero for every other byte."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
