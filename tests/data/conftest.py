import pytest

from jaxcarma.data import ReadOptions, read_series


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
