"""From the chains' positions to models, with the mean and the sandwich adjustment."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcarma.fitting import sandwich
from jaxcarma.fitting.plan import Sample
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import spectral_density
from jaxcarma.report.diagnostics import scalars, thinned
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps

_EXAMINED = 2000
_MUCH = 0.2


class Estimates(NamedTuple):
    """In standard units."""

    mode: Model
    models: Model
    sandwich: sandwich.Sandwich
    adjusted: Model
    width_ratios: dict[str, float]
    """Each parameter's interquartile range after the sandwich adjustment, over that before."""

    @property
    def noticeable(self) -> float:
        """How far from one a ratio must be, to matter and not to be chance."""
        return max(_MUCH, 4 * self.sandwich.uncertainty)


def models_at(space: CarmaSpace, positions: np.ndarray, n: int, key: Key) -> Model:
    """A spectral likelihood leaves out frequency zero, which alone tells of the mean. The mean is
    then drawn here: it is normal, about the sample mean, with variance 2 pi f(0) / N."""
    models = space.model(positions)
    if "mean" in space:
        return models
    # The aliases of frequency zero change little over a posterior, so one model's serve for all.
    centre = space.process(np.median(positions.reshape(-1, positions.shape[-1]), axis=0))
    aliases = 4 * np.pi * spectral_density(centre, 2 * np.pi * np.arange(1.0, 2000.0)).sum()
    process = models.process
    long_run = process.sigma2 / process.alpha[..., -1] ** 2 + aliases + process.noise
    normal = key.generator().standard_normal(long_run.shape)
    return Model.from_named(models.named() | {"mean": normal * np.sqrt(long_run / n)})


def _widths(models: Model) -> dict[str, float]:
    named = {name: x for name, x in models.named().items() if name != "mean"}
    flat = scalars(thinned(named, _EXAMINED), leading=1)
    low, high = np.quantile(list(flat.values()), [0.25, 0.75], axis=1)
    return dict(zip(flat, (high - low).tolist(), strict=True))


def width_ratios(plain: Model, adjusted: Model) -> dict[str, float]:
    before, after = _widths(plain), _widths(adjusted)
    return {name: after[name] / before[name] for name in before if before[name] > 0}


def from_sample(observations: Observations, drawn: Sample, key: Key) -> Steps[Estimates]:
    space, positions, n = drawn.plan.space, drawn.draws.positions, observations.n
    adjustment = yield from sandwich.estimate(observations, drawn.plan)
    moved = adjustment.within_mode(drawn.plan, positions)
    plain, adjusted = (models_at(space, x, n, key) for x in (positions, moved))
    mode = space.model(drawn.plan.modes[0].position)
    return Estimates(mode, plain, adjustment, adjusted, width_ratios(plain, adjusted))


def widened(found: Estimates, drawn: Sample, n: int, key: Key) -> Estimates:
    """With the adjustment that nobody asked for, which narrows nothing."""
    positions = found.sandwich.within_mode(drawn.plan, drawn.draws.positions, narrowest=1.0)
    adjusted = models_at(drawn.plan.space, positions, n, key)
    return found._replace(adjusted=adjusted, width_ratios=width_ratios(found.models, adjusted))
