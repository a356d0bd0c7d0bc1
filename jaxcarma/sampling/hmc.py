"""Hamiltonian steps for many parameters, and jumps between the peaks that they cannot cross.

A step has three parts, each of which leaves the posterior as it is:

- a trajectory of random length, in the coordinates that lie on no `Line`;
- a choice among independent proposals for all the coordinates;
- on each line, a choice among independent proposals along it.

The gradient is taken by differences, in one batch. That fills the filter's lanes, as four chains
alone do not, and compiles no derivative. An inexact gradient does not bias the draws.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.runtime import programs
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.keys import Key
from jaxcarma.runtime.progress import Progress
from jaxcarma.runtime.stepping import Call, Steps, rows_of
from jaxcarma.sampling import lines, proposal
from jaxcarma.sampling.chains import Draws, Lengths
from jaxcarma.sampling.lines import Line
from jaxcarma.sampling.newton import Mode, nearest_mode, rivals
from jaxcarma.sampling.target import Target, log_densities

_BLOCK, _PROPOSALS = 16, 7
_DIFFERENCE = 1e-5
"""In posterior standard deviations."""
_ACCEPTANCE = 0.8
_DURATION = (0.8, 3.0)
"""Of a trajectory. For a normal posterior, pi / 2 gives independent draws."""
_MOST_LEAPS = 48
_STEPS_FOR_ONE, _FEWEST_WARM_STEPS = 10, 160
"""``warmup`` counts Metropolis steps, and one of these does the work of many."""
_WARM_STEPS_FOR_AN_AXIS, _FEWEST_DRAWS = 4, 192
_SCANNED_MODES, _LONG_STAY = 3, 8
_OFFSETS = np.geomspace(1e-7, 3e-3, 15)


class _Shared(NamedTuple):
    axes: Float[AnyArray, "axis free"]
    """The trajectory's, one standard deviation long."""
    mixture: proposal.Mixture
    lines: Line | None
    edges: Float[AnyArray, "line edge"] | None
    leaps: AnyArray
    """For each step of the block."""


class _Chains(NamedTuple):
    """The randomness comes from the host, as it is little and costs time to compile."""

    position: Float[AnyArray, "chain axis"]
    step_size: Float[AnyArray, "chain step"]
    momentum: Float[AnyArray, "chain step free"]
    threshold: Float[AnyArray, "chain step"]
    candidates: Float[AnyArray, "chain step proposal uniform"]
    points: Float[AnyArray, "chain step round proposal"]
    gumbel: Float[AnyArray, "chain step round choice"]


def _trajectory(
    target: Target, axes: Array, start: Array, momentum: Array, size: Array, leaps: Array
) -> tuple[Array, Array]:
    """Its end, and the log of its acceptance ratio. blackjax's integrator would compile the
    likelihood once more, for the first gradient."""
    nudges = jnp.pad(_DIFFERENCE * axes.T, [(1, 0), (0, 0)])

    def leap(number: Array, carry: tuple) -> tuple:
        position, velocity, first, _ = carry
        position += jnp.where(number > 0, size, 0) * (axes * velocity).sum(axis=1)
        values = jax.vmap(target.log_density)(position + nudges)
        force = jnp.nan_to_num((values[1:] - values[0]) / _DIFFERENCE, posinf=0.0, neginf=0.0)
        velocity += jnp.where((number == 0) | (number == leaps), size / 2, size) * force
        return position, velocity, jnp.where(number == 0, values[0], first), values[0]

    end, velocity, first, last = lax.fori_loop(0, leaps + 1, leap, (start, momentum, 0.0, 0.0))
    ratio = last - first + ((momentum**2).sum() - (velocity**2).sum()) / 2
    return end, jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)


