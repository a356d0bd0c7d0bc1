"""Metropolis-Hastings chains, vmapped, run in blocks so that the host can report and stop them."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxcarma.inference import proposal
from jaxcarma.inference.kernel import (
    Independent,
    PseudoMarginalInfo,
    PseudoMarginalState,
    build_kernel,
)
from jaxcarma.inference.newton import Mode
from jaxcarma.runtime import backend, programs, sharding

SWEEP = 16
"""Steps that share one batched evaluation: one of the random walk, and the rest independent."""
_CAUTIOUS_SWEEP = 2
_BLOCK, _WORK_PER_BLOCK = 512, 2**26
_GOOD_FIT, _POOR_FIT = 0.7, 0.2
"""Acceptance rates of the independent proposal: no need to refit it; no use relying on it."""

Progress = Callable[[str, int, int], None]
"""Takes a stage's name, the steps done and the steps in all."""


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int


class Draws(NamedTuple):
    """Axes: chain, draw, ..."""

    positions: np.ndarray
    stats: dict[str, np.ndarray]
    complete: bool


def advance(
    target: Any,
    mixture: proposal.Mixture,
    scale: Array,
    states: PseudoMarginalState,
    seeds: Array,
    candidates: Array,
) -> tuple[PseudoMarginalState, PseudoMarginalInfo]:
    """One block. ``seeds`` is (chain, sweep, 2); ``candidates`` (chain, sweep, count, axis)."""
    kernel = build_kernel()

    def sweep(state: PseudoMarginalState, inputs: tuple[Array, Array]) -> tuple:
        key = jax.random.wrap_key_data(inputs[0], impl="threefry2x32")
        independent = Independent(inputs[1], mixture.logdensity) if len(inputs[1]) else None
        return kernel(key, state, target, scale, independent)

    return jax.vmap(functools.partial(lax.scan, sweep))(states, (seeds, candidates))


_light, _heavy = programs.Program(advance), programs.hot_program(advance)
_HEAVY_WORK = 2048


@dataclass
class _Tuning:
    mixture: proposal.Mixture
    axes: np.ndarray
    stride: float
    sweep: int


