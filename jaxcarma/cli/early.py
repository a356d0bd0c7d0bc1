"""Reading a file while JAX is imported. Each holds the interpreter, so it takes two processes."""

from __future__ import annotations

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path

from jaxcarma.data import Series

_LARGEST_FILE = 2**26
"""Above this, sending the series back would cost more than is saved."""


def _can_fork(path: Path) -> bool:
    """Only a plain file can be read twice, and only a process without threads forks safely."""
    alone = sys.platform == "linux" and "jax" not in sys.modules and threading.active_count() == 1
    return alone and os.path.isfile(path) and os.path.getsize(path) < _LARGEST_FILE


def read_during(
    paths: list[Path], read: Callable[[], Series], work: Callable[[], object]
) -> Series:
    """Do ``work``, and return ``read()``. If the other process fails or warns, this one reads the
    file itself, so that errors come as they always do."""
    if not all(map(_can_fork, paths)):
        work()
        return read()
    source, sink = os.pipe()
    with open(source, "rb") as incoming, open(sink, "wb") as outgoing:
        try:
            child = os.fork()
        except OSError:
            work()
            return read()
        if not child:
            try:
                incoming.close()
                warnings.simplefilter("error", UserWarning)
                outgoing.write(pickle.dumps(read()))
                outgoing.flush()
            finally:
                os._exit(0)
        try:
            outgoing.close()
            work()
            message = incoming.read()
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    try:
        return pickle.loads(message)
    except (EOFError, pickle.UnpicklingError):
        pass
    return read()
