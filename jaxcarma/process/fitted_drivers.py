"""The drivers that have a likelihood: as pytrees, and by the names that a fit gives their
parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax

from jaxcarma.errors import InputError
from jaxcarma.process.drivers import DRIVERS, Driver

FITTED = {name: DRIVERS[name] for name in ("brownian", "nig", "jumps")}


def _register(kind: Any) -> None:
    names = [field.name for field in fields(kind)]

    def unflatten(_: None, leaves: Any) -> Driver:
        driver = object.__new__(kind)
        vars(driver).update(zip(names, leaves, strict=True))
        return driver

    jax.tree_util.register_pytree_node(
        kind, lambda driver: ([getattr(driver, name) for name in names], None), unflatten
    )


for _kind in FITTED.values():
    _register(_kind)


def family_of(names: Any) -> str:
    """The name in ``FITTED`` of the driver that has these parameters."""
    return "nig" if "driver_shape" in names else "jumps" if "driver_rate" in names else "brownian"


def parameters_of(driver: Any) -> dict[str, Any]:
    """By the names that a fit gives them."""
    if type(driver) not in FITTED.values():
        raise InputError(
            "The driver must be a jaxcarma.drivers.NormalInverseGaussian, BrownianWithJumps or "
            f"Brownian, since only those have a likelihood. It is {driver!r}."
        )
    return {f"driver_{field.name}": getattr(driver, field.name) for field in fields(driver)}


def driver_of(parameters: Mapping[str, Any]) -> Driver:
    kind: Any = FITTED[family_of(parameters)]
    return kind(*(parameters[f"driver_{field.name}"] for field in fields(kind)))
