"""Compiled functions that host code calls with NumPy arrays, in float64.

A program is compiled once for each shape of its arguments. The most recently used stay in memory,
and all are kept on disk. One that holds a user's own code lasts for a single call of the package.
"""

from __future__ import annotations

import collections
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

from jaxcarma.runtime import backend, disk, identity, pool
from jaxcarma.runtime.isolation import isolated

T = TypeVar("T")

MOST_IN_MEMORY = 96
"""Each holds up to a few hundred memory mappings, and Linux allows a process 65,530."""

# The older code generator takes under half the time, and its code is up to four times slower.
_PLAIN = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 2))


class Effort(enum.Enum):
    """How hard XLA works on a program for the CPU. Compiling is most of a first fit's time."""

    # Without LLVM's optimiser, compiling takes a third of the time and running three times it.
    LOW = (("xla_backend_optimization_level", 0), *_PLAIN)
    MEDIUM = (("xla_backend_optimization_level", 1), *_PLAIN)
    # Full optimisation unrolls a loop over a few dozen lanes, and then does not vectorise it.
    VECTORISED = (("xla_backend_optimization_level", 1), ("xla_cpu_prefer_vector_width", 512))
    HIGH = (("xla_cpu_prefer_vector_width", 512),)


@dataclass
class CompileClock:
    """Seconds spent tracing, compiling and loading programs, or waiting for another thread to."""

    seconds: float = 0.0


_clock: contextvars.ContextVar[CompileClock | None] = contextvars.ContextVar("clock", default=None)
_this_call: contextvars.ContextVar[dict | None] = contextvars.ContextVar("call", default=None)
_repeated: contextvars.ContextVar[bool] = contextvars.ContextVar("repeated", default=False)


@contextmanager
def _setting(variable: contextvars.ContextVar, value: T) -> Iterator[T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def compile_clock() -> Any:
    return _setting(_clock, CompileClock())


def compile_seconds() -> float:
    """The reading of the clock that is running, if one is."""
    clock = _clock.get()
    return 0.0 if clock is None else clock.seconds


def add_compile_seconds(seconds: float) -> None:
    if (clock := _clock.get()) is not None:
        clock.seconds += seconds


@contextmanager
def one_call(repeated: bool = False) -> Iterator[None]:
    """A call of a public function. Programs that hold a user's code are dropped at its end.

    ``repeated`` says that every program will run often enough to repay optimising it.
    """
    with isolated(), _setting(_this_call, {}), _setting(_repeated, repeated):
        yield


def place(tree: T) -> T:
    """Copy arrays to the device once, so that later calls need not."""
    with isolated():
        return jax.device_put(tree)


def signature(arguments: Any) -> tuple:
    """What decides whether two calls can share compiled code."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(map(_shape_and_type, leaves))


def memory_of(executable: Any) -> int:
    """Bytes on each device during a call: arguments, results and working arrays."""
    analysis = executable.memory_analysis()
    return sum(getattr(analysis, f"{x}_size_in_bytes", 0) for x in ("argument", "output", "temp"))


def _shape_and_type(leaf: Any) -> tuple:
    return (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else ((), np.dtype(type(leaf)))


_refused_options: set[str] = set()
_background = ThreadPoolExecutor(2, thread_name_prefix="jaxcarma-compile")
_tracer = threading.RLock()
_lock = threading.Lock()
_in_memory: collections.OrderedDict[tuple, Future] = collections.OrderedDict()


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
    """A pure function of pytrees, called from the host. Its results are NumPy arrays.

    It is kept on disk only if it has a ``name``, which a local function or a sharded one lacks.
    A first argument that has an ``effort`` overrides the program's own.
    """

    def __init__(
        self, function: Callable[..., Any], effort: Effort = Effort.MEDIUM, **jit: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.effort, self._jit = function, effort, jit
        try:
            self.name = "" if jit else identity.name_of(function)
        except identity.ForeignCode:
            self.name = ""

    def __call__(self, *arguments: Any) -> Any:
        pool.raise_if_stopped()
        with isolated():
            return jax.tree.map(np.asarray, self.compile(*arguments)(*arguments))

    @functools.cached_property
    def stacked(self) -> Program:
        """The same program over a new first axis of every argument."""
        program = Program(jax.vmap(self.function), self.effort)
        program.name = self.name and f"stacked {self.name}"
        return program

    def ahead(self, *arguments: Any) -> None:
        """Begin compiling on another thread. An error there comes again at the first call."""

        def off_the_clock() -> None:
            _clock.set(None)
            self.compile(*arguments)

        if backend.cores() > 1 and not _repeated.get():
            _background.submit(pool.for_another_thread(off_the_clock))

    def compile(self, *arguments: Any) -> Any:
        """The executable for these shapes; it is built now unless it exists or is under way."""
        effort = Effort.MEDIUM if self.effort is Effort.LOW and _repeated.get() else self.effort
        effort = getattr(arguments[0], "effort", None) or effort
        structure, leaves = signature(arguments)
        key = (self, structure, leaves, effort, backend.device(), backend.tuning())
        table, future, is_new = _entry(key)
        if future.done():
            return future.result()
        began = time.perf_counter()
        if is_new:
            try:
                future.set_result(self._build(structure, leaves, effort, table is _in_memory))
            except BaseException as error:
                with _lock:
                    table.pop(key, None)
                future.set_exception(error)
        executable = future.result()
        add_compile_seconds(time.perf_counter() - began)
        return executable

    def _build(self, structure: Any, leaves: tuple, effort: Effort, lasting: bool) -> Any:
        device, description = backend.device(), ""
        with isolated():
            if lasting and self.name:
                facts = [self.name, identity.describe(structure), leaves, effort, backend.tuning()]
                description = identity.environment(device) + repr(facts)
                if (stored := disk.load(description, device)) is not None:
                    return stored
            shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
            with _tracing():
                # A fresh function object, or jit would reuse a trace that may be out of date.
                lowered = jax.jit(functools.partial(self.function), **self._jit).lower(*shapes)
            executable = compile_with(lowered, effort.value if device.platform == "cpu" else ())
        backend.require_memory(getattr(executable.memory_analysis(), "temp_size_in_bytes", 0))
        if description:
            disk.store(description, executable)
        return executable


def _entry(key: tuple) -> tuple[dict, Future, bool]:
    """The table that holds a program, its future executable, and whether the caller builds it."""
    this_call = _this_call.get()
    with _lock:
        if key in _in_memory:
            _in_memory.move_to_end(key)
            return _in_memory, _in_memory[key], False
        if this_call is not None and key in this_call:
            return this_call, this_call[key], False
        try:
            identity.describe(key[1])
            table: dict = _in_memory
        except identity.ForeignCode:
            table = {} if this_call is None else this_call
        future: Future = Future()
        table[key] = future
        while len(table) > MOST_IN_MEMORY:
            del table[next(iter(table))]
        return table, future, True


def brief_program(function: Callable[..., Any]) -> Program:
    """A program that compiles for far longer than it runs."""
    return Program(function, Effort.LOW)


def hot_program(function: Callable[..., Any]) -> Program:
    """A program that runs for longer than it compiles."""
    return Program(function, Effort.HIGH)


class _Sequential(Program):
    def __call__(self, *arguments: Any) -> Any:
        with jax.default_device(backend.host()):
            return super().__call__(*arguments)

    def ahead(self, *arguments: Any) -> None:
        with jax.default_device(backend.host()):
            super().ahead(*arguments)


def sequential_program(function: Callable[..., Any]) -> Program:
    """One long recursion. It runs on the CPU, which is far faster at that than a GPU."""
    return _Sequential(function)
