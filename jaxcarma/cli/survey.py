"""The command many."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxcarma.cli import options, output
from jaxcarma.data import ReadOptions, Series, read_many, read_series
from jaxcarma.errors import InputError
from jaxcarma.fitting.settings import SURVEY_DRAWS, SURVEY_WARMUP, Settings
from jaxcarma.report import files, journal
from jaxcarma.report.progress import progress_bar

_TABLE, _JOURNAL = "summary.csv", "journal.jsonl"


def _sources(
    paths: list[Path], id_column: str | None, reading: ReadOptions, noise: bool
) -> Iterator[tuple[str, Any]]:
    """Each series' name, with the series or its error."""
    for path in dict.fromkeys(paths):
        try:
            if id_column is None:
                yield str(path), read_series(path, reading, noise=noise)
                continue
            prefix = f"{path}:" if len(paths) > 1 else ""
            each = read_many(path, id_column, reading, noise=noise)
            yield from ((prefix + key, one) for key, one in each)
        except InputError as error:
            if len(paths) == 1:
                raise
            yield str(path), error


def _draws_file(name: str, mark: str) -> str:
    """An id may hold anything, so it never becomes a path as it is. The name depends on the
    fingerprint, so that a fit of other data or with other settings never replaces these draws."""
    digest = hashlib.sha256((mark + name).encode(errors="backslashreplace")).hexdigest()[:10]
    return f"posteriors/{re.sub(r'[^A-Za-z0-9]+', '_', name)[-60:]}-{digest}.nc"


def _write_table(path: Path, rows: dict[str, journal.Row]) -> None:
    import pandas as pd

    table = pd.DataFrame([{"id": name} | row for name, row in rows.items() if row], dtype=object)
    words = ["findings", "warnings", "error"]
    columns = dict.fromkeys(["id", *(name for name in table if name not in words), *words])
    files.write_text(path, files.csv_text(table.reindex(columns=list(columns))))


@options.fits(draws=SURVEY_DRAWS, warmup=SURVEY_WARMUP)
@options.reads_a_file
def many(
    paths: Annotated[
        list[Path], typer.Argument(metavar="FILES", help="One series in each, or see --id.")
    ],
    out: Annotated[Path, typer.Option(help="The directory for the results.")],
    id_column: Annotated[
        str | None, typer.Option("--id", help="A long table's column of ids.")
    ] = None,
    order: options.Order = "2,1",
    save_draws: Annotated[
        bool, typer.Option("--save-draws", help="Save each posterior too.")
    ] = False,
    batch_size: Annotated[int | None, typer.Option(help="Series at once on each device.")] = None,
    *,
    reading: ReadOptions,
    settings: Settings,
) -> None:
    """Fit many series and write one table. Run it again to resume."""
    from jaxcarma.fitting import survey
    from jaxcarma.fitting.assembly import check_prior

    check_prior(settings := dataclasses.replace(settings, order=options.parse_order(order)))
    directory = files.writable_directory(out, (_TABLE, _JOURNAL), paths)
    if save_draws:
        files.writable_directory(directory / "posteriors")
    finished, record = (
        journal.Journal(directory / _JOURNAL),
        settings.record() | {"saved": save_draws, "calibrate": settings.calibrate},
    )
    rows: dict[str, journal.Row] = {}
    reused = 0

    def earlier_row(name: str, mark: str) -> journal.Row:
        row, file = finished.rows.get((name, mark), {}), _draws_file(name, mark)
        has_draws = row.get("file") == file and (directory / file).is_file()
        return row if has_draws or not save_draws else {}

    def unfinished() -> Iterator[tuple[str, str, Series]]:
        nonlocal reused
        for name, series in _sources(paths, id_column, reading, settings.noise):
            if isinstance(series, InputError):
                rows[name] = {"error": str(series)}
                continue
            if not rows:
                output.tell(f"Read {name}: {series.describe()}", *series.notes)
            mark = journal.fingerprint(series, record)
            rows[name] = earlier_row(name, mark)
            reused += bool(rows[name])
            if not rows[name]:
                yield name, mark, series

    outcomes = survey.fit_each(unfinished(), lambda item: item[2], settings, batch_size)
    try:
        with progress_bar(True) as bar, closing(outcomes):
            for done, ((name, mark, _), outcome) in enumerate(outcomes, 1):
                if isinstance(outcome, Exception):
                    rows[name] = {"error": str(outcome) or repr(outcome)}
                    continue
                row = journal.summary_row(outcome)
                if save_draws:
                    row["file"] = _draws_file(name, mark)
                    outcome.save(directory / row["file"])
                finished.add(name, mark, row)
                rows[name] = row
                bar("Fitting", done + reused, len(rows) if id_column else len(paths))
    except KeyboardInterrupt:
        output.tell("Interrupted. Every finished series is kept: run the same command to resume.")
        raise typer.Exit(output.INTERRUPTED) from None

    failed = [(name, row["error"]) for name, row in rows.items() if "error" in row]
    output.warn(f"{name}: {error}" for name, error in failed[:10])
    if len(failed) == len(rows) and (directory / _TABLE).exists():
        raise InputError(f"No series could be fitted, so {directory / _TABLE} is left as it was.")
    _write_table(directory / _TABLE, rows)
    if len(failed) == len(rows):
        raise InputError("No series could be fitted.")
    references = (row.get("reference") for row in rows.values())
    output.warn(one.message for one in survey.on_the_references(references))
    doubtful = sum(bool(row.get("warnings")) for row in rows.values())
    print(
        f"{len(rows) - len(failed):,} series fitted ({reused:,} of them earlier), {doubtful:,} "
        f"with warnings; {len(failed):,} failed. Wrote {directory / _TABLE}"
    )
