"""Running chains, for one series or stacked for many.

A sampler is a generator. It yields a `Call` for each block of steps, and is sent the result. So
the same sequential code serves one series and a survey, where calls of one shape are stacked on a
series axis and made as one. No series' course depends on another's.
"""

from __future__ import annotations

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

T = TypeVar("T")

_STACKS_IN_PROGRESS = 3
"""Series differ in shape and stage, so it takes several stacks' worth to fill one."""


class Call(NamedTuple):
    """``program(data, shared, chains)``. The first axis of ``chains`` and of the result runs over
    the chains. ``data`` is large, and is the same object from call to call."""

    program: Program
    data: Any
    shared: Any
    chains: Any


Steps = Generator[Call, Any, T]


def _rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def shares_of(chains: Any) -> list[Any]:
    """The chains in equal parts, one for each thread."""
    count = len(jax.tree.leaves(chains)[0])
    size = count // max(k for k in range(1, pool.threads() + 1) if count % k == 0)
    return [_rows(chains, slice(first, first + size)) for first in range(0, count, size)]


def _make(call: Call, data: Any, devices: tuple) -> Any:
    if len(devices) > 1:
        return sharding.sharded(call.program, devices, 2)(data, call.shared, call.chains)
    shares = shares_of(call.chains)
    call.program.compile(data, call.shared, shares[0])
    results = pool.spread(lambda share: call.program(data, call.shared, share), shares)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def run_alone(steps: Steps[T], devices: tuple = ()) -> T:
    """Spread the chains over the cores or the ``devices``. Ctrl-C is handed to the generator."""
    data = placed = None
    try:
        call = next(steps)
        while True:
            try:
                if call.data is not data:
                    data = call.data
                    placed = data if len(devices) > 1 else programs.place(data)
                result = _make(call, placed, devices)
            except BaseException as error:
                call = steps.throw(error)
            else:
                call = steps.send(result)
    except StopIteration as end:
        return end.value


class _Member:
    """One series' generator, with a context of its own for its clock."""

    def __init__(self, item: Any, steps: Steps[Any]) -> None:
        self.item, self.steps, self.context = item, steps, contextvars.copy_context()
        self.call: Any = None
        self.shape: tuple = ()
        self.outcome: Any = None

    def resume(self, result: Any) -> bool:
        """Whether it has finished."""
        advance = self.steps.throw if isinstance(result, Exception) else self.steps.send
        try:
            self.call = self.context.run(advance, result)
            self.shape = self.call.program, programs.signature(self.call[1:])
            return False
        except StopIteration as end:
            self.outcome = end.value
        except CancelledError:
            raise
        except Exception as error:
            # An InputError's traceback says nothing, and would keep the fit's arrays alive.
            self.outcome = error.with_traceback(None) if isinstance(error, InputError) else error
        return True


def _make_stacked(members: list[_Member], width: int, devices: tuple) -> list[Any]:
    # A short stack repeats its last member, so that only one width is ever compiled.
    calls = [members[min(k, len(members) - 1)].call for k in range(width)]
    try:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(call[1:] for call in calls))
        with programs.compile_clock() as clock:
            results = sharding.sharded(calls[0].program.stacked, devices)(*stacked)
    except CancelledError:
        raise
    except Exception as error:
        return [error] * len(members)
    for member in members:
        member.context.run(programs.add_compile_seconds, clock.seconds)
    return [_rows(results, k) for k in range(len(members))]


def _work(take: Callable[[], _Member | None], width: int, devices: tuple) -> Iterator[_Member]:
    """Yields members as they finish. It starts another only when no stack is full."""
    waiting: list[_Member] = []
    more = True
    try:
        while more or waiting:
            by_shape: dict[tuple, list[_Member]] = {}
            for member in waiting:
                by_shape.setdefault(member.shape, []).append(member)
            stack = max(by_shape.values(), key=len, default=[])[:width]
            if more and len(stack) < width and len(waiting) < _STACKS_IN_PROGRESS * width:
                fresh = take()
                stack, results, more = [fresh] if fresh else [], [None], fresh is not None
                waiting += stack
            else:
                results = _make_stacked(stack, width, devices)
            for member, result in zip(stack, results, strict=False):
                if member.resume(result):
                    waiting.remove(member)
                    yield member
    finally:
        for member in waiting:
            member.context.run(member.steps.close)


def run_stacked(
    start: Callable[[Any], Steps[T]], items: Iterable[Any], width: int, devices: tuple
) -> Generator[tuple[Any, T | Exception]]:
    """Each item with the value of its generator, or the exception that it raised, as they finish.

    A stack has ``width`` series on each device. Each core fills stacks of its own. Items are read
    on the caller's thread, and only as there is room for them.
    """
    with jax.default_device(devices[0]):
        count = backend.host_threads() if len(devices) == 1 else 1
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
                for member in _work(take, width * len(devices), devices):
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
