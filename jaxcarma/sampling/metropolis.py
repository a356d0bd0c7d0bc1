"""Warm-up and sampling with a random walk and batches of independent proposals.

Independent proposals give nearly independent draws, but only where they cover the posterior: a
tail that they miss is seldom visited, and then holds the chain. So unless the Laplace
approximation plainly fits, the tails are first explored on a flattened posterior.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Steps
from jaxcarma.sampling import proposal
from jaxcarma.sampling.chains import BLOCK, Draws, Ensemble, Lengths
from jaxcarma.sampling.kernel import PseudoMarginalInfo
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.samplers import SWEEP
from jaxcarma.sampling.target import EstimatedTarget, Target

_CAUTIOUS_SWEEP = 2
_GOOD_FIT, _POOR_FIT = 0.6, 0.15
"""Acceptance rates of the independent proposal: no need to refit it; no use relying on it."""
_COVERED = 1.5
"""The most that a log importance weight exceeds their median, if the proposal covers the tails."""
_FLATTENING, _EXPLORING_ROUNDS = 0.5, 4
_RERUNS, _HELD_SHARE = 2, 0.02


class _Adapter:
    def __init__(self, chains: Ensemble, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        self.tuning, self.modes, self.rng = chains.tuning, modes, rng
        self.history: list[np.ndarray] = []
        self.cover = proposal.laplace_components(modes, 0.05)
        """Components that every refitted mixture keeps."""

    def fit(self, latest: PseudoMarginalInfo) -> float:
        rates = latest.acceptance_rate.reshape(-1, self.tuning.sweep)
        return float(rates[:, 1:].mean()) if self.tuning.sweep > 1 else 0.0

    def excess(self, latest: PseudoMarginalInfo) -> float:
        """A chain stays at a point for about the exponential of this many steps."""
        positions = latest.position.reshape(-1, latest.position.shape[-1])
        stride = 1 + len(positions) // 4096
        weights = latest.logdensity.ravel()[::stride] - self.tuning.mixture.logdensity(
            positions[::stride]
        )
        with np.errstate(invalid="ignore"):
            return float(weights.max() - np.median(weights))

    def recent(self) -> tuple[np.ndarray, int]:
        """The later draws, and how many moves they made."""
        draws = np.concatenate(self.history[len(self.history) // 3 :], axis=1)
        return draws.reshape(-1, draws.shape[-1]), int((np.diff(draws[..., 0], axis=1) != 0).sum())

    def update(self, latest: PseudoMarginalInfo, refit: bool) -> None:
        tuning = self.tuning
        walk_rate = latest.acceptance_rate.reshape(-1, tuning.sweep)[:, 0].mean()
        tuning.stride *= math.exp(np.clip(3 * (walk_rate - 0.28), -1, 1))
        self.history.append(latest.position)
        if not refit:
            return
        draws, moves = self.recent()
        if len(self.modes) == 1:
            tuning.axes = proposal.spread(
                draws, moves // (1 if tuning.sweep > 1 else 4), self.modes[0].axes
            )
        if tuning.sweep > 1:
            tuning.mixture = proposal.from_draws(draws, self.modes, self.cover, self.rng)


def _explore(chains: Ensemble, adapter: _Adapter, length: int) -> Steps[None]:
    """Each round's proposals reach a little beyond the last round's draws."""
    chains.temper(_FLATTENING)
    for _ in range(_EXPLORING_ROUNDS):
        adapter.update((yield from chains.run(length, lambda done: None)), refit=True)
    found = proposal.cover_of(adapter.recent()[0], adapter.modes, adapter.rng)
    adapter.cover = adapter.cover[: len(adapter.modes)] + found
    adapter.history.clear()
    chains.temper(1.0)


def _warm_up(chains: Ensemble, adapter: _Adapter, steps: int, report: Any) -> Steps[None]:
    rounds = int(np.clip(round(steps / BLOCK), 1, 12))
    length = max(steps // rounds, 1)
    first = yield from chains.run(length, functools.partial(report, 0))
    refit = not (adapter.fit(first) > _GOOD_FIT and adapter.excess(first) < _COVERED)
    adapter.update(first, refit)
    if refit and chains.tuning.sweep > 1:
        yield from _explore(chains, adapter, length * chains.shortest_run // BLOCK or 1)
        rounds = max(rounds, 3)
    for number in range(1, rounds):
        latest = yield from chains.run(
            length, functools.partial(report, min(number * length, steps - length))
        )
        poor = adapter.fit(latest) < _POOR_FIT
        adapter.update(latest, refit)
        if poor and 2 <= number < rounds - 1:
            chains.tuning.sweep = min(chains.tuning.sweep, _CAUTIOUS_SWEEP)


def _metropolis(
    sweep: int,
    target: Target | EstimatedTarget,
    modes: Sequence[Mode],
    lengths: Lengths,
    key: Key,
    progress: Progress,
) -> Steps[Draws]:
    """The draws that are kept come from fixed proposals."""

    def report(stage: str, past: int, done: int) -> None:
        progress(stage, past + done, lengths.warmup + lengths.draws)

    chains = Ensemble(target, modes, lengths.chains, key.child("chains").generator(), sweep)
    adapter = _Adapter(chains, modes, key.child("adapter").generator())
    yield from _warm_up(chains, adapter, lengths.warmup, functools.partial(report, "Warming up"))
    info, sampling, interrupted = None, False, False
    try:
        for reruns in range(_RERUNS, -1, -1):
            sampling = True
            info = yield from chains.sample(
                lengths, functools.partial(report, "Sampling", lengths.warmup)
            )
            sampling, count = False, min(chains.done, lengths.draws)
            longest_stay = math.log(max(_HELD_SHARE * count, 20))
            if chains.tuning.sweep < SWEEP or not (reruns and adapter.excess(info) > longest_stay):
                break
            # The chains found a tail that warm-up missed, so these draws count as more warm-up.
            adapter.update(info, refit=True)
            adapter.history.clear()
            yield from _explore(chains, adapter, min(count // 4, 2 * BLOCK))
            adapter.update(info, refit=True)
    except KeyboardInterrupt:
        # Steps made while exploring are of the flattened posterior, and must not be kept.
        info, interrupted = chains.collect() if sampling and chains.blocks else info, True
    if info is None:
        raise KeyboardInterrupt
    return _as_draws(info, lengths, bool(target.num_auxiliary), not interrupted)


def _as_draws(info: PseudoMarginalInfo, lengths: Lengths, estimated: bool, complete: bool) -> Draws:
    info = PseudoMarginalInfo(*(part[:, : lengths.draws] for part in info))
    stats = {"lp": info.logdensity[..., 0], "acceptance_rate": info.acceptance_rate[..., 0]}
    if estimated:
        stats["estimator_variance"] = info.variance[..., 0]
    return Draws(info.position, stats, complete)


def thinned_run(
    target: Target | EstimatedTarget,
    mixture: proposal.Mixture,
    starts: np.ndarray,
    thinning: int,
    lengths: Lengths,
    rng: np.random.Generator,
    progress: Progress,
) -> Steps[Draws]:
    """With these proposals, keeping one step in ``thinning``."""
    typical = Mode(starts[0], 0.0, mixture.axes[np.argmax(mixture.weights)] / 2)
    chains = Ensemble(target, [typical], len(starts), rng, SWEEP)
    chains.tuning.mixture, chains.states = mixture, chains.states._replace(position=starts)
    yield from chains.run(BLOCK, lambda done: None)
    parts = []
    for done in range(0, lengths.draws, BLOCK):
        progress("Sampling again", done, lengths.draws)
        info = yield from chains.run(BLOCK * thinning, lambda done: None)
        parts.append([x[:, ::thinning].copy() for x in info])
    info = PseudoMarginalInfo(*(np.concatenate(x, axis=1) for x in zip(*parts, strict=True)))
    return _as_draws(info, lengths, bool(target.num_auxiliary), True)


mixed = functools.partial(_metropolis, SWEEP)
random_walk = functools.partial(_metropolis, 1)
