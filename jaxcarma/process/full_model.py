"""A whole model: the process, any other parameters, and the units that they are stated in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.process.model import CARMA, FIELDS, rescale, unchecked
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree


@pytree
class Model:
    """Leading axes make a batch."""

    process: CARMA
    others: dict[str, AnyArray]
    """The parameters that are not the process's, by name."""

    @staticmethod
    def from_named(values: Mapping[str, AnyArray]) -> Model:
        """The noise and the mean are zero unless they are given."""
        zero = 0 * values["sigma2"]
        process = unchecked(*(values.get(name, zero) for name in FIELDS))
        return Model(process, {name: x for name, x in values.items() if name not in FIELDS})

    def named(self) -> dict[str, AnyArray]:
        return {name: getattr(self.process, name) for name in FIELDS} | self.others


def process_of(model: Any) -> Any:
    """The public likelihoods take a bare process, or a spectral density, in place of a model."""
    return model.process if isinstance(model, Model) else model


def process_alone(model: Any) -> Any:
    """For a likelihood that reads nothing else: it must not ignore a parameter silently."""
    if isinstance(model, Model) and model.others:
        raise InputError(
            f'A spectral likelihood cannot fit {", ".join(model.others)}. Use method="kalman".'
        )
    return process_of(model)


@pytree
class Units:
    """The user's units, in terms of the standard ones."""

    delta: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]
    centre: Float[AnyArray, ""]

    def to_user(self, process: CARMA) -> CARMA:
        return rescale(process, self.delta, self.scale, self.centre)

    def to_standard(self, process: CARMA) -> CARMA:
        return rescale(process, 1 / self.delta, 1 / self.scale, -self.centre / self.scale)
