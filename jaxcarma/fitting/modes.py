"""From rough basins to the modes of a true likelihood, and which of them are worth sampling."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcarma.errors import Finding, InputError
from jaxcarma.fitting import aliases
from jaxcarma.fitting.plan import Plan, Search
from jaxcarma.fitting.search import find_basins
from jaxcarma.likelihood.spectral import bins, quadrature
from jaxcarma.likelihood.spectral.fourier import Fourier
from jaxcarma.parameters import starts
from jaxcarma.parameters.carma import CarmaSpace
from jaxcarma.process import polynomials
from jaxcarma.process.model import CARMA
from jaxcarma.report.findings import finding
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import newton, proposal
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.target import Likelihood, Target, log_densities

OnRule = Callable[[quadrature.Rule, CARMA, int], Likelihood]
"""Builds a likelihood on a rule's nodes, near a model, padded to a size."""

_NEGLIGIBLE = 8.0
_ALIAS_PENALTY = 10.0
"""A resonance and its aliases fit a regular series about equally well. The one below the Nyquist
frequency is reported unless another is this much more likely."""
_VALUES_PER_SCREENING = 20_000
_PARTS = (2048, 16_384, 131_072)


class Found(NamedTuple):
    target: Target
    modes: list[Mode]
    findings: tuple[Finding, ...] = ()

    def plan(self, method: str, **details: float) -> Plan:
        """To sample the very target on which the modes were found."""
        return Plan(
            method, self.target, self.modes, self.target, details=details, findings=self.findings
        )


def refine(target: Target, positions: np.ndarray, most: int) -> Steps[list[Mode]]:
    modes = yield from newton.refine(functools.partial(log_densities, target), positions, most)
    if not modes:
        raise InputError(
            "The posterior density was zero at every starting point. Check the prior's support; "
            "with the default prior, try a lower order."
        )
    return modes


def worth_sampling(modes: Sequence[Mode]) -> list[Mode]:
    worth = np.array([mode.log_mass for mode in modes])
    ranked = np.argsort(-worth)[: proposal.MOST_MODES]
    return [modes[k] for k in ranked if worth[k] > worth.max() - _NEGLIGIBLE]


def positions_of(modes: Sequence[Mode]) -> np.ndarray:
    return np.array([mode.position for mode in modes])


def _stops_at_nyquist(space: CarmaSpace) -> bool:
    """Otherwise min_period has asked for a regular series' aliases too."""
    return space["alpha"].fastest <= math.log(math.pi)


def principal(
    space: CarmaSpace, modes: list[Mode], regular: bool
) -> tuple[list[Mode], tuple[Finding, ...]]:
    """The modes to sample, and the odds of a likelier alias if one is left out."""
    if not space.weight:
        return modes[:1], ()
    alpha = space.process(positions_of(modes)).alpha
    aliased = (polynomials.roots(alpha).imag.max(axis=1) > math.pi) & regular
    masses = np.array([mode.log_mass for mode in modes])
    # The penalty is not in the target, so the chains get only the aliased modes or only the others.
    kept = aliased == aliased[np.argmax(masses - _ALIAS_PENALTY * aliased)]
    advantage = float(masses.max() - masses[kept].max())
    findings = (finding("likelier_alias", odds=math.exp(advantage)),) if advantage > 1 else ()
    return worth_sampling([mode for mode, keep in zip(modes, kept, strict=True) if keep]), findings


def gaussian_starts(search: Search, key: Key) -> Steps[np.ndarray]:
    """Positions of all the parameters. Leakage can hide the right basin, and a taper shows it."""
    observations, space, rng = search.observations, search.space, key.child("starts").generator()
    positions = space.join(search.basins)
    if observations.leakage > 2:
        spectral = space.of_periodogram()
        tapered = yield from find_basins(
            spectral, observations.fourier.tapered(), rng, search.smaller
        )
        positions = np.concatenate([space.join(spectral.split(tapered)), positions])
    if unsearched := [name for name in space.given if name not in search.basins]:
        drawn = space.into_support(np.tile(positions, (4, 1)), rng, unsearched)
        positions = np.concatenate([positions, drawn])
    return positions


def _with_embeddings(search: Search, space: CarmaSpace, positions: np.ndarray) -> np.ndarray:
    """The smaller models themselves are candidates, so that no maximum falls below theirs."""
    equal = [starts.embedding(space, model) for model in search.smaller]
    return np.array([*positions, *(x for x in equal if np.isfinite(x).all())])


def fewest_nodes(fourier: Fourier) -> int:
    """What a likelihood's nodes are padded to. A short series has few frequencies in all."""
    return bins.SIZE // 2 if fourier.count + 2 <= bins.SIZE // 2 else bins.SIZE


