"""The table of samplers. It imports none of them, so that the command line's help is quick."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

SWEEP = 16
"""Steps that share one batched evaluation: one of the random walk, and the rest independent."""


class Sampler(NamedTuple):
    function: str
    """Where it is, within this folder."""
    sweep: int = 1
    """Above one, it has independent proposals, and so moves between modes."""
    gradients: bool = False
    """Whether it needs them, which rules out an estimated likelihood."""

    @property
    def run(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"jaxcarma.sampling.{self.function}")


SAMPLERS = {
    "mixed": Sampler("metropolis:mixed", SWEEP),
    "random-walk": Sampler("metropolis:random_walk"),
    "hmc": Sampler("hmc:hmc", SWEEP, gradients=True),
    "nuts": Sampler("hamiltonian:nuts", gradients=True),
}
