"""The state's path under any driver, on the host: over equal steps, or over any gaps."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcarma.process import polynomials, state_space
from jaxcarma.process.drivers import DRIVERS, Brownian, Driver, GridDriver, JumpDriver
from jaxcarma.process.model import CARMA
from jaxcarma.runtime.programs import Program, sequential_program

_ROWS = 4096
_NUMBERS_AT_ONCE = 2**20
_FEWEST_CELLS, _MOST_CELLS, _CELLS_PER_RADIAN = 32, 4096, 16
_PAST_STEPS, _PAST_TIME_SCALES, _PAST_JUMPS = 256, 20, 2**18


class _Move(NamedTuple):
    change: Any
    covariance: Any
    response: Any
    """The state's response to a unit slope of the driver: the integral of e^(At) B."""


@Program
def _move(rates: Array, gap: Array) -> _Move:
    # The driver is appended to the state, and its covariance with the rest is that integral.
    loading = jnp.append(state_space.loading(rates), 1.0)
    matrix = jnp.pad(state_space.drift(rates), (0, 1))
    change, covariance = state_space.discretise(matrix, jnp.outer(loading, loading), gap)
    return _Move(change[:-1, :-1], covariance[:-1, :-1], covariance[-1, :-1])


@Program
def _impulse_responses(rates: Array, ages: Array) -> Array:
    loading = state_space.loading(rates)
    return loading + state_space.transition(rates, ages).change[:, 0].T * loading[0]


@sequential_program
def _propagate(change: Array, state: Array, process_noise: Array) -> Array:
    """``change`` is one matrix, or one for each step."""

    def step(x: Array, entry: tuple) -> tuple[Array, Array]:
        own = change if entry[0] is None else entry[0]
        return (x + (own * x).sum(axis=1) + entry[1],) * 2

    return lax.scan(step, state, (change if change.ndim == 3 else None, process_noise))[1]


def _in_pieces(array: np.ndarray) -> list[np.ndarray]:
    """Pieces of one shape, so that nothing is compiled for a new length."""
    padded = np.pad(array, [(0, -len(array) % _ROWS)] + [(0, 0)] * (array.ndim - 1))
    return list(padded.reshape(-1, _ROWS, *array.shape[1:]))


