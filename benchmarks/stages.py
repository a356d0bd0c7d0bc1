"""The stages of a default fit: their shape as a GPU gets them, and their time on each device."""

from __future__ import annotations

import argparse
import collections
import functools
import math
from typing import Any, NamedTuple
from unittest import mock

import cases
import harness
import jax
import jax.extend
import numpy as np
import uneven
from cases import CARMA21, DELTA

import jaxcarma as jc
from jaxcarma.runtime import backend, programs
from jaxcarma.runtime.programs import Program
from jaxcarma.sampling.chains import Proposals


class Shape(NamedTuple):
    """A loop whose length depends on the data counts once, and a branch as its deepest side."""

    longest: int = 0
    """Serial steps in the longest nest of loops."""
    depth: int = 0
    """Serial steps in all the loops."""
    operations: int = 0
    numbers: int = 0
    """That those operations give."""


def _added(shapes: list[Shape]) -> Shape:
    longest, *others = zip(Shape(), *shapes, strict=True)
    return Shape(max(longest), *map(sum, others))


def shape_of(jaxpr: Any) -> Shape:
    parts = []
    for equation in jaxpr.eqns:
        inner = [shape_of(one) for one in jax.extend.core.jaxprs_in_params(equation.params)]
        kind, steps = equation.primitive.name, equation.params.get("length", 1)
        body = max(inner) if kind == "cond" else _added(inner)
        if not inner:
            body = Shape(0, 0, 1, sum(math.prod(x.aval.shape) for x in equation.outvars))
        elif kind == "scan":
            looped = equation.params["unroll"] not in (0, steps)
            body = Shape(*(steps * max(x, looped) for x in body))
        parts.append(body)
    return _added(parts)


def _fits(options: argparse.Namespace) -> dict[str, dict]:
    n = cases.length(options)
    regular = {"y": jc.simulate(CARMA21, n, DELTA), "delta": DELTA, "progress": False}
    if options.quick:
        return {"regular": regular | {"order": (1, 0), "draws": 100, "warmup": 100}}
    return {"regular": regular, "uneven": uneven.at_poisson_times(CARMA21, n) | {"progress": False}}


def _calls(keywords: dict) -> dict[tuple, list]:
    """The arguments of each call that a fit makes, by program and shape."""
    made, call = collections.defaultdict(list), Program.__call__

    def recorded(program: Program, *arguments: Any) -> Any:
        made[program, programs.signature(arguments)].append(arguments)
        return call(program, *arguments)

    with mock.patch.object(Program, "__call__", recorded):
        jc.fit(**keywords)
    return made


def _row(program: Program, calls: list[tuple], n: int) -> harness.Row:
    traced = jax.jit(functools.partial(program.function)).trace(*calls[0])
    traced.lower(lowering_platforms=("cuda",))
    shape = shape_of(traced.jaxpr.jaxpr)
    # A block of the chains is serial by nature. Its loops over the series are those of one sweep.
    sweeps = next((x.sweeps for x in calls[0] if isinstance(x, Proposals)), 1)
    return {
        "program": program.function.__name__.strip("_"),
        "calls": len(calls),
        "serial steps": shape.depth,
        "longest loop / sqrt N": shape.longest / sweeps / math.sqrt(n),
        "mean width": float(shape.numbers / shape.operations),
        "MB": programs.memory_of(program.compile(*calls[0])) / 1e6,
    }


def shapes(options: argparse.Namespace) -> list[harness.Row]:
    with mock.patch.object(backend, "tuning", lambda: backend.ACCELERATOR):
        return [
            {"series": name} | _row(program, calls, len(keywords["y"]))
            for name, keywords in _fits(options).items()
            for (program, _), calls in _calls(keywords).items()
        ]


def seconds(options: argparse.Namespace) -> list[harness.Row]:
    rows = []
    for name, keywords in _fits(options).items():
        first, *later = (jc.fit(**keywords).seconds for _ in range(2 if options.quick else 4))
        medians = {stage: float(np.median([x[stage] for x in later])) for stage in first}
        medians["compile"] = first["compile"]
        rows.append({"series": name} | {f"{stage} seconds": x for stage, x in medians.items()})
    return rows


def measure(options: argparse.Namespace) -> harness.Tables:
    tables = {"Shape on a GPU": shapes, "Time in each stage": seconds}
    return {title: table(options) for title, table in tables.items() if options.only in title}


if __name__ == "__main__":
    harness.main(measure, __doc__)
