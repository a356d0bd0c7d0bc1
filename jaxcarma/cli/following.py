"""The commands that start from a saved fit: forecast, score and extend."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxcarma
from jaxcarma.cli import fitting, options, output
from jaxcarma.data import ReadOptions
from jaxcarma.errors import InputError
from jaxcarma.report import files

if TYPE_CHECKING:
    import pandas as pd

    from jaxcarma.data.continuation import NewRows
    from jaxcarma.report.posterior import Posterior

Saved = Annotated[Path, typer.Argument(help="A saved posterior, or the directory of fit --out.")]
NewFile = Annotated[Path, typer.Argument(help="The new rows, or the whole table as it has grown.")]


def _print(table: pd.DataFrame, findings: list[dict[str, Any]], json: bool) -> None:
    if "date" in table:
        table["date"] = [date.isoformat() for date in table["date"]]
    warnings = [finding["message"] for finding in findings]
    if json:
        print(output.as_json(table.to_dict("list") | {"warnings": warnings, "findings": findings}))
    else:
        print(files.csv_text(table), end="")
    output.warn(warnings)


def forecast(
    posterior: Saved,
    steps: Annotated[int, typer.Option(help="How many sampling intervals ahead.")] = 20,
    draws: Annotated[int, typer.Option(help="Posterior draws to average over.")] = 100,
    band: Annotated[
        str | None, typer.Option(help="Of a fit of bands; by default the reference.")
    ] = None,
    regressors: Annotated[
        Path | None,
        typer.Option(
            help="A table of the regressors' future values, by date or one for each step."
        ),
    ] = None,
    quantile: Annotated[
        list[float] | None, typer.Option(help="Add a column for this quantile. Repeatable.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A directory for the table and a plot.")] = None,
    json: options.Json = False,
) -> None:
    """Forecast from a saved posterior. Prints CSV: time, mean, sd and a 95% interval."""
    from jaxcarma.data.files.later import read_future

    post: Any = jaxcarma.load(posterior)
    directory = None if out is None else files.writable_directory(out)
    if band is not None and not post.bands:
        raise InputError("--band is for a fit of several bands, and this is of one series.")
    series = post.series.each[post._index(band)] if post.bands else post.series
    future = None if regressors is None else read_future(regressors, series, steps)
    chosen = {"band": band} if post.bands else {}
    ahead = post.forecast(steps, draws=draws, regressors=future, **chosen)
    table = ahead.to_frame().assign(**{f"q{x:g}": ahead.quantile(x) for x in quantile or ()})
    _print(table, list(map(dataclasses.asdict, ahead.findings)), json)
    if directory:
        files.write_text(directory / "forecast.csv", files.csv_text(table))
        output.write_figure(directory / "forecast.png", ahead.plot)
        output.tell(f"Wrote forecast.csv, forecast.png to {directory}")


def _new_rows(post: Posterior, file: Path, reading: ReadOptions) -> NewRows:
    from jaxcarma.data.files.later import read_new_rows

    if post.bands or reading.has_bands:
        raise InputError("score and extend are for one series. With bands, fit again.")
    if reading.transform:
        raise InputError("New values are taken as they are: leave out --transform.")
    rows, remarks = read_new_rows(file, reading, post.series, "noise" in post.draws)
    output.tell(*remarks.notes, f"Read {len(rows.values):,} new rows.")
    output.warn(finding.message for finding in remarks.findings)
    return rows


@options.reads_a_file
def score(
    posterior: Saved, file: NewFile, json: options.Json = False, *, reading: ReadOptions
) -> None:
    """Score new values under a saved fit. Prints CSV: mean, sd, log_density and cdf of each."""
    from jaxcarma.report import scoring

    post: Any = jaxcarma.load(posterior)
    table = scoring.table(post, _new_rows(post, file, reading))
    _print(table.reset_index(), table.attrs["findings"], json)


@options.reads_a_file
def extend(
    posterior: Saved,
    file: NewFile,
    out: Annotated[Path, typer.Option(help="A directory for the result. It may be the fit's own.")],
    json: options.Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Add new values to a saved fit, with the same draws, so that forecasts start after them."""
    from jaxcarma.report import scoring

    post: Any = jaxcarma.load(posterior)
    directory = files.writable_directory(out, fitting.WRITTEN, [file])
    later = scoring.extended(post, _new_rows(post, file, reading))
    fitting.report(later, directory, [file], json)