def target_near(
    fourier: Fourier, space: CarmaSpace, build: OnRule, positions: np.ndarray, refinement: int = 0
) -> Target:
    models = [space.process(position) for position in positions]
    rule = quadrature.rule_for(fourier, models, refinement)
    return Target(space, build(rule, models[0], fewest_nodes(fourier)))


def on_quadrature(
    search: Search, space: CarmaSpace, build: OnRule, basins: np.ndarray
) -> Steps[Found]:
    """Nodes are placed for the starting points, and again wherever the ascent takes them."""
    near = functools.partial(target_near, search.observations.fourier, space, build)
    positions = _with_embeddings(search, space, basins)
    target = near(positions)
    for _ in range(5):
        modes = yield from refine(target, positions, 6)
        modes, findings = principal(space, modes, _stops_at_nyquist(space))
        target = near(reached := positions_of(modes))
        log_density = yield from log_densities(target, reached)
        if np.abs(log_density - [m.log_density for m in modes]).max() < 0.01:
            break
        positions = np.concatenate([reached, positions])
        target = near(positions)
    return Found(target, modes, findings)


def _at_best_scale(
    target: Target, scale: np.ndarray, candidates: np.ndarray, n: int
) -> Steps[np.ndarray]:
    """Along the log of the scale, the log-density is -(n s + Q e^-s) / 2: two values give Q."""
    candidates = candidates[np.isfinite(candidates).all(axis=1)]
    log_density = yield from log_densities(target, np.concatenate([candidates + scale, candidates]))
    with np.errstate(all="ignore"):
        rise = log_density[: len(candidates)] - log_density[len(candidates) :]
        ratio = np.nan_to_num((2 * rise / n + 1) / (1 - 1 / math.e), nan=1.0, posinf=1.0)
    return candidates + np.log(np.maximum(ratio, 0.01))[:, None] * scale


def _hopped(
    search: Search, target: Target, modes: list[Mode], n: int, rng: Any
) -> Steps[list[Mode]]:
    """The basins of an irregular series come from an interpolation of it, so the search goes on
    with the true likelihood, of ``n`` values, for as long as that is affordable."""
    space = search.space
    rates = space["alpha"].slowest, space["alpha"].fastest
    band = starts.Band(*rates, np.exp(rng.uniform(*rates, 32)).tolist())
    # With one root and no noise, a hop would only repeat the scattered starts.
    rounds = 2 * space.order[0] if space.of_periodogram().size > 2 else 1
    for number in range(min(_VALUES_PER_SCREENING // n, rounds)):
        if number % 2:
            candidates = starts.hops(space, band, modes[0].position, rng, 64)
        else:
            candidates = starts.scattered(space, band, rng, 64)
        candidates = yield from _at_best_scale(target, space.variances, candidates, n)
        modes = yield from newton.refine(
            functools.partial(log_densities, target), candidates, 3, modes
        )
    return modes


def _on_the_first(target: Target, count: int) -> Target:
    """The same compiled code, on the series' first values alone."""
    data: Any = target.likelihood
    return dataclasses.replace(target, likelihood=data.first(count))


def in_time_domain(search: Search, likelihood: Likelihood, key: Key) -> Steps[Found]:
    """On a long series the basins are compared on a part of it, and only the best are followed as
    that part grows."""
    observations, space, rng = search.observations, search.space, key.generator()
    whole, length = Target(space, likelihood), len(observations.values)
    basins = _with_embeddings(search, space, (yield from gaussian_starts(search, key)))
    parts = [n for n in _PARTS if 3 * n <= observations.n and hasattr(likelihood, "first")]
    counts = [n * length // observations.n for n in parts] + [length]
    target = _on_the_first(whole, counts[0]) if parts else whole
    modes = yield from refine(target, basins, 4)
    regular = observations.times is None and _stops_at_nyquist(space)
    if observations.irregularity:
        modes = yield from _hopped(search, target, modes, min([*parts, observations.n]), rng)
    if resonates := not regular and space.order[0] > 1:
        target, modes = yield from aliases.extended(search, target, modes, rng)
    for count in counts[1:]:
        target = _on_the_first(target, count)
        rivals = [mode for mode in modes if mode.log_density > modes[0].log_density - _NEGLIGIBLE]
        # The starting basins compete again, because a shorter part may have missed the best one.
        modes = yield from refine(
            target,
            np.concatenate([positions_of(rivals), basins]),
            min(len(rivals), proposal.MOST_MODES) + (count < length),
        )
    if (
        parts
        and resonates
        and observations.times is not None
        and aliases.sampling_frequency(observations.times)
    ):
        # The whole series may show a fast resonance that its first part does not.
        target, modes = yield from aliases.extended(search, target, modes, rng)
    return Found(target, *principal(target.space, modes, regular))  # type: ignore[arg-type]
