"""The commands fit and select."""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxcarma
from jaxcarma.cli import options, output
from jaxcarma.data import ReadOptions
from jaxcarma.errors import InputError
from jaxcarma.fitting.settings import Settings
from jaxcarma.report import files

if TYPE_CHECKING:
    from jaxcarma.report.posterior import Posterior

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="CSV, TSV or whitespace table; .npy, Parquet or xlsx. Several are several bands.",
    ),
]
WRITTEN = (files.POSTERIOR, "summary.csv", "summary.json", "summary.html", "fit.png")


def _may_be_complete(draws: Path) -> bool:
    try:
        return draws.exists() and jaxcarma.load(draws).complete
    except InputError:
        # A later release may have written it.
        return True


def _write_companions(post: Posterior, table: Path, record: Path, page: Path, figure: Path) -> None:
    from jaxcarma.report import text

    files.write_text(table, files.csv_text(post.summary().reset_index(names="parameter")))
    files.write_text(record, output.as_json(text.as_json(post)) + "\n")
    output.write_figure(figure, post.plot)
    head = '<!doctype html><meta charset="utf-8"><title>jaxcarma</title>'
    style = "<style>body{font-family:sans-serif}td,th{padding:0 .6em;text-align:right}</style>"
    files.write_text(
        page, f'{head}{style}{text.as_html(post)}<img src="{figure.name}" alt="plots">'
    )


def _write(post: Posterior, directory: Path, sources: list[Path]) -> None:
    with files.uninterrupted():
        while not post.complete and _may_be_complete(directory / WRITTEN[0]):
            output.tell(f"This run is incomplete, so the results in {directory} are kept.")
            directory = files.writable_directory(directory / "incomplete", WRITTEN, sources)
        draws, *companions = (directory / name for name in WRITTEN)
        post.save(draws)
        try:
            _write_companions(post, *companions)
        except Exception:
            # Some would still describe the draws that were just replaced.
            for path in companions:
                with suppress(OSError):
                    path.unlink()
            output.tell(f"Wrote only {draws}")
            raise
        output.tell(f"Wrote {', '.join(WRITTEN)} to {directory}")


def report(post: Posterior, directory: Path | None, sources: list[Path], json: bool) -> None:
    from jaxcarma.report import text

    try:
        print(
            output.as_json(text.as_json(post)) if json else text.as_text(post, warnings=False),
            flush=True,
        )
        output.warn(post.warnings)
    finally:
        # A closed pipe must not cost the draws.
        if directory:
            _write(post, directory, sources)


@options.fits()
@options.reads_a_file
def fit(
    context: typer.Context,
    paths: Files,
    order: options.Order = "2,1",
    out: Annotated[
        Path | None, typer.Option(help="A directory for draws, tables and plots.")
    ] = None,
    json: options.Json = False,
    *,
    reading: ReadOptions,
    settings: Settings,
) -> None:
    """Fit a CARMA model to the series in a file."""
    settings = dataclasses.replace(settings, order=options.parse_order(order))
    series = output.read_aloud(paths, reading, settings.noise)

    from jaxcarma.fitting.assembly import check_prior
    from jaxcarma.fitting.single import posterior_of

    check_prior(settings)
    directory = None if out is None else files.writable_directory(out, WRITTEN, paths)
    sources = {name: context.get_parameter_source(name) for name in ("draws", "warmup")}
    asked = [name for name, x in sources.items() if getattr(x, "name", "") == "COMMANDLINE"]
    post = posterior_of(series, settings, progress=True, devices=None, asked=asked)
    report(post, directory, paths, json)
    if not post.complete:
        raise typer.Exit(output.INTERRUPTED)


@options.reads_a_file
def select(
    paths: Files,
    max_p: options.MaxP = 3,
    noise: Annotated[bool, typer.Option("--noise", help=options.FITTING["noise"].help)] = False,
    trend: Annotated[int | None, typer.Option(help=options.FITTING["trend"].help)] = None,
    season: Annotated[list[str] | None, typer.Option(help=options.FITTING["seasons"].help)] = None,
    reference: Annotated[str | None, typer.Option(help=options.FITTING["reference"].help)] = None,
    coupling: Annotated[str | None, typer.Option(help=options.FITTING["coupling"].help)] = None,
    lags: Annotated[str | None, typer.Option(help=options.FITTING["lags"].help)] = None,
    driver: Annotated[str, typer.Option(help=options.FITTING["driver"].help)] = "brownian",
    volatility: Annotated[str, typer.Option(help=options.FITTING["volatility"].help)] = "constant",
    min_period: Annotated[
        float | None, typer.Option(help=options.FITTING["min_period"].help)
    ] = None,
    seed: Annotated[int, typer.Option(help=options.FITTING["seed"].help)] = 0,
    json: options.Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Rank the orders of CARMA model by BIC, best first."""
    settings = Settings(
        order="auto",
        max_p=max_p,
        trend=trend,
        seasons=season,
        reference=reference,
        coupling=coupling,
        lags=lags,
        driver=driver,
        volatility=volatility,
        noise=noise,
        min_period=min_period,
        seed=seed,
    )
    series = output.read_aloud(paths, reading, settings.noise)

    from jaxcarma.fitting.single import ranking_of

    table = ranking_of(series, settings, progress=True)
    if json:
        print(output.as_json({"orders": table.to_dict("records"), "n": series.n} | table.attrs))
    else:
        print(table.to_string(index=False, float_format="{:.3f}".format))
        if table.attrs["regression"]:
            print(f"Each order is fitted with {table.attrs['regression']}.")
        elif table.attrs["bic_from"] != "loglik" and series.complete:
            print("Leakage distorts the Whittle maxima here, so bic is from gaussian_loglik.")
    output.warn(table.attrs["warnings"])
