"""Sample paths from the stationary distribution.

Random numbers come from NumPy, so a seed gives the same series on every device.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcarma.checks import positive_number, whole_number
from jaxcarma.errors import InputError
from jaxcarma.process import polynomials, state_space
from jaxcarma.process.bands import Bands, SharedCARMA
from jaxcarma.process.drivers import Brownian, Driver, GridDriver, JumpDriver
from jaxcarma.process.model import CARMA, check_single, is_traced, ladder
from jaxcarma.process.uneven_simulation import simulate_at
from jaxcarma.runtime.programs import Program, sequential_program

MAX_LENGTH = 200_000_000
MAX_JUMPS = 1_000_000_000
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
def _propagate(change: Array, state: Array, shocks: Array) -> Array:
    def step(x: Array, shock: Array) -> tuple[Array, Array]:
        return (x + (change * x).sum(axis=1) + shock,) * 2

    return lax.scan(step, state, shocks)[1]


def _in_pieces(array: np.ndarray) -> list[np.ndarray]:
    """Pieces of one shape, so that nothing is compiled for a new length."""
    padded = np.pad(array, [(0, -len(array) % _ROWS)] + [(0, 0)] * (array.ndim - 1))
    return list(padded.reshape(-1, _ROWS, *array.shape[1:]))


def _square_root(covariance: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Scaled first, because the entries span many decades when sampling is fine."""
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _cells_wanted(rates: np.ndarray, step: float) -> float:
    """No root is faster than twice the largest of the ladder's rates."""
    return _CELLS_PER_RADIAN * 2 * rates.max() * step


