"""Two hints without which XLA runs a filter's small steps many times slower on a CPU.

Neither changes a result, and an accelerator needs neither.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


class Hints(NamedTuple):
    parallel: bool
    """Whether the device is an accelerator."""
    one_kernel: bool = False
    one: Array | None = None

    def armed(self, unknown: Array) -> Hints:
        """``unknown`` is any array whose values are not known until the program runs."""
        if self.parallel:
            return self
        first = lax.stop_gradient(unknown).ravel()[0]
        return self._replace(one=jnp.where(first == -jnp.inf, 2.0, 1.0))

    def store(self, tree: T) -> T:
        """End a stage of the work.

        XLA copies cheap operations into each of their users, and ignores its own barrier in doing
        so. That multiplies the work of a step twenty-fold at p = 5. It never copies a division,
        so a stage ends by dividing by a one that it cannot see to be one.
        """
        return tree if self.one is None else jax.tree.map(lambda x: x / self.one, tree)

    def fused(self, function: Callable[..., T], *arguments: Any) -> T:
        """Compile a loop of elementwise work as one kernel, as XLA does by itself for tiny loops.

        Otherwise its runtime schedules each operation of each step on a pool of threads. The
        function must read every argument, or XLA aborts the process.
        """
        if self.parallel or not self.one_kernel:
            return function(*arguments)
        try:
            from jax.experimental.scheduling_groups import xla_metadata_call
        except ImportError:
            return function(*arguments)
        return xla_metadata_call(function, inlineable="false", xla_cpu_small_call="true")(
            *arguments
        )
