import os
import tempfile
from pathlib import Path

# Before NumPy loads. The workers already fill the cores, and BLAS threads that wait for one spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

# Every run starts with no compiled programs, and leaves none. Its workers share the folder.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxcarma-tests-", ignore_cleanup_errors=True)
    os.environ["JAXCARMA_CACHE"] = _cache.name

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
