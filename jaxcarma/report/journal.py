"""The record of a survey's finished series, from which an interrupted run resumes."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcarma._version import __version__
from jaxcarma.data import BandSeries, Series
from jaxcarma.errors import InputError

if TYPE_CHECKING:
    from jaxcarma.report.result import Result

Row = dict[str, Any]
_VERSION = 1


def fingerprint(series: Series | BandSeries, record: dict[str, Any]) -> str:
    """It changes with the data, the settings or the release, so no stale result is reused."""
    if isinstance(series, BandSeries):
        each = [(label, fingerprint(one, record)) for label, one in series.items()]
        return hashlib.sha256(json.dumps(each).encode()).hexdigest()
    facts = [record, series.delta, series.unit, series.warnings, __version__]
    facts += [series.start, series.origin, series.timezone]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    if series.regressors is not None:
        digest.update(json.dumps(series.regressors.sources).encode())
        digest.update(series.regressors.values.tobytes())
    for array in (series.values, series.times, series.yerr):
        digest.update(b"none" if array is None else array.tobytes())
    return digest.hexdigest()


def summary_row(post: Result) -> Row:
    row: Row = {"n": post.series.n, "delta": post.series.delta, "unit": post.series.unit}
    row |= {"p": post.order[0], "q": post.order[1], "method": post.method}
    has = {"coupling": post.bands, "reference": post.draws.keys() & {"gain", "lag"}}
    row |= {name: getattr(post, name) for name in has if has[name]}
    for name, numbers in post._table.items():
        row |= {f"{name}_{column}": value for column, value in numbers.items()}
    codes = " ".join(finding.code for finding in post.findings)
    return row | {"findings": codes, "warnings": " ".join(post.warnings)}


class Journal:
    """One JSON line for each series, on the disk before the series counts as finished."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: dict[tuple[str, str], Row] = {}
        content = path.read_bytes() if path.exists() else b""
        # A line that a crash cut short is left behind, and the next one starts afresh.
        self._lead = b"\n" if content and not content.endswith(b"\n") else b""
        for line in content.splitlines():
            try:
                entry = json.loads(line)
                if entry["version"] == _VERSION:
                    self.rows[entry["id"], entry["fingerprint"]] = entry["row"]
            except (ValueError, KeyError, TypeError):
                continue

    def add(self, name: str, mark: str, row: Row) -> None:
        line = json.dumps({"version": _VERSION, "id": name, "fingerprint": mark, "row": row})
        try:
            with self.path.open("ab") as stream:
                stream.write(self._lead + line.encode() + b"\n")
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from error
        self.rows[name, mark], self._lead = row, b""
