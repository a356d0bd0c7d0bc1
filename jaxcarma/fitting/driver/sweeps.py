"""Passes of the filter over a whole series for many models at once, from the host."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcarma.likelihood.mixture import rules
from jaxcarma.likelihood.mixture.density import GaussianSum
from jaxcarma.likelihood.mixture.lanes import CPU_LANES, Rows
from jaxcarma.parameters.driven import DrivenSpace
from jaxcarma.process.full_model import Model
from jaxcarma.runtime import backend
from jaxcarma.runtime.arrays import padded_size
from jaxcarma.runtime.programs import Program, brief_program, place
from jaxcarma.runtime.stepping import Steps, batched, in_batches, rows_of

_ONE_BLOCK = {False: 8192, True: 1024}
_LONG_BLOCK = {False: 4096, True: 256}
"""On a CPU, and on an accelerator: the longest series that is not cut, and a block's length."""
FIRST_OVERLAP = 256
_SHORTEST_WINDOW, _USUAL_WINDOW = 256, 1024
_TERMS_AT_ONCE = 2**23
_PRIORS_AT_ONCE = 128


@Program
def _terms(likelihood: GaussianSum, items: tuple[Model, Any]) -> Float[Array, "lane time"]:
    return likelihood.in_lanes(*items, each_term=True).T


@brief_program
def _log_priors(space: DrivenSpace, positions: Array) -> Array:
    return jax.vmap(lambda x: space.log_prior(x) + space.barrier(x))(positions)


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    space: DrivenSpace
    rows: Rows
    """Padded."""
    n: int
    """The rows that are used."""
    refinement: int = 0
    overlap: int = FIRST_OVERLAP
    length: int | None = None
    """Of a block. By default they are long enough to waste little on the overlap."""

    @property
    def rule(self) -> rules.Rule:
        every = rules.rules_for(rules.family_of(self.space), self.space.order)
        return every[self.refinement]

    @property
    def is_long(self) -> bool:
        return self.n > _ONE_BLOCK[False]

    def whole(self) -> GaussianSum:
        size = len(self.rows.values)
        return GaussianSum(self.rows, self.n, 0, size, 1, self.refinement, self.rule.work)

    def in_blocks(self) -> GaussianSum | None:
        """None if the series is short, or the overlap too long."""
        parallel, length = backend.tuning().parallel, self.length
        if length is None:
            length = max(_LONG_BLOCK[parallel], 2 * self.overlap)
            if len(self.rows.values) <= max(_ONE_BLOCK[parallel], 2 * length):
                return None
        longest = padded_size(length + self.overlap, _SHORTEST_WINDOW, fine=True)
        return dataclasses.replace(
            self.whole(), length=length, overlap=self.overlap, longest=longest
        )

    def _each_term(self, models: Model, likelihood: GaussianSum, cut: bool) -> Steps[np.ndarray]:
        count, length = len(models.process.sigma2), int(likelihood.length)
        lanes = CPU_LANES * max(_USUAL_WINDOW // likelihood.longest, 1)
        lanes *= (32 if cut else 4) if backend.tuning().parallel else 1
        if not cut:
            return (yield from batched(_terms, likelihood, (models, None), lanes))[:, : self.n]
        firsts = np.arange(0, self.n, length)
        items = rows_of(models, np.arange(count).repeat(len(firsts))), np.tile(firsts, count)
        terms = in_batches(_terms, likelihood, items, lanes)[:, self.overlap :][:, :length]
        return terms.reshape(count, -1)[:, : self.n]

    def of_models(self, models: Model, stretch: int) -> Steps[Float[np.ndarray, "model stretch"]]:
        """The log-likelihood of each ``stretch`` rows in turn."""
        cut, sums = self.in_blocks(), []
        likelihood = self.whole() if cut is None else place(cut)
        at_once = math.ceil(_TERMS_AT_ONCE / self.n / CPU_LANES) * CPU_LANES
        for first in range(0, len(models.process.sigma2), at_once):
            own = rows_of(models, slice(first, first + at_once))
            terms = yield from self._each_term(own, likelihood, cut is not None)
            sums.append(np.add.reduceat(terms, np.arange(0, self.n, stretch), axis=1))
        return np.concatenate(sums)

    def log_priors(self, positions: np.ndarray) -> Steps[np.ndarray]:
        return batched(_log_priors, self.space, positions, _PRIORS_AT_ONCE)

    def terms(self, positions: np.ndarray, stretch: int) -> Steps[Float[np.ndarray, "point term"]]:
        """The stretches' log-likelihoods, and last the log-prior with its barrier."""
        with np.errstate(all="ignore"):
            models = self.space.model(positions)
        priors = yield from self.log_priors(positions)
        every = np.column_stack([(yield from self.of_models(models, stretch)), priors])
        return np.where(np.isnan(every), -np.inf, every)

    def log_densities(self, positions: np.ndarray) -> Steps[np.ndarray]:
        return (yield from self.terms(positions, self.n)).sum(axis=1)
