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
BLOCK = 512
_WORK_PER_BLOCK = 2**26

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
    shape: tuple[Array, Array],
    states: PseudoMarginalState,
    seeds: Array,
    candidates: Array,
) -> tuple[PseudoMarginalState, PseudoMarginalInfo]:
    """One block. ``seeds`` is (chain, sweep, 2); ``candidates`` (chain, sweep, count, axis)."""
    kernel, (scale, power) = build_kernel(), shape

    def tempered(position: Array, uniforms: Array) -> tuple[Array, Array]:
        value, variance = target(position, uniforms)
        return power * value, variance

    def sweep(state: PseudoMarginalState, inputs: tuple[Array, Array]) -> tuple:
        key = jax.random.wrap_key_data(inputs[0], impl="threefry2x32")
        independent = Independent(inputs[1], mixture.logdensity) if len(inputs[1]) else None
        return kernel(key, state, tempered, scale, independent)

    return jax.vmap(functools.partial(lax.scan, sweep))(states, (seeds, candidates))


_light, _heavy = programs.Program(advance), programs.hot_program(advance)
_HEAVY_WORK = 2048


@dataclass
class Tuning:
    mixture: proposal.Mixture
    axes: np.ndarray
    stride: float
    sweep: int
    power: float = 1.0
    """The density is raised to it."""


class _Group:
    """Chains that advance together, on one thread. Each has its own stream of random numbers."""

    def __init__(
        self, target: Any, starts: np.ndarray, rngs: Sequence[np.random.Generator]
    ) -> None:
        program = _heavy if target.work > _HEAVY_WORK else _light
        (self.program, self.target), self.rngs = sharding.over_chains(program, target), rngs
        self.block = int(
            np.clip(2 ** math.floor(math.log2(_WORK_PER_BLOCK / target.work)), SWEEP, BLOCK)
        )
        # A density of zero makes the first step move, so nothing is compiled just to start.
        auxiliary = np.array([rng.random(target.num_auxiliary) for rng in rngs])
        self.states = PseudoMarginalState(
            starts, np.full(len(rngs), -np.inf), np.zeros(len(rngs)), auxiliary
        )
        self.blocks: list[PseudoMarginalInfo] = []

    def arguments(self, tuning: Tuning, rngs: Sequence[np.random.Generator]) -> tuple:
        sweeps, d = self.block // tuning.sweep, len(tuning.axes)
        seeds = [rng.integers(2**32, size=(sweeps, 2), dtype=np.uint32) for rng in rngs]
        candidates = [tuning.mixture.draw(rng, self.block - sweeps) for rng in rngs]
        shaped = np.reshape(candidates, (len(rngs), sweeps, tuning.sweep - 1, d))
        return (
            self.target,
            tuning.mixture,
            (tuning.stride * tuning.axes, tuning.power),
            self.states,
            np.array(seeds),
            shaped,
        )

    def run(
        self, tuning: Tuning, steps: int, stop: threading.Event, report: Callable[[], None]
    ) -> None:
        while self.done < steps and not stop.is_set():
            self.states, info = self.program(*self.arguments(tuning, self.rngs))
            flat = [x.reshape(len(self.rngs), self.block, -1) for x in info]
            self.blocks.append(PseudoMarginalInfo(*flat))
            report()

    @property
    def done(self) -> int:
        return len(self.blocks) * self.block


class Ensemble:
    """All the chains, and the proposals that they share."""

    def __init__(
        self, target: Any, modes: Sequence[Mode], chains: int, rng: np.random.Generator, sweep: int
    ) -> None:
        stride = 2.38 / math.sqrt(len(modes[0].axes))
        self.tuning = Tuning(proposal.from_modes(modes), modes[0].axes, stride, sweep)
        # XLA gives a small program one core, so the chains are shared out among threads.
        alone = programs.interceptor.get() or sharding.chain_devices.get()
        threads = 1 if alone else backend.host_threads()
        size = chains // max(k for k in range(1, threads + 1) if chains % k == 0)
        starts, rngs = modes[0].draws(rng, chains), rng.spawn(chains)
        self.groups = [
            _Group(target, starts[k : k + size], rngs[k : k + size]) for k in range(0, chains, size)
        ]
        self._compiled_sweep = 0

    def next_block(self) -> tuple[programs.Program, tuple]:
        """The program that will run, and arguments of the shapes that it will be given."""
        first = self.groups[0]
        return first.program, first.arguments(
            self.tuning, [np.random.default_rng(0)] * len(first.rngs)
        )

    def temper(self, power: float) -> None:
        for group in self.groups:
            rescaled = group.states.logdensity * (power / self.tuning.power)
            group.states = group.states._replace(logdensity=rescaled)
        self.tuning.power = power

    def run(self, steps: int, report: Callable[[int], None]) -> PseudoMarginalInfo:
        """At least ``steps`` steps. After an interruption, `collect` has those that were made."""
        if self._compiled_sweep != self.tuning.sweep:
            program, arguments = self.next_block()
            program.warm(*arguments)
            self._compiled_sweep = self.tuning.sweep
        (first, *others), stop = self.groups, threading.Event()
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            try:
                runs = [programs.on_this_device(group.run) for group in others]
                running = [pool.submit(run, self.tuning, steps, stop, lambda: None) for run in runs]
                first.run(self.tuning, steps, stop, lambda: report(min(first.done, steps)))
                for future in running:
                    future.result()
            finally:
                stop.set()
        return self.collect()

    @property
    def has_steps(self) -> bool:
        return all(group.blocks for group in self.groups)

    def collect(self) -> PseudoMarginalInfo:
        """The steps that every chain has made since the last call."""
        count = min(len(group.blocks) for group in self.groups)
        rows = [
            [np.concatenate(part, axis=1) for part in zip(*group.blocks[:count], strict=True)]
            for group in self.groups
        ]
        for group in self.groups:
            group.blocks = []
        return PseudoMarginalInfo(*(np.concatenate(part) for part in zip(*rows, strict=True)))