class _Group:
    """Chains that advance together, on one thread. Each has its own stream of random numbers."""

    def __init__(
        self, target: Any, starts: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> None:
        program = _heavy if target.work > _HEAVY_WORK else _light
        (self.program, self.target), self.rngs = sharding.over_chains(program, target), rngs
        self.block = int(
            np.clip(2 ** math.floor(math.log2(_WORK_PER_BLOCK / target.work)), SWEEP, _BLOCK)
        )
        # A density of zero makes the first step move, so nothing is compiled just to start.
        auxiliary = np.array([rng.random(target.num_auxiliary) for rng in rngs])
        self.states = PseudoMarginalState(
            starts, np.full(len(rngs), -np.inf), np.zeros(len(rngs)), auxiliary
        )
        self.blocks: list[PseudoMarginalInfo] = []

    def arguments(self, tuning: _Tuning, rngs: Sequence[np.random.Generator]) -> tuple:
        sweeps, d = self.block // tuning.sweep, len(tuning.axes)
        seeds = [rng.integers(2**32, size=(sweeps, 2), dtype=np.uint32) for rng in rngs]
        candidates = [tuning.mixture.draw(rng, self.block - sweeps) for rng in rngs]
        shaped = np.reshape(candidates, (len(rngs), sweeps, tuning.sweep - 1, d))
        return (
            self.target,
            tuning.mixture,
            tuning.stride * tuning.axes,
            self.states,
            np.array(seeds),
            shaped,
        )

    def run(
        self, tuning: _Tuning, steps: int, stop: threading.Event, report: Callable[[], None]
    ) -> None:
        while self.done < steps and not stop.is_set():
            self.states, info = self.program(*self.arguments(tuning, self.rngs))
            flat = [x.reshape(len(self.rngs), self.block, -1) for x in info]
            self.blocks.append(PseudoMarginalInfo(*flat))
            report()

    @property
    def done(self) -> int:
        return len(self.blocks) * self.block


def _collect(groups: list[_Group]) -> PseudoMarginalInfo:
    """The steps that every chain has made since the last call."""
    count = min(len(group.blocks) for group in groups)
    rows = [
        [np.concatenate(part, axis=1) for part in zip(*group.blocks[:count], strict=True)]
        for group in groups
    ]
    for group in groups:
        group.blocks = []
    return PseudoMarginalInfo(*(np.concatenate(part) for part in zip(*rows, strict=True)))


def _run(groups: list[_Group], tuning: _Tuning, steps: int, report: Callable[[int], None]) -> None:
    stop = threading.Event()
    first, *others = groups
    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        try:
            running = [
                pool.submit(programs.on_this_device(g.run), tuning, steps, stop, lambda: None)
                for g in others
            ]
            first.run(tuning, steps, stop, lambda: report(min(first.done, steps)))
            for future in running:
                future.result()
        finally:
            stop.set()


def _adapt(
    tuning: _Tuning,
    history: list[np.ndarray],
    latest: PseudoMarginalInfo,
    modes: Sequence[Mode],
    rng: np.random.Generator,
) -> float:
    """Refit both proposals to the recent draws. Returns the independent one's acceptance rate."""
    rates = latest.acceptance_rate.reshape(-1, tuning.sweep)
    tuning.stride *= math.exp(np.clip(3 * (rates[:, 0].mean() - 0.28), -1, 1))
    fit = rates[:, 1:].mean() if tuning.sweep > 1 else 0.0
    if fit < _GOOD_FIT:
        recent = np.concatenate(history[len(history) // 3 :], axis=1)
        moves = int((np.diff(recent[..., 0], axis=1) != 0).sum())
        draws = recent.reshape(-1, recent.shape[-1])
        if len(modes) == 1:
            tuning.axes = proposal.spread(draws, moves // (1 if fit else 4), modes[0].axes)
        if tuning.sweep > 1:
            tuning.mixture = proposal.from_draws(draws, modes, rng)
    return fit


def _set_up(
    target: Any, modes: Sequence[Mode], chains: int, rng: np.random.Generator, sweep: int
) -> tuple[list[_Group], _Tuning]:
    mixture, d = proposal.from_modes(modes), len(modes[0].axes)
    # XLA gives a small program one core, so the chains are shared out among threads.
    alone = programs.interceptor.get() or sharding.chain_devices.get()
    threads = 1 if alone else backend.host_threads()
    size = chains // max(k for k in range(1, threads + 1) if chains % k == 0)
    starts, rngs = modes[0].draws(rng, chains), rng.spawn(chains)
    groups = [
        _Group(target, starts[k : k + size], rngs[k : k + size]) for k in range(0, chains, size)
    ]
    return groups, _Tuning(mixture, modes[0].axes, 2.38 / math.sqrt(d), sweep)


def first_block(
    target: Any, modes: Sequence[Mode], chains: int, sweep: int = SWEEP
) -> tuple[programs.Program, tuple]:
    """The program that the chains will run, and arguments of the shapes that it will be given."""
    groups, tuning = _set_up(target, modes, chains, np.random.default_rng(0), sweep)
    return groups[0].program, groups[0].arguments(tuning, groups[0].rngs)


def metropolis(
    target: Any,
    modes: Sequence[Mode],
    lengths: Lengths,
    rng: np.random.Generator,
    progress: Progress,
    sweep: int = SWEEP,
) -> Draws:
    """Warm up, then sample with the proposals fixed. ``sweep=1`` is the plain random walk."""
    groups, tuning = _set_up(target, modes, lengths.chains, rng, sweep)

    def report(stage: str, past: int, done: int) -> None:
        progress(stage, past + done, lengths.warmup + lengths.draws)

    rounds = int(np.clip(round(lengths.warmup / _BLOCK), 1, 12))
    history: list[np.ndarray] = []
    for number in range(rounds):
        groups[0].program.warm(
            *groups[0].arguments(tuning, [np.random.default_rng(0)] * len(groups[0].rngs))
        )
        past = lengths.warmup * number // rounds
        steps = max(lengths.warmup // rounds, 1)
        _run(groups, tuning, steps, functools.partial(report, "Warming up", past))
        latest = _collect(groups)
        history.append(latest.position)
        if _adapt(tuning, history, latest, modes, rng) < _POOR_FIT and 2 <= number < rounds - 1:
            tuning.sweep = min(tuning.sweep, _CAUTIOUS_SWEEP)

    complete = True
    try:
        _run(groups, tuning, lengths.draws, functools.partial(report, "Sampling", lengths.warmup))
    except KeyboardInterrupt:
        if not all(group.blocks for group in groups):
            raise
        complete = False
    info = PseudoMarginalInfo(*(part[:, : lengths.draws] for part in _collect(groups)))
    stats = {"lp": info.logdensity[..., 0], "acceptance_rate": info.acceptance_rate[..., 0]}
    if target.num_auxiliary:
        stats["estimator_variance"] = info.variance[..., 0]
    return Draws(info.position, stats, complete)
