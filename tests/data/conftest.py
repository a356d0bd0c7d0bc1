from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from jaxcarma.data import ReadOptions, read_series

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="series.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Read text or bytes as a file, with options as keywords."""
    return lambda content, **options: read_series(write(content), ReadOptions(**options))


@pytest.fixture
def read_timed(read):
    """Read these times beside the values 0.5, 1.5, 2.5, ..."""

    def read_timed(times, header="time", **options):
        rows = "".join(f"{time};{row + 0.5}\n" for row, time in enumerate(times))
        return read(f"{header};value\n{rows}", **options)

    return read_timed


@pytest.fixture
def read_case():
    """Read one of the simulated files in tests/cases."""
    return lambda name, **options: read_series(CASES / name, ReadOptions(**options))


@pytest.fixture
def read_columns(read):
    """Read a dict of columns as a CSV file."""
    return lambda columns, **options: read(pd.DataFrame(columns).to_csv(index=False), **options)


@pytest.fixture
def case_table():
    """One of those files as pandas reads it."""
    return lambda name, **options: pd.read_csv(CASES / name, **options)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def wander(rng):
    """`n` values of an autoregression with unit variance and a time scale of 20 steps."""
    return lambda n: lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], rng.normal(size=n))
