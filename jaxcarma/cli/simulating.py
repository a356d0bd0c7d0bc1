"""The commands simulate and demo."""

from __future__ import annotations

import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jaxcarma
from jaxcarma.cli import options, output
from jaxcarma.errors import InputError
from jaxcarma.process.drivers import DRIVERS
from jaxcarma.report import files

_DEMO_LENGTH, _DEMO_DELTA = 200_001, 0.1
_DRIVER_HELP = f"One of {', '.join(DRIVERS)}; with parameters, like gamma:shape=2."


def _driver(spelling: str) -> Any:
    name, _, rest = spelling.lower().replace("_", "-").partition(":")
    if name not in DRIVERS:
        raise InputError(f"--driver must be one of {', '.join(DRIVERS)}; it is {name!r}.")
    kind: Any = DRIVERS[name]
    known = [field.name for field in dataclasses.fields(kind) if isinstance(field.default, float)]
    parameters = {}
    for key, _, value in (word.partition("=") for word in rest.split(",") if word):
        if (key := key.strip().replace("-", "_")) not in known or not value:
            takes = ", ".join(f"{field}=NUMBER" for field in known) or "no parameters"
            raise InputError(f"The driver {name} takes {takes}, but it was given {rest!r}.")
        (parameters[key],) = options.parse_numbers("--driver's parameters", value)
    return kind(**parameters)


def _write_table(stream: Any, values: np.ndarray, delta: float) -> None:
    stream.write("time,value\n")
    stream.writelines(f"{k * delta:.15g},{float(value)!r}\n" for k, value in enumerate(values))


def simulate(
    alpha: Annotated[str, typer.Option(help="alpha_1,...,alpha_p")] = "1,2",
    beta: Annotated[str, typer.Option(help="beta_1,...,beta_q")] = "",
    sigma2: Annotated[float, typer.Option(help="The driver's variance per unit time.")] = 1.0,
    noise: Annotated[float, typer.Option(help="The variance of observation noise.")] = 0.0,
    mean: Annotated[float, typer.Option(help="The process mean.")] = 0.0,
    n: Annotated[int, typer.Option("--n", "-n", help="The number of values.")] = 10_001,
    delta: Annotated[float, typer.Option(help="The sampling interval.")] = 1.0,
    driver: Annotated[str, typer.Option(help=_DRIVER_HELP)] = "brownian",
    seed: Annotated[int, typer.Option(help="The random seed.")] = 0,
    out: Annotated[
        Path | None, typer.Option(help="A .csv or .npy file; else standard output.")
    ] = None,
) -> None:
    """Simulate a stationary CARMA series."""
    coefficients = options.parse_numbers("--alpha", alpha), options.parse_numbers("--beta", beta)
    model, source = jaxcarma.CARMA(*coefficients, sigma2, noise, mean), _driver(driver)
    if out is None:
        _write_table(sys.stdout, jaxcarma.simulate(model, n, delta, source, seed), delta)
        return
    if out.suffix.lower() not in (".csv", ".npy", ".txt", ""):
        raise InputError(f"--out must name a .csv or .npy file, but it is {out}.")
    with files.atomic(out) as temporary:
        values = jaxcarma.simulate(model, n, delta, source, seed)
        if out.suffix.lower() == ".npy":
            with temporary.open("wb") as binary:
                np.save(binary, values)
        else:
            with temporary.open("w") as stream:
                _write_table(stream, values, delta)
    output.tell(f"Wrote {n:,} values to {out}")


def demo(
    out: Annotated[Path, typer.Option(help="The directory for the figure.")] = Path(
        "jaxcarma-demo"
    ),
) -> None:
    """Simulate 200,001 values of a CARMA(2,1), fit them by subsampling, and compare."""
    from jaxcarma.report import text
    from jaxcarma.report.diagnostics import scalars

    figure = files.writable_directory(out, ("demo.png",)) / "demo.png"
    truth = jaxcarma.CARMA([1.0, 2.0], [0.5], 1.0)
    output.tell(f"Simulating {truth}")
    post = jaxcarma.fit(
        jaxcarma.simulate(truth, _DEMO_LENGTH, _DEMO_DELTA), _DEMO_DELTA, truth.order
    )
    true = scalars({name: getattr(truth, name) for name in post.draws}, leading=0)
    rows = text.parameter_rows(post.summary().to_dict("index"))
    print(text.aligned([[r[0], f"{true[r[0]]:g}" if r[0] else "truth", *r[2:]] for r in rows]))
    print(post.verdict)
    print("Seconds: " + ", ".join(f"{stage} {s:.1f}" for stage, s in post.seconds.items()))
    output.warn(post.warnings)
    output.write_figure(figure, post.plot)
    print(f"Wrote {figure}")
