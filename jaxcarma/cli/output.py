"""What the commands print and write."""

from __future__ import annotations

import importlib
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxcarma.cli import early
from jaxcarma.data import ReadOptions, read_series
from jaxcarma.report import files

INTERRUPTED = 130


def tell(*lines: str) -> None:
    for line in lines:
        print(line, file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    tell(*(f"Warning: {message}" for message in messages))


def read_aloud(paths: list[Path], reading: ReadOptions, noise: bool) -> Any:
    series = early.read_during(
        paths,
        lambda: read_series(paths, reading, noise=noise),
        lambda: importlib.import_module("jaxcarma.fitting.single"),
    )
    tell(f"Read {series.describe()}", *series.notes)
    return series


def as_json(record: dict[str, Any]) -> str:
    from jaxcarma.report import text

    return json.dumps(text.finite(record), indent=2, allow_nan=False)


def write_figure(path: Path, draw: Callable[[], Any]) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure = draw()
    with files.atomic(path) as temporary:
        figure.savefig(temporary, dpi=100)
    pyplot.close(figure)