def _grid_shocks(driver: GridDriver, rates: np.ndarray, step: float) -> tuple[int, Any]:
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
    scale = np.sqrt(np.diag(whole)) + np.finfo(float).tiny ** 0.25
    rest = _square_root(whole - weights.T @ weights * step / cells, scale)

    def draw(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        increments = driver.increments(rng, step / cells, (n, cells))
        shocks = increments @ weights + rng.standard_normal((n, len(rates))) @ rest.T
        return shocks, increments.sum(axis=1)

    return cells, draw


def _jump_shocks(driver: JumpDriver, rates: np.ndarray, step: float) -> tuple[int, Any]:
    sliding = driver.drift * _move(rates, step).response

    def draw(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        shocks, increments = np.tile(sliding, (n, 1)), np.full(n, driver.drift * step)
        remaining = rng.poisson(driver.rate * step * n)
        while remaining:
            count = min(remaining, _ROWS)
            rows, sizes = rng.integers(n, size=count), driver.jumps(rng, count)
            ages = _in_pieces(step * rng.random(count))[0]
            np.add.at(shocks, rows, sizes[:, None] * _impulse_responses(rates, ages)[:count])
            np.add.at(increments, rows, sizes)
            remaining -= count
        return shocks, increments

    return 1, draw


def _run(
    driver: Driver, rates: np.ndarray, state: np.ndarray, step: float, n: int, rng: Any
) -> Any:
    """Yields the states after each of ``n`` steps, and the driver's increments, in pieces."""
    if isinstance(driver, GridDriver):
        cells, draw = _grid_shocks(driver, rates, step)
    else:
        cells, draw = _jump_shocks(driver, rates, step)
    change, rows = _move(rates, step).change, _NUMBERS_AT_ONCE // cells
    for first in range(0, n, rows):
        shocks, increments = draw(rng, min(rows, n - first))
        pieces = [state[None]]
        for piece in _in_pieces(shocks):
            pieces.append(_propagate(change, pieces[-1][-1], piece))
        states = np.concatenate(pieces[1:])[: len(shocks)]
        state = states[-1]
        yield states, increments


def _stationary_state(driver: Driver, model: CARMA, rates: np.ndarray, rng: Any) -> np.ndarray:
    """A Gaussian state far in the past has the right covariance, and is then forgotten."""
    state = rng.standard_normal(len(rates))
    if isinstance(driver, GridDriver) and driver.gaussian:
        return state
    past = _PAST_TIME_SCALES / max(-polynomials.roots(model.alpha).real.max(), 1e-100)
    if isinstance(driver, JumpDriver):
        # What remembers more jumps than this is Gaussian, by the central limit theorem.
        past = min(past, _PAST_JUMPS / driver.rate)
    while True:
        step = past / _PAST_STEPS
        *_, (states, _) = _run(driver, rates, state, step, _PAST_STEPS, rng)
        if isinstance(driver, JumpDriver) or _cells_wanted(rates, step) <= _MOST_CELLS:
            return states[-1]
        # That grid was too coarse for the fast roots and left them Gaussian: go on with a finer.
        state, past = states[-1], step


def _at_times(model: Any, times: Any, bands: Any, seed: int) -> np.ndarray:
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    if isinstance(model, Bands):
        return simulate_at(model, times, bands, rng)
    check_single(model)
    if bands is not None:
        raise InputError("bands needs a jaxcarma.SharedCARMA or CorrelatedCARMA as the model.")
    alone = SharedCARMA(
        model.alpha, model.beta, model.sigma2, gain=[1.0], mean=model.mean, noise=model.noise
    )
    return simulate_at(alone, times, None, rng)[:, 0]


def simulate(
    model: Any,
    n: int | None = None,
    delta: float = 1.0,
    driver: Driver | None = None,
    seed: int = 0,
    *,
    times: Any = None,
    bands: Any = None,
    return_increments: bool = False,
) -> Any:
    """``n`` values of the stationary process, ``delta`` apart, with the model's mean and noise.

    The default driver is Brownian motion. With ``return_increments``, the result is a pair: the
    series, and the driver's n - 1 increments between its values.

    ``times``, in any order, may take the place of ``n`` and ``delta``. A `SharedCARMA` or a
    `CorrelatedCARMA` gives an array (time, band); or one value at each time, if ``bands`` has
    each one's place on the band axis. These take only the Brownian driver.
    """
    if is_traced(model):
        raise InputError("simulate runs on the host; under jit, use CARMADistribution.sample.")
    if (n is None) == (times is None) or (times is not None and delta != 1.0):
        raise InputError("Give either n and delta, or times; not both or neither.")
    if times is not None or bands is not None or isinstance(model, Bands):
        if return_increments or not (driver is None or isinstance(driver, Brownian)):
            raise InputError("With times or bands the driver is Brownian, and is not returned.")
        if times is None:
            times = np.arange(whole_number("n", n, 1, MAX_LENGTH)) * positive_number("delta", delta)
        return _at_times(model, times, bands, seed)
    check_single(model)
    n, delta = whole_number("n", n, 1, MAX_LENGTH), positive_number("delta", delta)
    driver = Brownian() if driver is None else driver
    if not isinstance(driver, Driver):
        raise InputError(f"driver must be like jaxcarma.drivers.Gamma(), but it is {driver!r}.")
    if isinstance(driver, JumpDriver) and driver.rate * delta * n > MAX_JUMPS:
        raise InputError(
            f"That is more than {MAX_JUMPS:,} jumps. Lower the rate, or use Brownian motion, "
            "which so many jumps resemble."
        )
    model = CARMA(model.alpha, model.beta, model.sigma2, model.noise, model.mean)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    rates, observation = ladder(model)
    state = _stationary_state(driver, model, rates, rng)
    values, increments = [np.array([state @ observation])], [np.zeros(0)]
    for states, pushes in _run(driver, rates, state, delta, n - 1, rng):
        values.append(states @ observation)
        increments.append(pushes if return_increments else pushes[:0].copy())
    y = np.concatenate(values) + model.mean
    if model.noise:
        y += math.sqrt(model.noise) * rng.standard_normal(n)
    return (y, np.concatenate(increments)) if return_increments else y
