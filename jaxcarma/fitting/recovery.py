"""What a fit does when its chains disagree: run them longer, and then use tempering."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcarma.fitting.plan import Plan
from jaxcarma.fitting.settings import Settings
from jaxcarma.report import diagnostics
from jaxcarma.report.findings import HIGHEST_RHAT
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import metropolis, proposal, tempering
from jaxcarma.sampling.chains import Draws, Lengths

_FEWEST_DRAWS = 1000
"""Shorter chains disagree because they are short, which is the user's choice."""
_COSTLIEST = 20 * 2**13
"""That of the filter on 8,192 values."""
_SLIGHT = 1.05
_PARTICLES = (128, 2048)
_THINNING = 6
_DRAWS_FOR_A_PARTICLE = (20, 8)
"""In the first attempt at tempering, and in the second."""


def _rhat(named: Callable[[np.ndarray], Mapping[str, Any]], positions: np.ndarray) -> float:
    """A glance at a tenth of the draws settles it for most fits."""

    def worst(positions: np.ndarray) -> float:
        every = diagnostics.scalars(named(positions)).values()
        return max(diagnostics.ess_and_rhat(x)[1] for x in every)

    stride = positions.shape[1] // _FEWEST_DRAWS
    rough = worst(positions[:, ::stride])
    return rough if stride == 1 or rough < (1 + HIGHEST_RHAT) / 2 else worst(positions)


def recovered(
    plan: Plan,
    draws: Draws,
    settings: Settings,
    lengths: Lengths,
    named: Callable[[np.ndarray], Mapping[str, Any]],
    key: Key,
    progress: Progress,
) -> Steps[tuple[Draws, dict[str, float]]]:
    """The last draws, and what was done. Ctrl-C gives the draws from before the attempt."""
    details: dict[str, float] = {}
    long_enough = draws.positions.shape[1] == settings.draws >= _FEWEST_DRAWS
    if settings.sampler != "mixed" or not long_enough or plan.target.cost > _COSTLIEST:
        return draws, details
    rng, attempts = key.generator(), list(_DRAWS_FOR_A_PARTICLE) * (plan.target is plan.smooth)
    try:
        while draws.complete and (rhat := _rhat(named, draws.positions)) > HIGHEST_RHAT:
            positions = draws.positions
            if not details and (rhat < _SLIGHT or not attempts):
                cover = proposal.laplace_components(plan.modes, 0.05)
                flat = positions.reshape(-1, positions.shape[-1])
                mixture = proposal.from_draws(flat, plan.modes, cover, rng)
                draws = yield from metropolis.thinned_run(
                    plan.target, mixture, positions[:, -1], _THINNING, lengths, rng, progress
                )
                details = {"thinning": _THINNING}
            elif attempts:
                particles = int(np.clip(settings.draws / attempts.pop(0), *_PARTICLES))
                draws = tempering.sample(
                    plan.smooth, plan.modes, positions, particles, rng, progress
                )
                details = {"particles": particles}
            else:
                break
    except KeyboardInterrupt:
        return draws._replace(complete=False), details
    return draws, details
