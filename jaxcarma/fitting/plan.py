"""The values that pass from one stage of a fit to the next. None holds a function."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxcarma.errors import Finding
from jaxcarma.fitting.scores import Scores
from jaxcarma.fitting.settings import Settings
from jaxcarma.likelihood.observations import Observations
from jaxcarma.parameters.carma import Extent
from jaxcarma.parameters.space import Named
from jaxcarma.process.full_model import Model
from jaxcarma.sampling.chains import Draws
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import EstimatedTarget, Target


def extent_of(observations: Observations) -> Extent:
    return Extent(observations.n, observations.span, observations.resolution, observations.units)


class Search(NamedTuple):
    """One model on one series, after the global search. Every method starts from it."""

    observations: Observations
    space: Any
    """Of all the parameters. A spectral method leaves out the mean."""
    settings: Settings
    basins: Named
    """The coordinates of rough local maxima of the Whittle posterior, highest first."""
    smaller: tuple[Model, ...] = ()
    """Fits of this or smaller orders, to start from."""
    exact: Plan | None = None
    """With the exact filter, if the search has made it."""


@dataclass(frozen=True)
class Plan:
    """A posterior that is ready to sample."""

    method: str
    smooth: Target
    """A form of it that is not random, on which the modes were found."""
    modes: list[Mode]
    target: Target | EstimatedTarget
    """The form that the chains evaluate."""
    level: int = 0
    """How many times a failed check has made the likelihood finer."""
    design: Any = None
    """Whatever else the method's check needs."""
    scores: Scores | None = None
    """At the first mode, if the method has computed them."""
    details: dict[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    reason: str = "it was asked for"
    fallback: str = ""
    """Why this method runs in place of the one that was asked for or chosen, if it does."""
    integrated: bool = False
    """Whether the method has itself integrated out any coefficients of a regression."""
    inner: Plan | None = None
    with_columns: Target | None = None
    """If it has not: the method's own plan, and the likelihood that supplies what that lacks."""
    sampler: str = ""
    """In place of the one in the settings."""

    @property
    def space(self) -> Any:
        return self.smooth.space


class Check(NamedTuple):
    """What a plan's approximations came to at some posterior draws."""

    details: dict[str, float]
    better: Plan | None = None
    """To run instead, if they fell short."""
    failure: Finding | None = None
    """If they fell short, and the method has nothing better."""


class Sample(NamedTuple):
    plan: Plan
    draws: Draws
    seconds: float
    """Spent in the chains, warm-up included and compiling left out."""