def _jumps(target: Target, shared: _Shared, start: Array, step: _Chains) -> tuple[Array, Array]:
    """In each round the chain's position and the proposals are weighted, and one is drawn."""
    candidates = shared.mixture.from_uniforms(step.candidates)

    def choose(position: Array, number: Array) -> tuple[Array, Array]:
        options = jnp.concatenate([position[None], candidates])
        proposed = shared.mixture.logdensity(options)
        if shared.lines is not None and shared.edges is not None:
            line, edges = rows_of((shared.lines, shared.edges), number - 1)
            points = lines.points_from(edges, step.points[number])
            along = jnp.concatenate([position[None], line.position_at(points, position)])
            on_line = lines.log_density_of(edges, line.point_of(along))
            options = jnp.where(number > 0, along, options)
            proposed = jnp.where(number > 0, on_line, proposed)
        values = jax.vmap(target.log_density)(options)
        chosen = jnp.argmax(values - proposed + step.gumbel[number])
        return options[chosen], values[chosen]

    position, values = lax.scan(choose, start, jnp.arange(len(step.gumbel)))
    return position, values[-1]


@programs.hot_program
def _advance(target: Target, shared: _Shared, chains: _Chains) -> Any:
    def step(position: Array, entry: tuple[_Chains, Array]) -> tuple[Array, tuple]:
        own, leaps = entry
        held = target if shared.lines is None else target.held_at(position)
        end, ratio = _trajectory(held, shared.axes, position, own.momentum, own.step_size, leaps)
        position = jnp.where(own.threshold < ratio, end, position)
        position, value = _jumps(target, shared, position, own)
        return position, (position, value, jnp.exp(jnp.minimum(ratio, 0)))

    def run(chain: _Chains) -> tuple:
        return lax.scan(step, chain.position, (chain._replace(position=None), shared.leaps))[1]

    return jax.vmap(run)(chains)


