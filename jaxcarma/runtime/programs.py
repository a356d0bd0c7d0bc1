"""Compiled functions that host code calls with NumPy arrays, in float64.

Each is compiled once for each shape of its arguments and kept for the life of the process.
"""

from __future__ import annotations

import contextvars
import enum
import functools
import gc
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

# The older code generator takes under half the time, and its code is up to four times slower.
_PLAIN = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 2))


class Effort(enum.Enum):
    """How hard XLA works on a program for the CPU. Compiling is most of a first fit's time."""

    # Without LLVM's optimiser, compiling takes a third of the time and running three times it.
    LOW = (("xla_backend_optimization_level", 0), *_PLAIN)
    MEDIUM = (("xla_backend_optimization_level", 1), *_PLAIN)
    HIGH = (("xla_cpu_prefer_vector_width", 512),)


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


_refused_options: set[str] = set()
_background = ThreadPoolExecutor(2, thread_name_prefix="jaxcarma-compile")
_tracer = threading.RLock()


def compile_with(lowered: Any, options: tuple) -> Any:
    """Compile with XLA options, less any that this version of XLA has dropped."""
    wanted = {name: value for name, value in options if name not in _refused_options}
    try:
        return lowered.compile(wanted)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := {name for name in wanted if name in str(error)}):
            raise
        _refused_options.update(refused)
        return compile_with(lowered, options)


@contextmanager
def _tracing() -> Iterator[None]:
    """Traces hold the interpreter, so they take turns, and the first is soon with XLA. They make
    so many lasting objects that the garbage collector would take a third of their time."""
    with _tracer:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


class Program:
    """A pure function of pytrees, called from the host. Its results are NumPy arrays."""

    def __init__(
        self, function: Callable[..., Any], effort: Effort = Effort.MEDIUM, **jit: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.effort, self._jit = function, effort, jit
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
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
        with jax.enable_x64(True):
            with _tracing():
                # A fresh function object, or jit would reuse a trace made under another tuning.
                lowered = jax.jit(functools.partial(self.function), **self._jit).lower(*shapes)
            on_cpu = backend.device().platform == "cpu"
            return compile_with(lowered, self.effort.value if on_cpu else ())


def brief_program(function: Callable[..., Any]) -> Program:
    """A program that compiles for far longer than it runs."""
    return Program(function, Effort.LOW)


def hot_program(function: Callable[..., Any]) -> Program:
    """A program that runs for longer than it compiles."""
    return Program(function, Effort.HIGH)


class _Sequential(Program):
    def __call__(self, *arguments: Any) -> Any:
        token = interceptor.set(None)
        try:
            with jax.default_device(backend.host()):
                return super().__call__(*arguments)
        finally:
            interceptor.reset(token)

    def ahead(self, *arguments: Any) -> None:
        with jax.default_device(backend.host()):
            super().ahead(*arguments)


def sequential_program(function: Callable[..., Any]) -> Program:
    """One long recursion. It runs alone and on the CPU, which is far faster at that than a GPU."""
    return _Sequential(function)


def on_this_device(function: Callable[..., T]) -> Callable[..., T]:
    """Carry the caller's device into another thread: JAX keeps that choice for each thread."""
    device = backend.device()

    def carried(*arguments: Any) -> T:
        with jax.default_device(device):
            return function(*arguments)

    return carried
