"""Compiled functions that host code calls with NumPy arrays, in float64.

Each is compiled once for each shape of its arguments and kept for the life of the process.
"""

from __future__ import annotations

import contextvars
import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcarma.runtime import backend

T = TypeVar("T")

_FAST_TO_RUN = (("xla_cpu_prefer_vector_width", 512),)
# The older code generator takes under half the time, and its code is up to four times slower.
_FAST_TO_COMPILE = (("xla_cpu_use_fusion_emitters", False),)


@dataclass
class CompileClock:
    """Seconds spent tracing and compiling, or waiting for another thread to."""

    seconds: float = 0.0


_clock: contextvars.ContextVar[CompileClock | None] = contextvars.ContextVar("clock", default=None)
interceptor: contextvars.ContextVar[Callable[[Program, tuple], Any] | None] = (
    contextvars.ContextVar("interceptor", default=None)
)
"""When set, it receives every call of a program, and may run many of them as one."""


@contextmanager
def compile_clock() -> Iterator[CompileClock]:
    clock = CompileClock()
    token = _clock.set(clock)
    try:
        yield clock
    finally:
        _clock.reset(token)


def compile_seconds() -> float:
    """The reading of the clock that is running, if one is."""
    clock = _clock.get()
    return 0.0 if clock is None else clock.seconds


def on_the_clock(wait: Callable[[], tuple[T, float]]) -> T:
    """A result from another thread, whose time spent compiling goes on this thread's clock."""
    result, seconds = wait()
    if (clock := _clock.get()) is not None:
        clock.seconds += seconds
    return result


def place(tree: T) -> T:
    """Copy arrays to the device once, so that later calls need not."""
    if interceptor.get() is not None:
        return tree
    with jax.enable_x64(True):
        return jax.device_put(tree)


def signature(arguments: Any) -> tuple:
    """What decides whether two calls can share compiled code."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), _dtype(leaf)) for leaf in leaves)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf))


_refused_options: set[tuple] = set()
_background = ThreadPoolExecutor(2, thread_name_prefix="jaxcarma-compile")


def compile_with(lowered: Any, options: tuple) -> Any:
    """Compile with XLA options, or without them where this version of XLA has dropped them."""
    if options not in _refused_options:
        try:
            return lowered.compile(dict(options))
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):
                raise
            _refused_options.add(options)
    return lowered.compile()


class Program:
    """A pure function of pytrees, called from the host. Its results are NumPy arrays."""

    def __init__(self, function: Callable[..., Any], hot: bool = False, **jit: Any) -> None:
        functools.update_wrapper(self, function)
        self.function, self.hot, self._jit = function, hot, jit
        self._compiled: dict[tuple, Future] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        if (intercept := interceptor.get()) is not None:
            return intercept(self, arguments)
        executable = self.compile(*arguments)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, executable(*arguments))

    def warm(self, *arguments: Any) -> None:
        """Compile on this thread, and so on its clock, before several threads make the call."""
        if interceptor.get() is None:
            self.compile(*arguments)

    def ahead(self, *arguments: Any) -> None:
        """Begin compiling on another thread. An error there comes again at the first call."""
        if interceptor.get() is None and backend.cores() > 1:
            _background.submit(on_this_device(self.compile), *arguments)

    def compile(self, *arguments: Any) -> Any:
        """The executable for these shapes; it is built now unless it exists or is under way."""
        key = (signature(arguments), backend.device(), backend.tuning())
        with self._lock:
            mine = key not in self._compiled
            future = self._compiled.setdefault(key, Future())
        if future.done():
            return future.result()
        began = time.perf_counter()
        if mine:
            try:
                future.set_result(self._build(*key[0]))
            except BaseException as error:
                del self._compiled[key]
                future.set_exception(error)
        executable = future.result()
        if (clock := _clock.get()) is not None:
            clock.seconds += time.perf_counter() - began
        return executable

    def _build(self, structure: Any, leaves: tuple) -> Any:
        with jax.enable_x64(True):
            shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
            # A fresh function object, or jit would reuse a trace made under another tuning.
            lowered = jax.jit(functools.partial(self.function), **self._jit).lower(*shapes)
            return compile_with(lowered, _FAST_TO_RUN if self.hot else _FAST_TO_COMPILE)


def hot_program(function: Callable[..., Any]) -> Program:
    """A program that runs for longer than it compiles."""
    return Program(function, hot=True)


class _Sequential(Program):
    def __call__(self, *arguments: Any) -> Any:
        token = interceptor.set(None)
        try:
            with jax.default_device(backend.host()):
                return super().__call__(*arguments)
        finally:
            interceptor.reset(token)


def sequential_program(function: Callable[..., Any]) -> Program:
    """One long recursion. It runs alone and on the CPU, which is far faster at that than a GPU."""
    return _Sequential(function, hot=True)


def on_this_device(function: Callable[..., T]) -> Callable[..., T]:
    """Carry the caller's device into another thread: JAX keeps that choice for each thread."""
    device = backend.device()

    def carried(*arguments: Any) -> T:
        with jax.default_device(device):
            return function(*arguments)

    return carried
