"""The command line."""

from __future__ import annotations

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxcarma._version import __version__
from jaxcarma.cli import fitting, following, simulating, survey
from jaxcarma.errors import InputError, JaxcarmaWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    simulating.demo,
    fitting.fit,
    fitting.select,
    following.forecast,
    following.score,
    following.extend,
    survey.many,
    simulating.simulate,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Bayesian inference for Lévy-driven CARMA models on long series."""


def run() -> None:
    """The program's entry. JAX's objects last until exit, so collecting them only costs time."""
    gc.freeze()
    gc.set_threshold(50_000)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        # The commands print these themselves, as sentences.
        warnings.simplefilter("ignore", JaxcarmaWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        try:
            app(arguments, prog_name="jaxcarma")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
