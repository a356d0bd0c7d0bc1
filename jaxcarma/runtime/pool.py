"""One pool of threads. XLA gives a small program one core, so several are run at once."""

from __future__ import annotations

import contextvars
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxcarma.runtime import backend
from jaxcarma.runtime.isolation import isolated

T = TypeVar("T")
U = TypeVar("U")

_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)
"""Set in the workers that keep a core busy by themselves."""


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(backend.cores() - 1, 1), thread_name_prefix="jaxcarma-pool")


def for_another_thread(function: Callable[..., T]) -> Callable[..., T]:
    """For one call, with the caller's device and context: JAX keeps its settings by thread."""
    device, context = backend.device(), contextvars.copy_context()

    def carried(*arguments: Any) -> T:
        with jax.default_device(device), isolated():
            return context.run(function, *arguments)

    return carried


def become_worker(stop: threading.Event) -> None:
    """From now on this context spreads no work, and its programs refuse to run once stopped."""
    _stop.set(stop)


def raise_if_stopped() -> None:
    if (stop := _stop.get()) is not None and stop.is_set():
        raise CancelledError


def threads() -> int:
    """How many programs the caller may run at once."""
    return backend.host_threads() if _stop.get() is None else 1


def spread(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """``function`` of each item, on as many cores as there are. The caller takes a share."""
    count = min(threads(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    stop = threading.Event()

    def share(first: int) -> list[T]:
        become_worker(stop)
        return [function(item) for item in items[first::count]]

    futures = [_pool().submit(for_another_thread(share), first) for first in range(1, count)]
    try:
        shares = [contextvars.copy_context().run(share, 0), *(f.result() for f in futures)]
    finally:
        stop.set()
    return [shares[k % count][k // count] for k in range(len(items))]


def both(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """Their results, from two cores if there are two."""
    results = spread(lambda function: function(), [first, second])
    return results[0], results[1]
