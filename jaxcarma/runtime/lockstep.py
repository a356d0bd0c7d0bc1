"""Running many host computations so that their calls of one program become one vmapped call.

Each computation is ordinary sequential code on its own thread. When it calls a program it waits
until others have made the same call with the same shapes. So one implementation of a fit serves
both a single series and a batch, and no series' control flow depends on another's.
"""

from __future__ import annotations

import functools
import itertools
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future
from typing import Any

import jax
import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.runtime import backend, programs, sharding
from jaxcarma.runtime.programs import Effort, Program

_BATCHES_IN_FLIGHT = 4
"""Computations are at different stages, so it takes several batches' worth to fill one."""


@functools.cache
def _vmapped(program: Program) -> Program:
    # Over a survey, no program is brief.
    effort = Effort.MEDIUM if program.effort is Effort.LOW else program.effort
    return Program(jax.vmap(program.function), effort)


class _Meeting:
    def __init__(self, width: int, devices: tuple) -> None:
        self.width, self.devices = width, devices
        self.changed = threading.Condition()
        self.queues: dict[tuple, list[tuple[tuple, Future]]] = {}
        self.members, self.closed = 0, False

    def call(self, program: Program, arguments: tuple) -> Any:
        answer: Future = Future()
        key = (program, programs.signature(arguments))
        with self.changed:
            if self.closed:
                raise CancelledError
            self.queues.setdefault(key, []).append((arguments, answer))
            self.changed.notify_all()
        return programs.on_the_clock(answer.result)

    def join(self, count: int) -> None:
        with self.changed:
            self.members += count
            self.changed.notify_all()

    def close(self) -> None:
        with self.changed:
            self.closed = True
            for _, answer in itertools.chain(*self.queues.values()):
                answer.cancel()
            self.changed.notify_all()

    def _due(self) -> bool:
        sizes = [len(calls) for calls in self.queues.values()]
        return self.closed or max(sizes, default=0) >= self.width or 0 < sum(sizes) >= self.members

    def serve(self) -> None:
        while True:
            with self.changed:
                self.changed.wait_for(self._due)
                if self.closed:
                    return
                key = max(self.queues, key=lambda key: len(self.queues[key]))
                batch, self.queues[key] = (
                    self.queues[key][: self.width],
                    self.queues[key][self.width :],
                )
            self._run(key[0], batch)

    def _run(self, program: Program, batch: list[tuple[tuple, Future]]) -> None:
        # A short batch repeats its last member, so that only one width is ever compiled.
        calls = [batch[min(k, len(batch) - 1)][0] for k in range(self.width)]
        try:
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *calls)
            with programs.compile_clock() as clock:
                results = sharding.sharded(_vmapped(program), self.devices)(*stacked)
            for k, (_, answer) in enumerate(batch):
                answer.set_result((jax.tree.map(lambda x, k=k: x[k], results), clock.seconds))
        except Exception as error:
            for _, answer in batch:
                answer.set_exception(error)


def each(
    function: Callable[[Any], Any], items: Iterable[Any], width: int, devices: tuple
) -> Generator[tuple[Any, Any]]:
    """Each item with ``function(item)``, or the exception that it raised, as they finish.

    Batches have ``width`` members on each device. Items are taken only as there is room for them.
    """
    meeting, remaining = _Meeting(width * len(devices), devices), iter(items)
    room = _BATCHES_IN_FLIGHT * meeting.width

    finished: queue.SimpleQueue = queue.SimpleQueue()

    def member(item: Any) -> None:
        programs.interceptor.set(meeting.call)
        try:
            outcome = function(item)
        except BaseException as error:
            # An InputError's traceback says nothing, and would keep the fit's arrays alive.
            outcome = error.with_traceback(None) if isinstance(error, InputError) else error
        finished.put((item, outcome, threading.current_thread()))
        meeting.join(-1)

    # Each gets a thread of its own: in a pool, one could queue behind those that wait for it.
    threads: set[threading.Thread] = set()

    def start(work: Callable[..., None], *arguments: Any) -> None:
        with jax.default_device(devices[0]):
            carried = programs.on_this_device(work)
        threads.add(thread := threading.Thread(target=carried, args=arguments, name="jaxcarma_fit"))
        thread.start()

    try:
        with jax.default_device(devices[0]):
            servers = backend.host_threads() if len(devices) == 1 else 1
        for _ in range(servers):
            start(meeting.serve)
        while True:
            fresh = list(itertools.islice(remaining, room + servers - len(threads)))
            meeting.join(len(fresh))
            for item in fresh:
                start(member, item)
            if len(threads) == servers:
                return
            item, outcome, thread = finished.get()
            threads.remove(thread)
            thread.join()
            yield item, outcome
    finally:
        meeting.close()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
