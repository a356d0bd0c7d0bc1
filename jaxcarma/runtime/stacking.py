"""Many series at once: their requests of one shape are stacked on a series axis, and made as one.

No series' course depends on another's.
"""

from __future__ import annotations

import collections
import contextvars
import itertools
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.runtime import backend, pool, programs, sharding
from jaxcarma.runtime.programs import Program
from jaxcarma.runtime.stepping import Each, Steps

T = TypeVar("T")

_STACKS_IN_PROGRESS = 4
"""Series differ in shape and stage, so it takes several stacks' worth to fill one."""
_SHARE_OF_MEMORY = 0.5
"""Of the device's, for all the stacks that run on it at once."""


class _Shape(NamedTuple):
    """What the rows of a stack have in common."""

    program: Program
    structure: Any
    leaves: tuple


class _Member:
    """One series' generator, with a context of its own for its clock."""

    def __init__(self, item: Any, steps: Steps[Any]) -> None:
        self.item, self.steps, self.context = item, steps, contextvars.copy_context()
        self.outcome: Any = None
        self.finished = self._listed = False
        self._results: list[Any] = []
        self._asked = 0

    def resume(self, result: Any) -> tuple[_Shape | None, list[list]]:
        """Its next request, as the leaves of each call's arguments."""
        advance = self.steps.throw if isinstance(result, Exception) else self.steps.send
        try:
            request: Any = self.context.run(advance, result)
        except StopIteration as end:
            self.outcome = end.value
        except CancelledError:
            raise
        except Exception as error:
            # An InputError's traceback says nothing, and would keep the fit's arrays alive.
            self.outcome = error.with_traceback(None) if isinstance(error, InputError) else error
        else:
            self._listed = isinstance(request, Each)
            calls = [(request.fixed, x) for x in request.items] if self._listed else [request[1:]]
            self._results, self._asked = [], len(calls)
            shape = _Shape(request.program, *programs.signature(calls[0]))
            return shape, [jax.tree.leaves(call) for call in calls]
        self.finished = True
        return None, []

    def take(self, result: Any) -> tuple[_Shape | None, list[list]]:
        """One call's result. The generator goes on when it has them all."""
        self._results.append(result)
        if len(self._results) < self._asked:
            return None, []
        error = next((x for x in self._results if isinstance(x, Exception)), None)
        return self.resume(error or (self._results if self._listed else result))


class _Row(NamedTuple):
    member: _Member
    leaves: list


def _width_that_fits(shape: _Shape, width: int, devices: tuple, room: float) -> int:
    """The series on each device: ``width``, or fewer if they would need more than ``room``."""
    program = sharding.sharded(shape.program.stacked, devices)
    while width > 1:
        rows = width * len(devices)
        leaves = [jax.ShapeDtypeStruct((rows, *size), dtype) for size, dtype in shape.leaves]
        try:
            needed: float = programs.memory_of(program.compile(*shape.structure.unflatten(leaves)))
        except MemoryError:
            needed = 4 * room
        if needed <= room:
            break
        width = max(int(width * min(room / needed, 0.5)), 1)
    return width


def _call(shape: _Shape, rows: list[_Row], width: int, devices: tuple) -> list[Any]:
    # A short stack repeats its last row, so that only one width is ever compiled.
    columns = zip(*(rows[min(k, len(rows) - 1)].leaves for k in range(width)), strict=True)
    stacked = shape.structure.unflatten([np.array(column) for column in columns])
    leaves, structure = jax.tree.flatten(sharding.sharded(shape.program.stacked, devices)(*stacked))
    return [jax.tree.unflatten(structure, [leaf[k] for leaf in leaves]) for k in range(len(rows))]


