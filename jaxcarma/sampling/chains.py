"""Metropolis-Hastings chains, vmapped, run in blocks so that the host can report and stop them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxcarma.runtime import programs, stepping
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static
from jaxcarma.runtime.stepping import Call, Steps
from jaxcarma.sampling import proposal
from jaxcarma.sampling.kernel import (
    Independent,
    PseudoMarginalInfo,
    PseudoMarginalState,
    build_kernel,
)
from jaxcarma.sampling.newton import Mode
from jaxcarma.sampling.samplers import SWEEP
from jaxcarma.sampling.target import EstimatedTarget, Target

BLOCK = 512
_COST_PER_BLOCK = 2**26
_HEAVY_COST = 2048
_FEW_COORDINATES = 3


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int
    """The most that each chain keeps."""
    needed: Callable[[np.ndarray], float] | None = None
    """Given the positions so far, how many draws each chain needs in all. By default, ``draws``."""

    def wanted(
        self, positions: Float[np.ndarray, "chain draw axis"] | None, least: int = BLOCK
    ) -> int:
        if self.needed is None:
            return self.draws
        needed = least if positions is None else self.needed(positions[:, : self.draws])
        return math.ceil(min(needed, self.draws))


class Draws(NamedTuple):
    positions: Float[np.ndarray, "chain draw axis"]
    stats: dict[str, Float[np.ndarray, "chain draw"]]
    complete: bool


@pytree
class Proposals:
    """What the chains share during a block."""

    mixture: proposal.Mixture
    scale: Float[AnyArray, "axis axis"]
    power: Float[AnyArray, ""]
    sweeps: int = static()
    sweep: int = static()


def advance(
    target: Target | EstimatedTarget,
    proposals: Proposals,
    chains: tuple[PseudoMarginalState, UInt32[Array, "chain 2"]],
) -> tuple[PseudoMarginalState, PseudoMarginalInfo]:
    """One block of steps, from each chain's state and seed."""
    kernel, mixture = build_kernel(), proposals.mixture
    shape = (proposals.sweep - 1, mixture.uniforms_for_a_draw)

    def tempered(position: Array, uniforms: Array) -> tuple[Array, Array]:
        value, variance = target(position, uniforms)
        return proposals.power * value, variance

    def sweep(state: PseudoMarginalState, inputs: tuple[Array, Array]) -> tuple:
        independent = Independent(inputs[1], mixture.logdensity) if len(inputs[1]) else None
        return kernel(_key(inputs[0]), state, tempered, proposals.scale, independent)

    def run(state: PseudoMarginalState, seed: Array) -> tuple:
        # One call for the block's keys and proposals: each call is slow to compile.
        bits = jax.random.bits(_key(seed), (proposals.sweeps, 1 + math.prod(shape)), jnp.uint64)
        uniforms = ((bits[:, 1:] >> 12).astype(float) + 0.5) * 2.0**-52
        candidates = mixture.from_uniforms(uniforms.reshape(proposals.sweeps, *shape))
        return lax.scan(
            sweep, state, (lax.bitcast_convert_type(bits[:, 0], jnp.uint32), candidates)
        )

    return jax.vmap(run)(*chains)


def _key(seed: UInt32[Array, " 2"]) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


_light, _heavy = programs.Program(advance), programs.hot_program(advance)


@dataclass
class Tuning:
    mixture: proposal.Mixture
    axes: Float[np.ndarray, "axis axis"]
    stride: float
    sweep: int
    power: float = 1.0
    """The density is raised to it."""


class Ensemble:
    """All the chains of one series, and the proposals that they share."""

    def __init__(
        self,
        target: Target | EstimatedTarget,
        modes: Sequence[Mode],
        chains: int,
        rng: np.random.Generator,
        sweep: int,
    ) -> None:
        self.target, self.rng = target, rng
        stride = 2.38 / math.sqrt(len(modes[0].axes))
        self.tuning = Tuning(proposal.from_modes(modes), modes[0].axes, stride, sweep)
        affordable = 2 ** math.floor(math.log2(_COST_PER_BLOCK / target.cost))
        few = len(modes[0].axes) <= _FEW_COORDINATES and target.cost > _HEAVY_COST
        self.shortest_run = BLOCK // 2 if few else BLOCK
        """The steps that it takes to learn something of the posterior's shape."""
        self.block = int(np.clip(affordable, SWEEP, self.shortest_run))
        # A density of zero makes the first step move, so nothing is compiled just to start.
        self.states = PseudoMarginalState(
            modes[0].draws(rng, chains),
            np.full(chains, -np.inf),
            np.zeros(chains),
            rng.random((chains, target.num_auxiliary)),
        )
        self.blocks: list[PseudoMarginalInfo] = []

    def next_call(self) -> Call:
        tuning = self.tuning
        scale, sweeps = tuning.stride * tuning.axes, self.block // tuning.sweep
        seeds = self.rng.integers(2**32, size=(len(self.states.position), 2), dtype=np.uint32)
        return Call(
            _heavy if self.target.cost > _HEAVY_COST else _light,
            self.target,
            Proposals(tuning.mixture, scale, tuning.power, sweeps, tuning.sweep),
            (self.states, seeds),
        )

    def temper(self, power: float) -> None:
        rescaled = self.states.logdensity * (power / self.tuning.power)
        self.states, self.tuning.power = self.states._replace(logdensity=rescaled), power

    @property
    def done(self) -> int:
        return len(self.blocks) * self.block

    def _extend(self, steps: int, report: Callable[[int], None]) -> Steps[None]:
        while self.done < steps:
            self.states, info = yield self.next_call()
            self.blocks.append(
                PseudoMarginalInfo(*(x.reshape(len(x), self.block, -1) for x in info))
            )
            report(min(self.done, steps))

    def run(self, steps: int, report: Callable[[int], None]) -> Steps[PseudoMarginalInfo]:
        """At least ``steps`` steps."""
        self.blocks = []
        yield from self._extend(steps, report)
        return self.collect()

    def sample(self, lengths: Lengths, report: Callable[[int], None]) -> Steps[PseudoMarginalInfo]:
        """As many steps as are wanted. After an interruption, `collect` has those so far."""
        self.blocks, wanted = [], lengths.wanted(None, self.shortest_run)
        while self.done < wanted:
            yield from self._extend(wanted, report)
            wanted = lengths.wanted((info := self.collect()).position)
        return info

    def collect(self) -> PseudoMarginalInfo:
        """The steps of the latest run."""
        parts = zip(*self.blocks, strict=True)
        return PseudoMarginalInfo(*(np.concatenate(part, axis=1) for part in parts))


def compile_ahead(target: Target | EstimatedTarget, size: int, chains: int, sweep: int) -> None:
    mode = Mode(np.zeros(size), 0.0, np.eye(size))
    call = Ensemble(target, [mode], chains, np.random.default_rng(0), sweep).next_call()
    call.program.ahead(call.data, call.shared, stepping.shares_of(call.chains)[0])
