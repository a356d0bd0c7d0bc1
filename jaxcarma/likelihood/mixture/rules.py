"""How finely the filter approximates the law of the state's noise."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from jaxcarma.checks import MAX_ORDER_WITH_A_LAW
from jaxcarma.errors import InputError
from jaxcarma.process.fitted_drivers import family_of
from jaxcarma.process.full_model import Model


class Rule(NamedTuple):
    """A node is a value of the clock's increment, and the cell of the gap where most of it fell."""

    cells: int
    clocks: int
    classes: int = 1
    """Of the clock's values. Above one, the filter keeps a Gaussian for each class and cell."""

    @property
    def gaussians(self) -> int:
        return 1 if self.classes == 1 else self.classes * self.cells

    @property
    def work(self) -> int:
        """Kalman updates for each value."""
        return self.gaussians * self.cells * self.clocks


_RULES = {
    "brownian": ([Rule(1, 1)], [Rule(1, 1)]),
    "nig": ([Rule(3, 12), Rule(8, 16), Rule(6, 12, 3)], [Rule(3, 12, 3), Rule(3, 12, 6)]),
    "jumps": ([Rule(3, 6), Rule(8, 9), Rule(6, 9, 3)], [Rule(3, 9, 3), Rule(6, 9, 3)]),
}
"""For p - q = 1, and for smoother processes."""


def needs_mixture(names: Collection[str]) -> bool:
    """Whether a model with these parameters is beyond the Kalman filter."""
    return family_of(names) != "brownian" or "volatility_share" in names


def rules_for(family: str, order: tuple[int, int]) -> list[Rule]:
    """The coarsest first. A smooth process shows a jump only at the next value, so its filter must
    keep several Gaussians until then."""
    p, q = order
    if p > MAX_ORDER_WITH_A_LAW:
        raise InputError(f"The Gaussian-sum filter needs p <= {MAX_ORDER_WITH_A_LAW}; p is {p}.")
    return _RULES[family][p - q > 1]


def rule_for(model: Model, refinement: int) -> Rule:
    """Beyond the finest rule, it is the finest."""
    every = rules_for(family_of(model.others), model.process.order)
    return every[min(refinement, len(every) - 1)]
