"""The space of a CARMA model: its blocks, with the default priors or the user's."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.parameters import blocks, given_priors
from jaxcarma.parameters.given_priors import Given
from jaxcarma.parameters.space import Named, Space
from jaxcarma.process.full_model import Model, Units
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.arrays import AnyArray, pad
from jaxcarma.runtime.pytree import pytree

Position = Float[AnyArray, "*batch axis"]

_WALL = 0.005
"""The relative width of the prior's edge at min_period."""
_LARGEST_SHARED_P = 4
"""Above this, the padding of a small q would cost more time than compiling its own programs."""


@pytree
class CarmaSpace(Space):
    units: Units
    given: dict[str, Given]
    """The user's priors, in the user's units. Any other parameter has the default."""
    weight: Float[AnyArray, ""]
    """One; or zero, to maximise the likelihood alone with the same compiled code."""

    highest: Float[AnyArray, ""] = math.inf
    """The frequency at which the links between alpha's states, and so its resonances, end."""

    @property
    def order(self) -> tuple[int, int]:
        return self["alpha"].size, self["beta"].size

    @property
    def roots(self) -> np.ndarray:
        """True at the coordinates that set the roots."""
        return self.mask(lambda block: block.name in ("alpha", "beta"))

    @property
    def variances(self) -> np.ndarray:
        """True at the coordinates that follow the log of the series' variance."""
        return self.mask(lambda block: block.is_variance)

    def model_of(self, values: Named) -> Any:
        return Model.from_named(values)

    def model(self, position: Position) -> Any:
        return self.model_of(self.named(position))

    def process(self, position: Position) -> CARMA:
        return self.model(position).process

    def position(self, model: Any) -> np.ndarray:
        """NaN where the model is not stationary and invertible."""
        values = model.named()
        with np.errstate(all="ignore"):
            return self.join({block.name: block.unconstrain(values) for block in self.blocks})

    def in_user_units(self, model: Model) -> dict[str, AnyArray]:
        return blocks.to_user(model, self.units).named()

    def stated(self, values: Named) -> dict[str, AnyArray]:
        """The parameters as a user's priors take them."""
        return self.in_user_units(self.model_of(values))

    def from_stated(self, stated: Named) -> Any:
        return blocks.to_standard(Model.from_named(stated), self.units)

    def log_prior(self, position: Position) -> Array:
        coordinates, values = self.split(position), self.named(position)
        stated = self.stated(values) if self.given else {}
        total = excess = jnp.zeros(())
        for block in self.blocks:
            x = coordinates[block.name]
            if block.name in self.given:
                total += self.given[block.name].log_prob(stated[block.name])
                total += block.log_jacobian(x, values)
            else:
                total += block.log_prior(x, values)
            if block.limit < math.inf:
                excess += (jax.nn.relu(jnp.abs(x) - block.limit) ** 2).sum()
        if "alpha" not in self.given:
            links = coordinates["alpha"].reshape(-1, self.order[0])[:, 1:]
            beyond = jax.nn.relu(links - jnp.log(self.highest))
            excess += ((beyond / _WALL) ** 2).sum() / 2
        return jnp.where(self.weight > 0, total, 0) - excess

    def allows(self, positions: np.ndarray) -> np.ndarray:
        """Whether each is within the blocks' limits, min_period and the user's priors' supports."""
        coordinates, count = self.split(positions), len(positions)
        inside = [np.abs(coordinates[block.name]) <= block.limit for block in self.blocks]
        if "alpha" not in self.given:
            inside.append(coordinates["alpha"][:, 1:] <= np.log(self.highest))
        with np.errstate(all="ignore"):
            stated = self.stated(self.named(positions)) if self.given else {}
        for name, given in self.given.items():
            inside.append((given.low < stated[name]) & (stated[name] < given.high))
        flat = np.hstack([x.reshape(count, x.size // count) for x in inside])
        return np.asarray(flat.all(axis=1))

    def barrier(self, position: Position) -> Array:
        if not self.given:
            return jnp.zeros(())
        stated = self.stated(self.named(position))
        walls = sum(given.barrier(stated[name]) for name, given in self.given.items())
        return jnp.where(self.weight > 0, walls, 0)

    def without_prior(self) -> CarmaSpace:
        return dataclasses.replace(self, weight=0.0, highest=math.inf)

    def flat(self) -> CarmaSpace:
        """For a search without a prior, which still ends at min_period."""
        return dataclasses.replace(self, weight=0.0)

    def with_default_prior(self) -> CarmaSpace:
        """Without the user's priors, whose support a first guess may well be outside."""
        return dataclasses.replace(self, given={})

    def reaching(self, frequency: float) -> CarmaSpace:
        """With the default prior of the roots flat up to this frequency."""
        changed = tuple(
            dataclasses.replace(block, fastest=math.log(frequency))
            if hasattr(block, "fastest")
            else block
            for block in self.blocks
        )
        return dataclasses.replace(self, blocks=changed)

    def of_periodogram(self) -> CarmaSpace:
        """Only the blocks that a periodogram tells of."""
        return self.without(block.name for block in self.blocks if not block.in_periodogram)

    def without(self, names: Iterable[str]) -> CarmaSpace:
        dropped = set(names)
        kept = tuple(block for block in self.blocks if block.name not in dropped)
        given = {name: prior for name, prior in self.given.items() if name not in dropped}
        return dataclasses.replace(self, blocks=kept, given=given)

    def widened(self) -> tuple[CarmaSpace, np.ndarray]:
        """With beta padded to q = p - 1, so that all the orders of one p share their programs."""
        p, q = self.order
        if self.given or q == p - 1 or p > _LARGEST_SHARED_P:
            return self, np.ones(self.size, bool)
        beta = dataclasses.replace(self["beta"], active=pad(np.ones(q), p - 1))
        wide = dataclasses.replace(
            self, blocks=tuple(beta if block.name == "beta" else block for block in self.blocks)
        )
        return wide, wide.join({"beta": 1 - beta.active}) == 0

    def into_support(
        self, positions: np.ndarray, rng: np.random.Generator, names: Iterable[str] | None = None
    ) -> np.ndarray:
        """The same positions, with draws from the user's priors in place of those parameters."""
        stated = self.stated(self.named(positions))
        for name in self.given if names is None else names:
            if (drawn := self.given[name].sample(rng, len(positions))) is not None:
                stated[name] = drawn
        return self.position(self.from_stated(stated))

    def draw(self, key: Array, batch: tuple[int, ...]) -> Array:
        """Positions from the default prior."""
        values: dict[str, Array] = {}
        drawn = []
        for block, own in zip(self.blocks, jax.random.split(key, len(self.blocks)), strict=True):
            drawn.append(block.draw(own, batch, values))
            values[block.name] = block.constrain(drawn[-1], values)
        return jnp.concatenate(drawn, axis=-1)


class Extent(NamedTuple):
    """What the default prior takes from a series, in standard units."""

    n: int
    span: float
    resolution: float
    units: Units


def carma_space(
    extent: Extent,
    order: tuple[int, int],
    optional: Iterable[str] = (),
    prior: str | Mapping[str, Any] = "default",
) -> CarmaSpace:
    """``optional`` names the further parameters to fit, such as "noise"."""
    # From one radian over the whole series to the Nyquist frequency.
    rates = -math.log(extent.span), math.log(math.pi / min(extent.resolution, 1.0))
    every = (
        blocks.Alpha(*rates, order[0]),
        blocks.Beta(*rates, np.ones(order[1])),
        blocks.Sigma2(),
        *(blocks.OPTIONAL[name]() for name in optional),
        blocks.Mean(float(extent.n), extent.span),
    )
    return CarmaSpace(every, extent.units, given_priors.parse(prior, Space(every)), 1.0)
