"""Flags that several commands share, and the parsing of their values."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from jaxcarma.data import TRANSFORMS, ReadOptions
from jaxcarma.errors import InputError
from jaxcarma.fitting.settings import Settings


class Flag(NamedTuple):
    kind: type
    help: str
    spelling: str = ""
    """If it is not that of the field."""


READING = {
    "column": Flag(list[str], "The column of values, by name or number. Repeat it for bands."),
    "time": Flag(list[str], "The column of times; several joined by commas; or 'none'."),
    "yerr": Flag(list[str], "The column of measurement errors (standard deviations)."),
    "delta": Flag(float, "The sampling interval."),
    "transform": Flag(str, f"Transform the values: {', '.join(TRANSFORMS)}."),
    "absent": Flag(str, "Absent prices: fill or missing. By default, closures leave the clock."),
    "missing": Flag(str, "Further spellings of a missing value, joined by commas."),
    "duplicates": Flag(str, "Where one time has several values: first, last or mean."),
    "decimal": Flag(str, "The decimal mark."),
    "date_order": Flag(str, "dmy, mdy or ymd."),
    "time_unit": Flag(str, "Of Unix times: s, ms, us or ns; or 'number' if they are not dates."),
    "timezone": Flag(str, "The zone of local times, such as Europe/Berlin."),
    "weekends": Flag(str, "In a series of weekdays: skip or missing."),
    "encoding": Flag(str, "The text encoding, such as cp1251."),
    "sheet": Flag(str, "A workbook's sheet or a FITS file's table, by name or number."),
    "where": Flag(list[str], "Keep the rows that meet a condition, such as band=g. Repeatable."),
    "regressor": Flag(list[str], "A column to regress on. Text becomes indicators. Repeatable."),
    "band": Flag(str, "The column that names each row's band."),
}
FITTING = {
    field.name: Flag(field.metadata["kind"], field.metadata["help"], field.metadata.get("flag", ""))
    for field in dataclasses.fields(Settings)
    if field.metadata["help"]
}

Order = Annotated[str, typer.Option(help="p,q such as 2,1; or 'auto', the best by BIC.")]
MaxP = Annotated[int, typer.Option(help=FITTING["max_p"].help)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def grouped(
    argument: str, build: Any, flags: dict[str, Flag], panel: str, **defaults: Any
) -> Callable:
    """Replace a command's ``argument`` by a flag for each field of the dataclass ``build``."""

    def parameter(name: str, flag: Flag) -> inspect.Parameter:
        word = (flag.spelling or name).replace("_", "-")
        undecided = flag.kind is bool and getattr(build, name) is None
        option = typer.Option(
            f"--{word}" + f"/--no-{word}" * undecided, help=flag.help, rich_help_panel=panel
        )
        return inspect.Parameter(
            name.lower(),
            inspect.Parameter.KEYWORD_ONLY,
            default=defaults.get(name, getattr(build, name)),
            annotation=Annotated[flag.kind, option],
        )

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            fields = {name: given.pop(name.lower()) for name in flags}
            command(**given, **{argument: build(**fields)})

        own = inspect.signature(command, eval_str=True).parameters.values()
        every = [p for p in own if p.name != argument] + [
            parameter(*pair) for pair in flags.items()
        ]
        run.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in every}
        return run

    return decorate


reads_a_file = grouped("reading", ReadOptions, READING, "Reading the file")


def fits(**defaults: Any) -> Callable:
    return grouped("settings", Settings, FITTING, "Fitting", **defaults)


def parse_order(text: str) -> tuple[int, int] | str:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        p, q = map(int, text.strip("() ").split(","))
    except ValueError:
        raise InputError(f"--order must be like 2,1 or auto, but it is {text!r}.") from None
    return p, q


def parse_numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")] if text.strip() else []
    except ValueError:
        raise InputError(f"{flag} must be numbers joined by commas, but it is {text!r}.") from None
