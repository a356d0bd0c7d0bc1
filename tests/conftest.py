import os
import tempfile
from pathlib import Path
from unittest import mock

# Before NumPy loads. The workers already fill the cores, and BLAS threads that wait for one spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest

from jaxcarma.runtime import programs

os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

# Every run starts with no compiled programs, and leaves none. Its workers share the folder.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxcarma-tests-", ignore_cleanup_errors=True)
    os.environ["JAXCARMA_CACHE"] = _cache.name


def _compile_the_tests_own_code_quickly():
    """Compiling is most of the tests' time. So what a test itself jits is not optimised, while the
    package's programs keep their options and XLA's defaults, as they do for a user."""
    quick, defaults = {"xla_backend_optimization_level": 0}, {"xla_backend_optimization_level": 3}
    if jax.__version_info__ < (0, 11):
        quick["xla_cpu_use_fusion_emitters"] = "false"
        defaults["xla_cpu_use_fusion_emitters"] = True
    flags = [os.environ.get("XLA_FLAGS", ""), *(f"--{name}={x}" for name, x in quick.items())]
    # XLA reads its flags once, so the processes that tests start need not inherit them.
    with mock.patch.dict(os.environ, XLA_FLAGS=" ".join(flags)):
        jax.jit(abs)(0.0)
    compile_with = programs.compile_with
    programs.compile_with = lambda lowered, own: compile_with(lowered, (*defaults.items(), *own))


_compile_the_tests_own_code_quickly()
DATA = os.environ.get("JAXCARMA_DATA")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def real_data():
    """The path of a real series. They are not distributed, so the test skips without them."""

    def find(name):
        if not (DATA and Path(DATA, name).exists()):
            pytest.skip(f"{name} is absent: set JAXCARMA_DATA to its folder")
        return Path(DATA, name)

    return find
