"""How far the filter's approximation moves the posterior.

Were the likelihood exact, its score would have mean zero on series that are simulated from the
mode. The mean that it has is the first step of refitting them all, and so the bias.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxcarma.fitting.driver.sweeps import Sweep
from jaxcarma.likelihood.mixture.lanes import Rows, padded
from jaxcarma.process import levy_paths
from jaxcarma.process.fitted_drivers import driver_of
from jaxcarma.process.full_model import Model
from jaxcarma.process.model import ladder
from jaxcarma.report.diagnostics import scalars
from jaxcarma.runtime.stepping import Steps, rows_of
from jaxcarma.sampling.newton import Mode

HARMLESS = 0.5
"""In posterior standard deviations, as every shift here is."""
_STEP = 0.002
_BATCH, _BLOCK, _STRETCH = 2**16, 2048, 128
_MOST_CELLS = 256
_FEWEST_COPIES, _MOST_COPIES, _UPDATES = 3, 32, 20_000_000
"""Of the series that are simulated at first; and the Kalman updates that they should take."""
_LONGEST_LOOK = 4


class Bias(NamedTuple):
    shifts: dict[str, float]
    errors: dict[str, float]
    """Their standard errors."""

    def beyond(self, errors: float) -> dict[str, float]:
        """The shifts that are not harmless, and are so many standard errors from zero."""
        return {
            name: shift
            for name, shift in self.shifts.items()
            if abs(shift) > max(HARMLESS, errors * self.errors[name])
        }


def _simulated(sweep: Sweep, model: Model, size: int, rng: np.random.Generator) -> Rows:
    """With the gaps and errors of runs of the series' own rows."""
    length = min(sweep.n, _BLOCK)
    runs = rng.integers(sweep.n, size=(math.ceil(size / length), 1)) + np.arange(length)
    own = runs.ravel()[:size] % sweep.n
    errors, gaps = (np.asarray(x)[own] if np.ndim(x) else x for x in sweep.rows[1:3])
    process, driver = model.process, driver_of(model.others)
    rates, row = ladder(process)
    # A gap that is far longer than the memory would hold a great many jumps, to no effect.
    short = np.broadcast_to(np.minimum(gaps, 2**16 / getattr(driver, "rate", 1e-9)), size)
    states = levy_paths.states_after(
        driver, rates, rng.standard_normal(len(rates)), short, rng, _MOST_CELLS
    )
    sd = np.sqrt(process.noise + (0 if errors is None else errors))
    return Rows(process.mean + states @ row + sd * rng.standard_normal(size), errors, gaps)


def measure(sweep: Sweep, mode: Mode, rng: np.random.Generator) -> Steps[Bias]:
    """A moving volatility is held still, and a regression is left out: neither is approximated."""
    near = sweep.space.model(mode.position + _STEP * np.vstack([0 * mode.axes[0], mode.axes.T]))
    law = {name: x for name, x in near.others.items() if name.startswith("driver_")}
    models = Model(near.process, law)
    named = scalars({name: x for name, x in models.named().items() if name in sweep.space}, 1)
    slopes = np.array([x[1:] - x[0] for x in named.values()])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)

    copies = np.clip(_UPDATES / (sweep.n * sweep.rule.work), _FEWEST_COPIES, _MOST_COPIES)
    scores, done = [], 0
    for look in range(1, _LONGEST_LOOK + 1):
        while (size := min(round(look * copies * sweep.n) - done, _BATCH)) > 0:
            rows = padded(_simulated(sweep, rows_of(models, 0), size, rng), _BATCH)
            copy = dataclasses.replace(sweep, rows=rows, n=size, overlap=0, length=_BLOCK)
            terms = yield from copy.of_models(models, min(_STRETCH, math.ceil(sweep.n / 4)))
            scores.append(slopes @ (terms[1:] - terms[0]) / _STEP)
            done += size
        every = np.concatenate(scores, axis=1) * sweep.n / done
        shifts, errors = every.sum(axis=1), every.std(axis=1) * math.sqrt(every.shape[1])
        found = Bias(*(dict(zip(named, x.tolist(), strict=True)) for x in (shifts, errors)))
        # More is simulated only while a shift may be chance.
        if found.beyond(2).keys() == found.beyond(4).keys():
            break
    return found