class _Stacks:
    """One worker's waiting calls, by shape."""

    def __init__(self, width: int, devices: tuple, room: float) -> None:
        self.width, self.devices, self.room = width, devices, room
        self.waiting: dict[_Shape, list[_Row]] = collections.defaultdict(list)
        self._widths: dict[_Shape, int] = {}

    def add(self, member: _Member, shape: _Shape | None, calls: list[list]) -> None:
        if shape is not None:
            self.waiting[shape] += [_Row(member, leaves) for leaves in calls]

    def fullest(self) -> int:
        return max(map(len, self.waiting.values()), default=0)

    def run_fullest(self) -> list[tuple[_Member, Any]]:
        shape, rows = max(self.waiting.items(), key=lambda entry: len(entry[1]))
        width = self.width * len(self.devices)
        with programs.compile_clock() as clock:
            try:
                if shape not in self._widths:
                    each = _width_that_fits(shape, self.width, self.devices, self.room)
                    self._widths[shape] = each * len(self.devices)
                width = self._widths[shape]
                results = _call(shape, rows[:width], width, self.devices)
            except CancelledError:
                raise
            except Exception as error:
                results = [error] * len(rows[:width])
        members = [row.member for row in rows[:width]]
        del rows[:width]
        if not rows:
            del self.waiting[shape]
        for member in set(members) if clock.seconds else ():
            member.context.run(programs.add_compile_seconds, clock.seconds)
        return list(zip(members, results, strict=True))


def _work(take: Callable[[], _Member | None], stacks: _Stacks) -> Iterator[_Member]:
    """Yields members as they finish. It starts another only when no stack is full."""
    started: list[_Member] = []
    more, width = True, stacks.width * len(stacks.devices)
    try:
        while more or started:
            if more and stacks.fullest() < width and len(started) < _STACKS_IN_PROGRESS * width:
                fresh = take()
                more, answered = fresh is not None, [(fresh, None)] if fresh else []
                started += [member for member, _ in answered]
            else:
                answered = stacks.run_fullest()
            for member, result in answered:
                stacks.add(member, *member.take(result))
                if member.finished:
                    started.remove(member)
                    yield member
    finally:
        for member in started:
            member.context.run(member.steps.close)


def run_stacked(
    start: Callable[[Any], Steps[T]], items: Iterable[Any], width: int, devices: tuple
) -> Generator[tuple[Any, T | Exception]]:
    """Each item with the value of its generator, or the exception that it raised, as they finish.

    A stack has ``width`` series on each device, or as many as fit in its memory. Each core fills
    stacks of its own. Items are read on the caller's thread, and only as there is room for them.
    """
    with jax.default_device(devices[0]):
        count = backend.host_threads() if len(devices) == 1 else 1
        room = _SHARE_OF_MEMORY * backend.memory() / count
    remaining, stop = iter(items), threading.Event()
    messages: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
    inboxes: list[queue.SimpleQueue[list]] = [queue.SimpleQueue() for _ in range(count)]

    def work(inbox: queue.SimpleQueue[list]) -> None:
        def take() -> _Member | None:
            messages.put(("ready", inbox))
            return next((_Member(item, start(item)) for item in inbox.get()), None)

        pool.become_worker(stop)
        try:
            with programs.one_call(repeated=True):
                for member in _work(take, _Stacks(width, devices, room)):
                    messages.put(("finished", member))
            messages.put(("ended", None))
        except BaseException as error:
            messages.put(("failed", error))

    with jax.default_device(devices[0]):
        workers = [
            threading.Thread(
                target=pool.for_another_thread(work), args=[box], name="jaxcarma_stack"
            )
            for box in inboxes
        ]
    try:
        for worker in workers:
            worker.start()
        while count:
            kind, content = messages.get()
            if kind == "ready":
                content.put(list(itertools.islice(remaining, 1)))
            elif kind == "finished":
                yield content.item, content.outcome
            elif kind == "failed":
                raise content
            else:
                count -= 1
    finally:
        stop.set()
        for inbox in inboxes:
            inbox.put([])
        for worker in filter(threading.Thread.is_alive, workers):
            worker.join()