def _square_root(covariance: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """It is scaled by ``whole``, because the entries span many decades when sampling is fine."""
    scale = np.sqrt(np.einsum("...ii->...i", whole))[..., None] + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(covariance / scale / scale.swapaxes(-1, -2))
    return scale * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _cells_wanted(rates: np.ndarray, step: Any) -> Any:
    """No root is faster than twice the largest of the ladder's rates."""
    return _CELLS_PER_RADIAN * 2 * rates.max() * step


def _grid_noise(driver: GridDriver, rates: np.ndarray, step: float) -> tuple[int, Any]:
    """Each cell's increment is spread evenly over it. The variance that this smoothing loses, a
    share of about (fastest root x cell)^2 / 12, is added as Gaussian noise: so the second moments
    are exact for every driver, and one cell is exact for Brownian motion."""
    wanted = math.ceil(_cells_wanted(rates, step))
    cells = 1 if driver.gaussian else min(max(wanted, _FEWEST_CELLS), _MOST_CELLS)
    cell, whole = _move(rates, step / cells), _move(rates, step).covariance
    kernel = [cell.response * cells / step]
    while len(kernel) < cells:
        kernel.append(kernel[-1] + cell.change @ kernel[-1])
    weights = np.array(kernel)
    rest = _square_root(whole - weights.T @ weights * step / cells, whole)

    def draw(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        increments = driver.increments(rng, step / cells, (n, cells))
        process_noise = increments @ weights + rng.standard_normal((n, len(rates))) @ rest.T
        return process_noise, increments.sum(axis=1)

    return cells, draw


def _jumps(driver: JumpDriver, rates: np.ndarray, gaps: np.ndarray, rng: Any) -> tuple:
    """What the jumps in each gap add to the state, and to the driver."""
    process_noise, increments = np.zeros((len(gaps), len(rates))), np.zeros(len(gaps))
    ends = np.cumsum(rng.poisson(driver.rate * gaps))
    for first in range(0, ends[-1], _ROWS):
        rows = np.searchsorted(ends, np.arange(first, min(first + _ROWS, ends[-1])), side="right")
        sizes, ages = driver.jumps(rng, len(rows)), gaps[rows] * rng.random(len(rows))
        responses = _impulse_responses(rates, _in_pieces(ages)[0])[: len(rows)]
        np.add.at(process_noise, rows, sizes[:, None] * responses)
        np.add.at(increments, rows, sizes)
    return process_noise, increments


def _jump_noise(driver: JumpDriver, rates: np.ndarray, step: float) -> tuple[int, Any]:
    sliding = driver.drift * _move(rates, step).response
    brownian = _grid_noise(Brownian(), rates, step)[1]

    def draw(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        process_noise, increments = _jumps(driver, rates, np.full(n, step), rng)
        more = brownian(rng, n) if driver.diffusion else (0.0, 0.0)
        sd = math.sqrt(driver.diffusion)
        total = process_noise + sliding + sd * more[0]
        return total, increments + driver.drift * step + sd * more[1]

    return 1, draw


def run(driver: Driver, rates: np.ndarray, state: np.ndarray, step: float, n: int, rng: Any) -> Any:
    """Yields the states after each of ``n`` steps, and the driver's increments, in pieces."""
    if isinstance(driver, GridDriver):
        cells, draw = _grid_noise(driver, rates, step)
    else:
        cells, draw = _jump_noise(driver, rates, step)
    change, rows = _move(rates, step).change, _NUMBERS_AT_ONCE // cells
    for first in range(0, n, rows):
        process_noise, increments = draw(rng, min(rows, n - first))
        pieces = [state[None]]
        for piece in _in_pieces(process_noise):
            pieces.append(_propagate(change, pieces[-1][-1], piece))
        states = np.concatenate(pieces[1:])[: len(process_noise)]
        state = states[-1]
        yield states, increments


def stationary_state(driver: Driver, model: CARMA, rates: np.ndarray, rng: Any) -> np.ndarray:
    """A Gaussian state far in the past has the right covariance, and is then forgotten."""
    state = rng.standard_normal(len(rates))
    if isinstance(driver, GridDriver) and driver.gaussian:
        return state
    past = _PAST_TIME_SCALES / max(-polynomials.roots(model.alpha).real.max(), 1e-100)
    if isinstance(driver, JumpDriver):
        # A state that sums more jumps than this is Gaussian, by the central limit theorem.
        past = min(past, _PAST_JUMPS / driver.rate)
    while True:
        step = past / _PAST_STEPS
        *_, (states, _) = run(driver, rates, state, step, _PAST_STEPS, rng)
        if isinstance(driver, JumpDriver) or _cells_wanted(rates, step) <= _MOST_CELLS:
            return states[-1]
        # That grid was too coarse for the fast roots and left them Gaussian: go on with a finer.
        state, past = states[-1], step


def _moves(rates: np.ndarray, gaps: np.ndarray) -> _Move:
    """With a first axis over the gaps, of which there are at most ``_ROWS``."""
    found = _move(rates, _in_pieces(gaps)[0])
    return _Move(*(np.moveaxis(x, -1, 0)[: len(gaps)] for x in found))


def _increments(driver: GridDriver, rng: Any, steps: np.ndarray) -> np.ndarray:
    """(step, cell). A user's driver may take only one length of step at a time."""
    if type(driver) in DRIVERS.values():
        return driver.increments(rng, steps[:, None], (len(steps), _FEWEST_CELLS))  # type: ignore[arg-type]
    return np.array([driver.increments(rng, float(step), (_FEWEST_CELLS,)) for step in steps])


def _noise_over(driver: Driver, rates: np.ndarray, gaps: np.ndarray, rng: Any) -> tuple:
    """Each gap's change matrix and process noise, as in `_grid_noise` and `_jump_noise`."""
    lengths, which = np.unique(gaps, return_inverse=True)
    whole = _moves(rates, lengths)
    if isinstance(driver, JumpDriver):
        process_noise = _jumps(driver, rates, gaps, rng)[0] + driver.drift * whole.response[which]
        rest = driver.diffusion * whole.covariance
    else:
        steps = np.maximum(lengths / _FEWEST_CELLS, np.finfo(float).tiny ** 0.25)
        cell = _moves(rates, steps)
        kernel = [cell.response / steps[:, None]]
        while len(kernel) < _FEWEST_CELLS:
            kernel.append(kernel[-1] + np.einsum("gij,gj->gi", cell.change, kernel[-1]))
        weights = np.stack(kernel, axis=2)
        increments = _increments(driver, rng, steps[which])
        process_noise = np.einsum("gic,gc->gi", weights[which], increments)
        rest = whole.covariance - weights @ weights.swapaxes(1, 2) * steps[:, None, None]
    roots = _square_root(rest, whole.covariance)[which]
    gaussian = np.einsum("gij,gj->gi", roots, rng.normal(size=process_noise.shape))
    return whole.change[which], process_noise + gaussian


def states_after(
    driver: Driver,
    rates: np.ndarray,
    state: np.ndarray,
    gaps: np.ndarray,
    rng: np.random.Generator,
    most_cells: int = _MOST_CELLS,
) -> np.ndarray:
    """The state after each gap. A long gap is taken in several steps, each of a few cells."""
    steps = np.ceil(_cells_wanted(rates, gaps).clip(1, most_cells) / _FEWEST_CELLS).astype(int)
    steps = steps if isinstance(driver, GridDriver) else np.ones_like(steps)
    ends, kept = np.cumsum(steps), [np.zeros((0, len(rates)))]
    for first in range(0, int(steps.sum()), _ROWS):
        own = np.arange(first, min(first + _ROWS, ends[-1]))
        rows = np.searchsorted(ends, own, side="right")
        change, process_noise = _noise_over(driver, rates, gaps[rows] / steps[rows], rng)
        states = _propagate(_in_pieces(change)[0], state, _in_pieces(process_noise)[0])[: len(own)]
        kept.append(states[own + 1 == ends[rows]])
        state = states[-1]
    return np.concatenate(kept)
