"""A description of a program that is the same in every process that would compile the same code."""

from __future__ import annotations

import collections
import dataclasses
import functools
import hashlib
import os
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

_KNOWN_CODE = ("jaxcarma", "builtins", "numpyro")
_LIBRARIES = ("jax", "jaxlib", "numpy", "blackjax", "numpyro")


class ForeignCode(Exception):
    """The program would hold a user's function or class, which can change at any time."""


def name_of(code: Any) -> str:
    """Of a function or class whose behaviour the versions in `environment` decide."""
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "<")
    if module.partition(".")[0] not in _KNOWN_CODE or "<" in name:
        raise ForeignCode
    return f"{module}.{name}"


def _static(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (tuple, list):
        return [_static(entry) for entry in value]
    if type(value) in (dict, collections.OrderedDict):
        return {"items": _static(list(value.items()))}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return name_of(type(value)), _static(tuple(value))
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return name_of(type(value)), [_static(getattr(value, field.name)) for field in fields]
    raise ForeignCode


def describe(structure: Any) -> Any:
    """A pytree's classes and static fields, in plain values."""
    if (node := structure.node_data()) is None:
        return "array"
    return name_of(node[0]), _static(node[1]), [describe(child) for child in structure.children()]


def _source_digest() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    files = sorted(root.rglob("*.py"))
    for path in files:
        digest.update(f"{path.relative_to(root)}\0".encode() + path.read_bytes())
    # Without source files, as in a zipped package, nothing says that two processes agree.
    return digest.hexdigest() if files else os.urandom(16).hex()


# Taken at import, because the files may be upgraded while this process runs the old code.
_SOURCE = _source_digest()


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "absent"


def _processor() -> list[str]:
    """XLA uses every instruction that this CPU has, and a home folder may serve several CPUs."""
    try:
        with open("/proc/cpuinfo", encoding="ascii", errors="replace") as stream:
            lines = stream.read(2**14).partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    features = [line for line in lines if line.startswith(("flags", "Features", "model name"))]
    return [platform.machine(), *(features or [platform.node(), platform.processor()])]


@functools.cache
def environment(device: Any) -> str:
    """All else that compiled code depends on."""
    return repr(
        [
            _SOURCE,
            sys.version,
            jax.__version__,
            [_version(library) for library in _LIBRARIES],
            [device.platform, device.device_kind, device.id, device.client.platform_version],
            _processor(),
            os.environ.get("XLA_FLAGS", ""),
        ]
    )
