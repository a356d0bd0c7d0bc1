"""Stages that hand their device work to whoever runs them.

A search or a sampler is a generator. It yields a request, and is sent the result. So the same
sequential code serves one series, which is run here, and a survey, which `stacking` runs.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcarma.runtime import pool, programs, sharding
from jaxcarma.runtime.programs import Program

T = TypeVar("T")


class Call(NamedTuple):
    """``program(data, shared, chains)``. The first axis of ``chains`` and of the result runs over
    the chains. ``data`` is large, and is the same object from call to call."""

    program: Program
    data: Any
    shared: Any
    chains: Any


class Each(NamedTuple):
    """``program(fixed, item)`` for items of one shape. The results come as a list."""

    program: Program
    fixed: Any
    items: Sequence[Any]


Steps = Generator[Call | Each, Any, T]


def rows_of(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def batched(program: Program, fixed: Any, items: Any, size: int) -> Steps[Any]:
    """``program(fixed, batch)`` over the items' first axis, always with ``size`` at a time."""
    count = len(jax.tree.leaves(items)[0])
    rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    results = yield Each(program, fixed, [rows_of(items, own) for own in rows])
    return rows_of(_joined(results), slice(count))


def in_batches(program: Program, fixed: Any, items: Any, size: int) -> Any:
    """`batched`, at once: for work that one series makes wide by itself."""
    return run_alone(batched(program, fixed, items, size))


def shares_of(chains: Any) -> list[Any]:
    """The chains in equal parts, one for each thread."""
    count = len(jax.tree.leaves(chains)[0])
    size = count // max(k for k in range(1, pool.threads() + 1) if count % k == 0)
    return [rows_of(chains, slice(first, first + size)) for first in range(0, count, size)]


def _spread(program: Program, fixed: tuple, items: Sequence[Any]) -> list[Any]:
    if len(items) > 1:
        # Compiled first, so that the wait is counted once and not on each thread.
        program.compile(*fixed, items[0])
    return pool.spread(lambda item: program(*fixed, item), items)


def _make(call: Call, data: Any, devices: tuple) -> Any:
    if len(devices) > 1:
        return sharding.sharded(call.program, devices, 2)(data, call.shared, call.chains)
    return _joined(_spread(call.program, (data, call.shared), shares_of(call.chains)))


def run_alone(steps: Steps[T], devices: tuple = ()) -> T:
    """Spread the work over the cores, or chains over ``devices``. Ctrl-C goes to the generator."""
    data = placed = None
    try:
        request = next(steps)
        while True:
            try:
                if isinstance(request, Each):
                    result = _spread(request.program, (request.fixed,), request.items)
                else:
                    if request.data is not data:
                        data = request.data
                        placed = data if len(devices) > 1 else programs.place(data)
                    result = _make(request, placed, devices)
            except BaseException as error:
                request = steps.throw(error)
            else:
                request = steps.send(result)
    except StopIteration as end:
        return end.value
