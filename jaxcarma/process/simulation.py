"""Sample paths from the stationary distribution.

Random numbers come from NumPy, so a seed gives the same series on every device.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from jaxcarma.checks import positive_number, whole_number
from jaxcarma.errors import InputError
from jaxcarma.process import levy_paths
from jaxcarma.process.bands import Bands, SharedCARMA
from jaxcarma.process.drivers import Brownian, Driver, JumpDriver
from jaxcarma.process.fitted_drivers import FITTED
from jaxcarma.process.model import CARMA, check_single, is_traced, ladder
from jaxcarma.process.uneven_simulation import elapsed_times, simulate_at

MAX_LENGTH = 200_000_000
MAX_JUMPS = 1_000_000_000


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


def _checked_driver(driver: Any, span: float) -> Driver:
    if not isinstance(driver, Driver):
        raise InputError(f"driver must be like jaxcarma.drivers.Gamma(), but it is {driver!r}.")
    if type(driver) in FITTED.values() and any(map(np.ndim, vars(driver).values())):
        raise InputError("This is a batch of drivers, and simulate takes one.")
    if isinstance(driver, JumpDriver) and driver.rate * span > MAX_JUMPS:
        raise InputError(
            f"That is more than {MAX_JUMPS:,} jumps. Lower the rate, or use Brownian motion, "
            "which so many jumps resemble."
        )
    return driver


def _driven_at(model: CARMA, times: Any, driver: Any, seed: int) -> np.ndarray:
    check_single(model)
    times, rng = elapsed_times(times), np.random.default_rng(whole_number("seed", seed, 0))
    driver, (rates, observation) = _checked_driver(driver, times.max()), ladder(model)
    ordered, which = np.unique(times, return_inverse=True)
    first = levy_paths.stationary_state(driver, model, rates, rng)
    states = np.vstack(
        [first, levy_paths.states_after(driver, rates, first, np.diff(ordered), rng)]
    )
    noise = math.sqrt(model.noise) * rng.standard_normal(len(times))
    return model.mean + (states @ observation)[which] + noise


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
    each one's place on the band axis. Bands take only the Brownian driver.
    """
    if is_traced(model, driver):
        raise InputError("simulate runs on the host; under jit, use CARMADistribution.sample.")
    if (n is None) == (times is None) or (times is not None and delta != 1.0):
        raise InputError("Give either n and delta, or times; not both or neither.")
    if times is not None or bands is not None or isinstance(model, Bands):
        if return_increments:
            raise InputError("With times or bands the driver's increments are not returned.")
        if not (driver is None or isinstance(driver, Brownian)):
            if bands is not None or isinstance(model, Bands):
                raise InputError("Bands take only the Brownian driver.")
            return _driven_at(model, times, driver, seed)
        if times is None:
            times = np.arange(whole_number("n", n, 1, MAX_LENGTH)) * positive_number("delta", delta)
        return _at_times(model, times, bands, seed)
    check_single(model)
    n, delta = whole_number("n", n, 1, MAX_LENGTH), positive_number("delta", delta)
    driver = _checked_driver(Brownian() if driver is None else driver, n * delta)
    model = CARMA(model.alpha, model.beta, model.sigma2, model.noise, model.mean)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    rates, observation = ladder(model)
    state = levy_paths.stationary_state(driver, model, rates, rng)
    values, increments = [np.array([state @ observation])], [np.zeros(0)]
    for states, pushes in levy_paths.run(driver, rates, state, delta, n - 1, rng):
        values.append(states @ observation)
        increments.append(pushes if return_increments else pushes[:0].copy())
    y = np.concatenate(values) + model.mean
    if model.noise:
        y += math.sqrt(model.noise) * rng.standard_normal(n)
    return (y, np.concatenate(increments)) if return_increments else y
