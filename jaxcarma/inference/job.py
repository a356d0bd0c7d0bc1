"""One model on one series: what every method starts from, and what each must produce."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcarma.errors import InputError
from jaxcarma.inference import scores, search
from jaxcarma.inference.chains import Progress
from jaxcarma.inference.newton import Mode
from jaxcarma.inference.priors import CarmaSpace, carma_space
from jaxcarma.inference.problem import Problem
from jaxcarma.inference.settings import Settings
from jaxcarma.inference.target import Target
from jaxcarma.process.model import CARMA


def silent(stage: str, done: int, total: int) -> None:
    """Progress that nobody watches."""


class Job:
    def __init__(
        self,
        problem: Problem,
        order: tuple[int, int],
        settings: Settings,
        progress: Progress = silent,
        known: Sequence[CARMA] = (),
    ) -> None:
        """``known`` are fits of this or smaller orders, in standard units, to start from."""
        self.problem, self.settings, self.progress, self.known = problem, settings, progress, known
        self.space = carma_space(problem, order, settings.noise, settings.prior)
        self.rng = np.random.default_rng(settings.seed)
        self.alias_advantage = 0.0
        """The log-odds for a resonance above the Nyquist frequency that the search set aside."""
        self._basins: np.ndarray | None = None
        self._scores: dict[bytes, scores.Scores] = {}
        if problem.n < (needed := fewest_values(order, settings.noise)):
            raise InputError(
                f"The series is too short for CARMA{order}: it has {problem.n} values, and that "
                f"order needs at least {needed}."
            )

    # Not functools.cached_property: in Python 3.11 all instances share its lock, and the fits of
    # a survey wait for one another while they search.
    @property
    def basins(self) -> np.ndarray:
        """Rough local maxima of the Whittle posterior, highest first."""
        if self._basins is None:
            self.progress("Finding the mode", 0, 0)
            self._basins = search.find_basins(
                self.space, self.problem.fourier, self.rng, self.known
            )
        return self._basins

    def gaussian_basins(self) -> np.ndarray:
        """With the mean's coordinate. Leakage can hide the right basin, and a taper shows it."""
        basins, fourier = self.basins, self.problem.fourier
        if self.problem.leakage > 2:
            tapered = search.find_basins(self.space, fourier.tapered(), self.rng, self.known)
            basins = np.concatenate([tapered, basins])
        basins = np.pad(basins, [(0, 0), (0, 1)])
        if "mean" in self.space.given:
            drawn = self.space.with_mean().into_support(np.tile(basins, (4, 1)), self.rng, ["mean"])
            basins = np.concatenate([basins, drawn])
        return basins

    def scores(self, space: CarmaSpace, mode: Mode) -> scores.Scores:
        key = mode.position.tobytes()
        if key not in self._scores:
            self._scores[key] = scores.at_mode(self.problem, space, mode)
        return self._scores[key]


def fewest_values(order: tuple[int, int], noise: bool) -> int:
    """One Fourier frequency for each parameter, and one to spare."""
    return 2 * (sum(order) + noise + 2) + 1


def _accept(positions: np.ndarray) -> None:
    """A likelihood that approximates nothing needs no review."""


@dataclass(frozen=True)
class Plan:
    """A posterior that is ready to sample."""

    method: str
    smooth: Target
    """A form of it that is not random, on which the modes were found."""
    modes: list[Mode]
    sampled: Any
    """The form that the chains evaluate."""
    review: Callable[[np.ndarray], Plan | str | None] = _accept
    """Checks the plan's approximations at some posterior draws. The answer is a better plan to
    run instead, a warning if there is none, or None if this one was good."""
    details: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    reason: str = "it was asked for"

    @property
    def space(self) -> Any:
        return self.smooth.space
