"""Bands from files: a long table, columns side by side, a file for each, or a mixture."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcarma.data.bands import BandSeries, Label, check_labels, naming
from jaxcarma.data.clocks import on_one_clock
from jaxcarma.data.files.reader import Reader
from jaxcarma.data.options import ReadOptions
from jaxcarma.data.remarks import printable
from jaxcarma.data.series import Series
from jaxcarma.errors import InputError


def _each_alone(options: ReadOptions, files: int) -> list[ReadOptions]:
    """For each file; or, if there is one file, for each of its bands that stand side by side."""
    lists = options.repeated
    count = files if files > 1 else len(lists.get("column", [None]))
    for name, given in lists.items():
        if len(given) != count:
            each = f"each of the {files} files" if files > 1 else "each --column"
            raise InputError(
                f"--{name} is given {len(given)} times. Give it once, or once for {each}."
            )
    each_own = [{name: given[k] for name, given in lists.items()} for k in range(count)]
    return [replace(options, **own) for own in each_own]


def _file_labels(paths: Sequence[Path]) -> list[str]:
    """The shortest of the names that tell the files apart."""
    bare = [Path(path.name.removesuffix(".gz")).stem for path in paths]
    for names in (bare, [path.name for path in paths]):
        if len(set(names)) == len(paths):
            return names
    return list(map(str, paths))


class BandReader:
    """`Reader`'s counterpart for bands."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions, id_column: str | None = None):
        each = _each_alone(options, len(paths))
        self._files = _file_labels(paths) if len(paths) > 1 else None
        self._readers = []
        for k, own in enumerate(each):
            with naming(self._files[k] if self._files else own.column if len(each) > 1 else None):
                self._readers.append(Reader(paths[k % len(paths)], own, id_column))
        self.groups = self._readers[0].groups

    def series(self, rows: np.ndarray | None = None, noise: bool = False) -> BandSeries:
        parts = [
            (self._files[k] if self._files else reader.name, band, reader, own)
            for k, reader in enumerate(self._readers)
            for band, own in reader.bands(rows).items()
        ]
        named = [band for _, band, _, _ in parts]
        labels = [
            printable(f"{source}:{band}" if named.count(band) > 1 else band)
            if band
            else printable(source)
            for source, band, _, _ in parts
        ]
        check_labels(labels)
        bands: dict[Label, Series] = {}
        for label, (_, _, reader, own) in zip(labels, parts, strict=True):
            with naming(label):
                bands[label] = reader.series(own, noise)
        untimed = [one for one in bands.values() if one.reading["time"] == "none"]
        lengths = {round(one.end / one.delta) + one.trailing_missing for one in untimed}
        if untimed and (any(named) or len(untimed) < len(bands) or len(lengths) > 1):
            raise InputError(
                "Without times the bands cannot be lined up. Give each value a time, and name its "
                "column with --time."
            )
        return on_one_clock(bands)
