"""How well a model explains a series.

``whittle``, ``debiased``, ``kalman`` and ``exact`` each take a series and return a function from
a `CARMA` to a log-likelihood, which works under ``jit``, ``grad``, ``hessian`` and ``vmap``. It
is minus infinity for a model that is not stationary, or whose noise is negative. The function is
also a pytree: pass it to a jitted function as an argument, and a new series of the same length
compiles nothing.
``multiband`` does the same for several bands, and ``gaussian_sum`` for a model and its driver.
"""

from jaxcarma.likelihood.estimator import difference_estimator
from jaxcarma.likelihood.filtering.kalman_filter import kalman
from jaxcarma.likelihood.filtering.multiband import multiband
from jaxcarma.likelihood.filtering.time_blocks import kalman_subsampled
from jaxcarma.likelihood.mixture.density import gaussian_sum
from jaxcarma.likelihood.spectral.circulant import exact
from jaxcarma.likelihood.spectral.expected_periodogram import debiased
from jaxcarma.likelihood.spectral.frequency_sum import whittle
from jaxcarma.likelihood.spectral.grouping import subsampled

__all__ = [
    "debiased",
    "difference_estimator",
    "exact",
    "gaussian_sum",
    "kalman",
    "kalman_subsampled",
    "multiband",
    "subsampled",
    "whittle",
]
