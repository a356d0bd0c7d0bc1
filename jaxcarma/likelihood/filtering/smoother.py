"""The process at any time given the whole series, by de Jong's backward recursion.

It inverts no state covariance, which on a smooth series is singular to working precision.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcarma.likelihood.filtering import layout
from jaxcarma.likelihood.filtering.kalman_filter import Kalman
from jaxcarma.likelihood.filtering.kalman_step import Innovation, compress, dot
from jaxcarma.likelihood.filtering.steady import CHUNK, SETTLED
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import CARMA, ladder
from jaxcarma.process.state_space import drift, loading, multiply
from jaxcarma.runtime.transforms import if_needed


def _written_out(N: Any, F: Array, b: Array, k: Array, weight: Array) -> tuple[Any, Array]:
    """The information one step earlier, F'(weight b b' + L'N L) F with L = I - k b'; and k'N k.

    At a missing value the weight is zero and L = I.
    """
    along, seen = (N * k).sum(axis=1), weight > 0
    later_weight = (k * along).sum()
    half = b[:, None] * (b * (weight + seen * later_weight) / 2 - seen * along)
    carried = ((N + half + half.T)[:, :, None] * F).sum(axis=1)
    return (F[:, :, None] * carried[:, None]).sum(axis=0), later_weight


def _factored(N: Any, F: Array, b: Array, k: Array, weight: Array) -> tuple[Any, Array]:
    """The same, with N as columns and weights. It is slower, but above order two a smooth series
    needs it: written out, N loses its small directions, and the variance in a long hole is wrong.
    """
    columns, weights = N
    along = (columns * k).sum(axis=1)
    columns = jnp.concatenate([columns - ((weight > 0) * along)[:, None] * b, b[None]])
    earlier = compress((columns[:, :, None] * F).sum(axis=1), jnp.append(weights, weight))
    return earlier, (weights * along**2).sum()


class _Step(NamedTuple):
    """What the backward pass takes from the filter at one time."""

    gain: Array
    precision: Array
    """Of the innovation; zero at a missing value."""
    pull: Array
    matrix: Any


def _absorb(score: Array, b: Array, step: _Step) -> Array:
    """From what later values say about the state, to what they and this value say."""
    return score + b * (step.pull - (step.precision > 0) * dot(step.gain, score))


def _no_information(p: int) -> Any:
    return jnp.zeros((p, p)) if p <= 2 else (jnp.zeros((p, p)), jnp.zeros(p))


def _back(b: Array, F: Array | None, carry: Any, step: _Step) -> tuple[Any, tuple[Array, Array]]:
    matrix, inform = step.matrix if F is None else F, _written_out if len(b) <= 2 else _factored
    information, weight = inform(carry[1], matrix, b, step.gain, step.precision)
    return (dot(_absorb(carry[0], b, step), matrix), information), (carry[0], weight)


def _backward_in_lanes(steps: _Step, b: Array, F: Array | None, blocks: int) -> tuple[Array, Array]:
    """The recursion is linear. So each block is first run from nothing, beside the matrix that
    carries a score through it; the blocks are joined from the last; and each is run again."""
    p, n = len(b), len(steps.pull)
    nothing = jnp.zeros(p), _no_information(p)

    def in_blocks(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -n % blocks)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(blocks, -1, *x.shape[1:])

    def summarise(block: _Step) -> tuple:
        def back(carry: tuple, step: _Step) -> tuple[tuple, None]:
            silent, matrix = step._replace(pull=0 * step.pull), step.matrix if F is None else F
            carried = jax.vmap(lambda score: dot(_absorb(score, b, silent), matrix))(carry[1])
            return (_back(b, F, carry[0], step)[0], carried), None

        return lax.scan(back, (nothing, jnp.eye(p)), block, reverse=True)[0]

    def join(later: tuple, summary: tuple) -> tuple[tuple, tuple]:
        (score, own), carrier = summary
        if p <= 2:
            information = own + multiply(carrier.T, multiply(later[1], carrier))
        else:
            moved = multiply(later[1][0], carrier), later[1][1]
            information = compress(*map(jnp.concatenate, zip(moved, own, strict=True)))
        return (score + dot(later[0], carrier), information), later

    def run(start: tuple, block: _Step) -> tuple[Array, Array]:
        return lax.scan(functools.partial(_back, b, F), start, block, reverse=True)[1]

    steps = jax.tree.map(in_blocks, steps)
    starts = lax.scan(join, nothing, jax.vmap(summarise)(steps), reverse=True)[1]
    scores, weights = jax.vmap(run)(starts, steps)
    return scores.reshape(-1, p)[:n], weights.ravel()[:n]


def _backward(steps: _Step, b: Array, F: Array | None, data: Kalman) -> tuple[Array, Array]:
    """At each time: the later values' score for the state, and their information along the gain.

    ``F`` is the step's matrix if all are alike.
    """
    p = len(b)
    blocks = layout.block_count(len(steps.pull), p, 1, data.options.parallel)
    if blocks > 1 and not data.settles:
        return _backward_in_lanes(steps, b, F, blocks)
    back, nothing = functools.partial(_back, b, F), _no_information(p)

    # Where the filter has settled, the information settles too, and only the score moves on.
    def in_full(state: Any, weight: Array, chunk: _Step) -> tuple:
        state, kept = lax.scan(back, state, chunk, reverse=True)
        first, last = kept[1][0], kept[1][-1]
        return (state, first, jnp.abs(first - last) > SETTLED * first), kept

    def settled(state: tuple, weight: Array, chunk: _Step) -> tuple:
        row, gain = dot(b, F), chunk.gain[0]

        def move(score: Array, pull: Array) -> tuple[Array, Array]:
            return dot(score, F) + row * (pull - dot(gain, score)), score

        score, scores = lax.scan(move, state[0], chunk.pull, reverse=True)
        return ((score, state[1]), weight, jnp.array(False)), (scores, jnp.full(CHUNK, weight))

    def step_back(carry: tuple, chunk: _Step, varies: Array) -> tuple[Any, tuple[Array, Array]]:
        if not data.settles:
            return in_full(carry[0], carry[1], chunk)
        return lax.cond(carry[2] | varies, in_full, settled, *carry[:2], chunk)

    def run(carry: tuple, entry: tuple) -> tuple[Any, tuple[Array, Array]]:
        spare = carry, (jnp.zeros((CHUNK, p)), jnp.zeros(CHUNK))
        return if_needed(entry[0], step_back, spare, carry, *entry[1:])

    chunks = jax.tree.map(lambda x: x.reshape(-1, CHUNK, *x.shape[1:]), steps)
    first = chunks.precision[:, :1]
    varies = (chunks.precision != first).any(axis=1) | (first[:, 0] == 0)
    varies |= jnp.roll(varies, -1) | (first != jnp.roll(first, -1))[:, 0]
    start = ((jnp.zeros(p), nothing), jnp.zeros(()), jnp.array(True))
    scores, weights = lax.scan(run, start, (data.needed(), chunks, varies), reverse=True)[1]
    return scores.reshape(-1, p), weights.ravel()


def _both_ways(data: Kalman, model: CARMA) -> tuple[Innovation, _Step, Array, Array]:
    expected, matrices = data.history(model)
    y, alike = data.values.ravel() - model.mean, matrices.ndim == 2
    precision = jnp.where(jnp.isnan(y), 0, 1 / expected.variance)
    pull = (jnp.nan_to_num(y) - expected.prediction) * precision
    steps = _Step(expected.gain, precision, pull, None if alike else matrices)
    return (
        expected,
        steps,
        *_backward(steps, ladder(model)[1], matrices if alike else None, data),
    )


def smooth(
    data: Kalman, full_model: Model | CARMA
) -> tuple[Float[Array, " time"], Float[Array, " time"]]:
    """The mean and variance of the process, without noise, at each of the series' times.

    To ask about another time, put a NaN there. The results are padded as the data is.
    """
    data, model = data.seen_by(full_model)
    (prediction, variance, gain), steps, scores, later_weight = _both_ways(data, model)
    noise = model.noise + (0 if data.error_variance is None else data.error_variance.ravel())
    signal, missing = variance - noise, jnp.isnan(data.values.ravel())
    # An observed value is corrected by its own noise's share; a missing one, by all of S.
    share = jnp.where(missing, variance, noise)
    mean = model.mean + prediction + signal * steps.pull + share * dot(gain.T, scores.T)
    left = jnp.where(missing, signal, signal * noise * steps.precision) - share**2 * later_weight
    return mean, jnp.maximum(left, 0)


def increments(data: Kalman, full_model: Model | CARMA) -> Float[Array, " step"]:
    """The driver's expected increment from each time to the next, given the whole series.

    Its covariance with the step's noise is (F - I) A^(-1) B, and the score carries that to y.
    """
    data, model = data.seen_by(full_model)
    _, steps, scores, _ = _both_ways(data, model)
    rates, b = ladder(model)
    absorbed = jax.vmap(_absorb, (0, None, 0))(scores, b, steps)
    return (scores[:-1] - absorbed[1:]) @ jnp.linalg.solve(drift(rates), loading(rates))


def left_out(data: Kalman, full_model: Model | CARMA) -> Float[Array, " time"]:
    """The log-density of each value given all the others (de Jong, 1988). NaN at a hole."""
    _, steps, scores, later_weight = _both_ways(*data.seen_by(full_model))
    precision = jnp.where(steps.precision > 0, steps.precision + later_weight, jnp.nan)
    pull = steps.pull - dot(steps.gain.T, scores.T)
    return (jnp.log(precision / (2 * jnp.pi)) - pull**2 / precision) / 2
