"""The table of samplers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxcarma.inference import chains, hamiltonian
from jaxcarma.inference.metropolis import metropolis


class Sampler(NamedTuple):
    run: Callable[..., chains.Draws]
    sweep: int = 1
    """Above one, it has independent proposals, and so moves between modes."""
    gradients: bool = False
    """Whether it needs them, which rules out an estimated likelihood."""


SAMPLERS = {
    "mixed": Sampler(metropolis, chains.SWEEP),
    "random-walk": Sampler(functools.partial(metropolis, sweep=1)),
    "nuts": Sampler(hamiltonian.nuts, gradients=True),
}
