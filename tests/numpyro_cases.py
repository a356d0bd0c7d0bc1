"""What the tests of the numpyro front share."""

import jax
import numpy as np

import jaxcarma as jc

N, DELTA = 12, 0.5
MODEL = jc.CARMA([1.0, 2.0], [0.5], sigma2=1.5, noise=0.1, mean=2.0)
OU = jc.CARMA([0.7], sigma2=1.5, noise=0.1, mean=2.0)
GRID = DELTA * np.arange(N)
_rng = np.random.default_rng(0)
TIMES, YERR = np.cumsum(_rng.exponential(DELTA, N)), _rng.uniform(0.1, 0.5, N)
Y, TREND = 2 + _rng.normal(size=N), _rng.normal(size=N)
HOLED = np.where(np.isin(np.arange(N), (0, 5, 6)), np.nan, Y)
KEY = jax.random.key(0)


def jit(function):
    """Without the compiler's optimisations, since compiling is most of these tests' time."""
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    compiled = jax.jit(function, compiler_options=options)
    return lambda *arguments: jax.device_get(compiled(*arguments))
