"""The JAX settings under which the package's own programs run, whatever the caller has set."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import jax

_SETTINGS = {
    "enable_x64": True,
    # A search visits impossible models, and NaN marks a hole in a series.
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "transfer_guard": "allow",
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "check_tracer_leaks": False,
    "debug_key_reuse": False,
    # These change the code that a trace gives, and a stored program must not depend on them.
    "default_matmul_precision": None,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
}
_thread = threading.local()


@contextmanager
def isolated() -> Iterator[None]:
    """Float64 and JAX's default settings, for this thread and this block alone."""
    if getattr(_thread, "isolated", False):
        yield
        return
    with ExitStack() as stack:
        for name, value in _SETTINGS.items():
            if hasattr(jax, name):
                stack.enter_context(getattr(jax, name)(value))
        _thread.isolated = True
        try:
            yield
        finally:
            _thread.isolated = False
