"""Checks of scalar settings, shared by every layer."""

from __future__ import annotations

import math
import operator
from typing import Any

from jaxcarma.errors import InputError

MAX_ORDER = 16
MAX_ORDER_WITH_A_LAW = 3
"""The largest p with a fitted driver or a moving volatility."""


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, but it is {value!r}.") from None
    if number < least:
        raise InputError(f"{name} must be at least {least}, but it is {number}.")
    if most is not None and number > most:
        raise InputError(f"{name} is {number:,}, above the limit of {most:,}.")
    return number


def finite_number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, but it is {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, but it is {number}.")
    return number


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, but it is {number:g}.")
    return number


def check_order(p: int, q: int, limit: int = MAX_ORDER) -> None:
    if not 0 <= q < p:
        raise InputError(f"A CARMA(p, q) model needs 0 <= q < p, but p = {p} and q = {q}.")
    if p > limit:
        raise InputError(f"The order p = {p} is above the limit of {limit}.")
