"""The checked settings of one fit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.errors import InputError
from jaxcarma.process.model import check_order

MAX_FITTED_ORDER = 10
MAX_FITTED_K = 10_000
MAX_CHAINS = 4096
MAX_STORED_DRAWS = 20_000_000
FEWEST_DRAWS = 4
"""Split R-hat needs two halves of two."""


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; it is {value!r}.")


def checked_order(order: Any) -> tuple[int, int]:
    if not isinstance(order, tuple | list | np.ndarray) or np.shape(order) != (2,):
        raise InputError(f'order must be a pair (p, q) or "auto", but it is {order!r}.')
    p, q = whole_number("p", order[0], 1), whole_number("q", order[1], 0)
    check_order(p, q, MAX_FITTED_ORDER)
    return p, q


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but it is {value!r}.")
    return bool(value)


@dataclass(frozen=True)
class Settings:
    """`jaxcarma.fit` describes each."""

    method: str = "auto"
    K: int | None = None
    chains: int = 4
    draws: int = 10_000
    warmup: int = 3_000
    seed: int = 0
    noise: bool = False
    calibrate: bool = False
    prior: Any = "default"
    sampler: str = "mixed"
    groups: int | None = None
    subsample_size: int | None = None
    quadrature: bool | None = None

    def __post_init__(self) -> None:
        ranges = {
            "K": (0, MAX_FITTED_K),
            "chains": (1, MAX_CHAINS),
            "draws": (FEWEST_DRAWS, None),
            "warmup": (0, None),
            "seed": (0, None),
            "groups": (2, None),
            "subsample_size": (2, 100_000),
        }
        for name in (*ranges, "noise", "calibrate", "quadrature"):
            value = getattr(self, name)
            if value is None and getattr(Settings, name) is None:
                continue
            if name in ranges:
                object.__setattr__(self, name, whole_number(name, value, *ranges[name]))
            else:
                object.__setattr__(self, name, checked_flag(name, value))
        for name in ("draws", "warmup"):
            whole_number(f"chains x {name}", self.chains * getattr(self, name), 0, MAX_STORED_DRAWS)