class _Sampler:
    def __init__(
        self, target: Target, modes: Sequence[Mode], chains: int, rng: np.random.Generator
    ) -> None:
        self.target, self.modes, self.rng = target, modes, rng
        self.lines = [line for line in target.lines if line.direction.any()]
        self.free = ~sum((line.direction for line in self.lines), 0 * modes[0].position).astype(
            bool
        )
        self.mixture = proposal.from_modes(modes)
        self.profiles: list[list[lines.Profile]] = [[] for _ in self.lines]
        self.edges: np.ndarray | None = None
        self.axes = self.laplace = np.linalg.cholesky(
            (modes[0].axes @ modes[0].axes.T)[np.ix_(self.free, self.free)]
        )
        self.step_size = 0.7 * self.free.sum() ** -0.25
        # Chains that start in different modes and fail to meet show in R-hat.
        starts = rivals(modes)
        self.position = np.array([starts[k % len(starts)].position for k in range(chains)])

    def scan(self) -> Steps[None]:
        evaluate = functools.partial(log_densities, self.target)
        for line, found in zip(self.lines, self.profiles, strict=True):
            for mode in self.modes[:_SCANNED_MODES]:
                found.append((yield from lines.scan(evaluate, line, mode.position, self.rng)))
        self._tabulate(np.zeros((0, len(self.free))))

    def scan_where_stuck(self, draws: Float[np.ndarray, "draw axis"]) -> Steps[None]:
        """A chain that stays at one point of a line has found a peak that the scans did not."""
        evaluate = functools.partial(log_densities, self.target)
        for line, found in zip(self.lines, self.profiles, strict=True):
            points, rows, stays = np.unique(line.point_of(draws), True, return_counts=True)
            if stays.max() >= _LONG_STAY:
                side, here = divmod(points[stays.argmax()], 1)
                near = side + (here + np.concatenate([-_OFFSETS, [0], _OFFSETS])).clip(0, 1 - 1e-9)
                origin = draws[rows[stays.argmax()]]
                found.append((yield from lines.scan(evaluate, line, origin, self.rng, near)))

    def _tabulate(self, draws: np.ndarray) -> None:
        each = zip(self.lines, self.profiles, strict=True)
        tables = [lines.edges(found, line.point_of(draws)) for line, found in each]
        self.edges = np.array(tables) if tables else None

    def refit(self, draws: Float[np.ndarray, "draw axis"]) -> None:
        """The metric is of the spread within the modes, not of that between them."""
        nearest, centred = nearest_mode(self.modes, draws), draws[:, self.free]
        for k in np.unique(nearest):
            centred[nearest == k] -= centred[nearest == k].mean(axis=0)
        self.axes = proposal.spread(centred, len(draws) // 2, self.laplace)
        cover = proposal.laplace_components(self.modes, 0.15)
        self.mixture = proposal.from_draws(draws, self.modes, cover, self.rng)
        self._tabulate(draws)

    def block(self) -> Steps[tuple[np.ndarray, ...]]:
        """The positions, their log-densities, and the trajectories' acceptance rates."""
        rng, lead, rounds = self.rng, (len(self.position), _BLOCK), 1 + len(self.lines)
        # Short steps now and then let a chain into a narrow neck, and out of it.
        sizes = self.step_size * rng.choice([1.0, 1.0, 1.0, 0.4], _BLOCK)
        leaps = np.clip(np.ceil(rng.uniform(*_DURATION, _BLOCK) / sizes), 1, _MOST_LEAPS)
        every = jax.tree.map(lambda *x: np.array(x), *self.lines) if self.lines else None
        axes = np.eye(len(self.free))[:, self.free] @ self.axes
        chains = _Chains(
            self.position,
            sizes * rng.uniform(0.8, 1.2, lead),
            rng.standard_normal((*lead, len(self.axes))),
            -rng.exponential(size=lead),
            rng.uniform(1e-16, 1, (*lead, _PROPOSALS, self.mixture.uniforms_for_a_draw)),
            rng.random((*lead, rounds, _PROPOSALS)),
            rng.gumbel(size=(*lead, rounds, 1 + _PROPOSALS)),
        )
        shared = _Shared(axes, self.mixture, every, self.edges, leaps.astype(int))
        kept = yield Call(_advance, self.target, shared, chains)
        self.position = kept[0][:, -1]
        return kept

    def warm_up(self, steps: int, report: Any) -> Steps[None]:
        blocks, history = math.ceil(steps / _BLOCK), []
        refits = {round(share * blocks) for share in (0.2, 0.4, 0.6, 0.8)}
        for number in range(1, blocks + 1):
            positions, _, rates = yield from self.block()
            history.append(positions.reshape(-1, len(self.free)))
            gain = 2.5 if number <= max(refits) else 1.0
            self.step_size *= math.exp(max(gain * (rates.mean() - _ACCEPTANCE), -0.7))
            if number in refits:
                yield from self.scan_where_stuck(recent := np.concatenate(history[number // 4 :]))
                self.refit(recent)
            report(min(number * _BLOCK, steps))


def hmc(
    target: Target, modes: Sequence[Mode], lengths: Lengths, key: Key, progress: Progress
) -> Steps[Draws]:
    """The draws that are kept come from fixed proposals."""
    sampler = _Sampler(target, modes, lengths.chains, key.generator())
    needed = _WARM_STEPS_FOR_AN_AXIS * len(modes[0].position)
    warm = min(lengths.warmup, max(lengths.warmup // _STEPS_FOR_ONE, _FEWEST_WARM_STEPS, needed))
    wanted, complete = lengths.wanted(None, _FEWEST_DRAWS), True
    blocks: list[tuple[np.ndarray, ...]] = []
    yield from sampler.scan()
    yield from sampler.warm_up(warm, lambda done: progress("Warming up", done, warm + wanted))

    def collect() -> list[np.ndarray]:
        return [np.concatenate(x, axis=1)[:, : lengths.draws] for x in zip(*blocks, strict=True)]

    try:
        while len(blocks) * _BLOCK < wanted:
            blocks.append((yield from sampler.block()))
            progress("Sampling", warm + min(len(blocks) * _BLOCK, wanted), warm + wanted)
            if len(blocks) * _BLOCK >= wanted:
                wanted = lengths.wanted(collect()[0])
    except KeyboardInterrupt:
        if not blocks:
            raise
        complete = False
    positions, values, rates = collect()
    return Draws(positions, {"lp": values, "acceptance_rate": rates}, complete)
