"""The Gaussian likelihood cut into blocks of time, for the difference estimator.

The filter forgets its start. So it is restarted some way before each block, only the block's own
terms are counted, and the log-likelihood is very nearly a sum over blocks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int

from jaxcarma.checks import whole_number
from jaxcarma.likelihood import estimator
from jaxcarma.likelihood.filtering import kalman_filter
from jaxcarma.likelihood.filtering.deviance import deviances
from jaxcarma.likelihood.filtering.kalman_filter import Kalman
from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree, static


@pytree
class BlockTerms:
    """A group is the index of a block's first value."""

    data: Kalman
    model_of: Callable[[Any], Any]
    length: Int[AnyArray, ""]
    overlap: Int[AnyArray, ""]
    """The values before a block that warm the filter up."""
    longest: int = static()
    """The most that the two can add up to, without compiling again."""

    in_lanes = True

    @property
    def cost(self) -> int:
        return 4 * self.longest

    def __call__(self, position: Any) -> Callable[[Int[Array, " group"]], Float[Array, " group"]]:
        data, process = self.data.seen_by(self.model_of(position))
        count, uncounted = jnp.atleast_1d(self.overlap + self.length, self.overlap)
        series = data.in_lanes()._replace(used=count, uncounted=uncounted)
        system, options = kalman_filter.system_of(process), data.options

        def terms(firsts: Array) -> Array:
            each = jax.tree.map(lambda x: jnp.repeat(x, len(firsts), axis=1), system)
            each = each._replace(first=(firsts - self.overlap)[None])
            found = deviances(each, series, options._replace(window=self.longest))
            return -found[0] / 2 + 0 * process.mean

        return terms


def kalman_subsampled(
    y: Any,
    delta: float | None,
    model_of: Callable[[Any], Any],
    centre: Any,
    *,
    times: Any = None,
    yerr: Any = None,
    groups: int = 1000,
    subsample_size: int = 10,
    overlap: int = 200,
) -> estimator.DifferenceEstimator:
    """An estimator of `kalman`'s log-density, from ``subsample_size`` of ``groups`` blocks of time.

    ``model_of`` maps a position, any pytree, to a `CARMA`. Control variates are built at the
    position ``centre``. The filter starts ``overlap`` values before each block, which must exceed
    its memory: `fit` measures that, and here you should compare the result with `kalman`.
    """
    data = kalman_filter.kalman(y, delta, times=times, yerr=yerr)
    length = math.ceil(len(y) / whole_number("groups", groups, 2, len(y)))
    overlap = min(whole_number("overlap", overlap, 0), len(y))
    terms = BlockTerms(data, Partial(model_of), length, overlap, length + overlap)
    return estimator.from_terms(terms, np.arange(0, len(y), length), centre, subsample_size)
