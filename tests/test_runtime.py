import gc

import jax
import numpy as np
import pytest

from jaxcarma.runtime import programs
from jaxcarma.runtime.logarithm import log_positive


def test_the_vectorised_logarithm_is_numpys(x64):
    rng = np.random.default_rng(0)
    x = np.exp(np.concatenate([rng.uniform(-700, 700, 5000), rng.normal(0, 0.3, 5000), [0, 1e-12]]))
    np.testing.assert_array_max_ulp(np.asarray(jax.jit(log_positive)(x)), np.log(x), 3)
    assert np.isnan(jax.jit(log_positive)(np.array([0, -1, np.inf, np.nan]))).all()
    assert jax.jit(jax.hessian(log_positive))(2.0) == pytest.approx(-0.25)


def test_an_option_that_xla_has_dropped_is_left_out():
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    assert programs.compile_with(lowered, (("xla_no_such_option", 1),))(1.0) == 2


def test_a_failed_trace_can_be_retried_and_leaves_the_collector_on():
    attempts = []

    @programs.Program
    def flaky(x):
        attempts.append(x)
        if len(attempts) == 1:
            raise KeyboardInterrupt
        return 2 * x

    with pytest.raises(KeyboardInterrupt):
        flaky(1.0)
    assert gc.isenabled() and flaky(1.0) == 2
