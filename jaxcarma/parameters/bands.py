"""The space of a model of several bands. Its means are integrated out, and are not in it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.errors import InputError
from jaxcarma.parameters import blocks, given_priors
from jaxcarma.parameters.band_blocks import BandNoise, Correlation, EachBand, Gain, Lag
from jaxcarma.parameters.carma import CarmaSpace, Position
from jaxcarma.parameters.space import Named, Space
from jaxcarma.process.bands import Bands, CorrelatedCARMA, SharedCARMA, in_other_units
from jaxcarma.process.full_model import Units
from jaxcarma.process.model import CARMA, unchecked
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree

_LOST_IN_THE_ERRORS = 1e-3


@pytree
class BandSpace(CarmaSpace):
    """``units.scale`` has a number for each band."""

    reference: Float[AnyArray, " band"] = None
    """One at the reference, and zero elsewhere."""

    @property
    def shared(self) -> bool:
        return "gain" in self

    @property
    def processes(self) -> int:
        return self["sigma2"].size

    @property
    def order(self) -> tuple[int, int]:
        return self["alpha"].size // self.processes, self["beta"].size // self.processes

    def model_of(self, values: Named) -> Any:
        return (SharedCARMA if self.shared else CorrelatedCARMA).from_named(values)

    def process(self, position: Position) -> CARMA:
        """With an axis for the processes, even if there is only one."""
        values, lead = self.named(position), (*position.shape[:-1], self.processes)
        alpha, beta = (values[k].reshape(*lead, n) for k, n in zip(("alpha", "beta"), self.order))  # noqa: B905
        return unchecked(alpha, beta, values["sigma2"].reshape(lead), 0.0, 0.0)

    def in_user_units(self, model: Any) -> dict[str, AnyArray]:
        return in_other_units(model, self.units.delta, self.units.scale, self.reference).named()

    def stated(self, values: Named) -> dict[str, AnyArray]:
        stated = self.in_user_units(self.model_of(values))
        return stated | {k: self[k].of_others(stated[k]) for k in ("gain", "lag") if k in self}

    def from_stated(self, stated: Named) -> Bands:
        whole = {k: self[k].of_all(stated[k]) for k in ("gain", "lag") if k in self}
        whole |= {"gain": whole["gain"] + self.reference} if self.shared else {}
        model, units = self.model_of({**stated, **whole}), self.units
        return in_other_units(model, 1 / units.delta, 1 / units.scale, self.reference)

    def log_prior(self, position: Position) -> Array:
        walls = self["lag"].walls(self.split(position)["lag"]) if "lag" in self else 0.0
        return CarmaSpace.log_prior(self, position) + walls

    def reaching(self, frequency: float) -> BandSpace:
        def changed(block: Any) -> Any:
            if isinstance(block, EachBand):
                return dataclasses.replace(block, block=changed(block.block))
            if not hasattr(block, "fastest"):
                return block
            return dataclasses.replace(block, fastest=0 * block.fastest + math.log(frequency))

        return dataclasses.replace(self, blocks=tuple(map(changed, self.blocks)))

    def widened(self) -> tuple[BandSpace, np.ndarray]:
        return self, np.ones(self.size, bool)

    def lags(self) -> Float[np.ndarray, "band axis"]:
        """For each band, the direction in which it alone moves against the others."""
        if "lag" not in self:
            return np.zeros((len(self.reference), self.size))
        return self.join({"lag": self["lag"].others.T + self.reference[:, None]})

    def signs(self) -> Float[np.ndarray, "band axis"]:
        """For each band, ones at the coordinates that change sign if its values do."""
        if self.shared:
            return self.join({"gain": self["gain"].others.T + self.reference[:, None]})
        block = self["correlation"]
        return self.join({"correlation": block.ranking[list(block.pairs)].sum(axis=0).T})


class BandExtent(NamedTuple):
    """What the default prior takes from the bands, in standard units."""

    span: float
    resolution: Float[np.ndarray, " band"]
    units: Units
    reference: int
    ranking: list[int]
    """The best measured band first."""
    lags: tuple[float, float] | None
    errors: Float[AnyArray, " band"]
    """The 10th percentile of each band's error variances."""


def band_space(
    extent: BandExtent,
    order: tuple[int, int],
    coupling: str,
    noise: bool = False,
    prior: str | Mapping[str, Any] = "default",
) -> BandSpace:
    if prior == "paper":
        raise InputError("The paper's prior is for one series. With bands, use the default.")
    count, shared = len(extent.resolution), coupling == "shared"
    fastest = np.log(math.pi / extent.resolution)
    rates = -math.log(extent.span), float(fastest.max()) if shared else fastest[:, None]
    every: list[Any] = [
        blocks.Alpha(*rates, order[0]),
        blocks.Beta(*rates, np.ones(order[1])),
        blocks.Sigma2(),
    ]
    eye = np.eye(count)
    others = np.delete(eye, extent.reference, axis=0)
    if shared:
        every.append(Gain(others))
    else:
        every = [*(EachBand(block, count) for block in every), Correlation(eye[extent.ranking])]
    lowest = np.log(
        _LOST_IN_THE_ERRORS * np.minimum(extent.errors, 1) + math.exp(blocks.LOG_NOISE_RANGE[0])
    )
    every += [EachBand(BandNoise(lowest), count)] * noise
    every += [Lag(others, *extent.lags)] if extent.lags else []
    given = given_priors.parse(prior, Space(tuple(every)))
    return BandSpace(tuple(every), extent.units, given, 1.0, reference=eye[extent.reference])
