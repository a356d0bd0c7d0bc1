"""The space of a model whose driver is fitted. Its beta need not be invertible, and a regression's
coefficients are sampled with the rest."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.parameters import blocks, given_priors
from jaxcarma.parameters.blocks import Coordinates
from jaxcarma.parameters.carma import CarmaSpace, Position
from jaxcarma.parameters.space import Named, Space
from jaxcarma.process.full_model import Model
from jaxcarma.process.polynomials import namespace
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static

_APART = 100.0
"""Each choice of the signs has a copy of the space, this far along beta's first coordinate."""


@pytree
class Coefficients(blocks.Positive):
    """Under their prior, rows x - values is standard normal."""

    rows: Float[AnyArray, "size size"]
    values: Float[AnyArray, " size"]

    name, positive, limit = "coefficients", False, math.inf

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def constrain(self, x: Coordinates, values: Named) -> AnyArray:
        return x

    def unconstrain(self, values: Named) -> Coordinates:
        return values[self.name]

    def log_prior(self, x: Coordinates, values: Named) -> AnyArray:
        return -(((self.rows * x[..., None, :]).sum(axis=-1) - self.values) ** 2).sum(axis=-1) / 2


@pytree
class SignedBeta(blocks.Beta):
    positive = False


def _reflected(beta: AnyArray, choice: AnyArray) -> AnyArray:
    """Choice 1 moves all of beta's roots across the imaginary axis. Choices 2 and 3 move one of two
    real roots. Any other gives NaN."""
    xp, choice = namespace(beta, choice), choice[..., None]
    options = [beta, beta * np.array([-1.0, 1.0])[: beta.shape[-1]]]
    if beta.shape[-1] == 2:
        square = beta[..., :1] ** 2 - 4 * beta[..., 1:]
        root = xp.where(square > 0, xp.sqrt(xp.abs(square)), np.nan)
        options += [xp.concatenate([sign * root, -beta[..., 1:]], axis=-1) for sign in (1, -1)]
    return xp.select([choice == k for k in range(len(options))], options, np.nan)


def _invertible(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The beta with the same spectrum, and the choice that leads back."""
    first, invertible = beta[..., 0], np.abs(beta)
    mixed = (beta[..., 1:] < 0).any(axis=-1)
    invertible[..., 0] = np.sqrt(first**2 + 4 * mixed * invertible[..., 1:].sum(axis=-1))
    return invertible, (first < 0) + 2 * mixed


@pytree
class DrivenSpace(CarmaSpace):
    choices: int = static(default=1)
    """Of the signs of beta's roots. Second moments cannot tell them apart, and jumps can."""

    def _along_beta(self) -> np.ndarray:
        return 1.0 * (np.arange(self.size) == self.order[0])

    def choice(self, position: Position) -> AnyArray:
        return (position[..., self.order[0]] / _APART).round() * (self.choices > 1)

    def with_choice(self, position: Position, choice: Any = 0) -> Position:
        return position + _APART * (choice - self.choice(position))[..., None] * self._along_beta()

    def split(self, position: Position) -> dict[str, AnyArray]:
        return super().split(self.with_choice(position))

    def named(self, position: Position) -> dict[str, AnyArray]:
        values = super().named(position)
        if self.choices > 1:
            values["beta"] = _reflected(values["beta"], self.choice(position))
        return values

    def position(self, model: Any) -> np.ndarray:
        if self.choices == 1:
            return super().position(model)
        beta, choice = _invertible(np.asarray(model.process.beta))
        plain = super().position(Model.from_named(model.named() | {"beta": beta}))
        return self.with_choice(plain, choice)

    def log_prior(self, position: Position) -> Array:
        total = super().log_prior(position)
        if self.choices <= 2 or "beta" not in self.given:
            return total
        # The Jacobian of moving one root.
        first, moved = (self.named(x)["beta"][0] for x in (self.with_choice(position), position))
        return total + jnp.where(self.weight > 0, jnp.log(first / jnp.abs(moved)), 0)

    def widened(self) -> tuple[CarmaSpace, np.ndarray]:
        return self, np.ones(self.size, bool)


def with_law(
    space: CarmaSpace,
    law: Iterable[str],
    prior: Any,
    signed: bool,
    coefficients: Coefficients | None = None,
) -> DrivenSpace:
    """``law`` names the further blocks, and ``prior`` takes the place of the space's own."""
    own = [
        SignedBeta(**vars(block)) if signed and block.name == "beta" else block
        for block in space.blocks
    ]
    own += [blocks.OPTIONAL[name]() for name in law]
    given = given_priors.parse(prior, Space(tuple(own)))
    fields = {field.name: getattr(space, field.name) for field in dataclasses.fields(space)}
    fields |= {"blocks": (*own, *([coefficients] if coefficients else [])), "given": given}
    return DrivenSpace(**fields, choices=2 ** space.order[1] if signed else 1)
