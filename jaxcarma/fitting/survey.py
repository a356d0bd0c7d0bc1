"""Many series at once: batches on this process's devices, and the exchange between processes."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcarma.checks import whole_number
from jaxcarma.data import BandSeries, Series
from jaxcarma.data.remarks import listed
from jaxcarma.errors import Finding, InputError
from jaxcarma.fitting.dispatch import fit_either
from jaxcarma.fitting.settings import Settings
from jaxcarma.report.findings import finding
from jaxcarma.report.loading import load
from jaxcarma.report.posterior import Posterior
from jaxcarma.runtime import backend, sharding, stacking, stepping
from jaxcarma.runtime.progress import silent

Outcome = Posterior | Exception
MAX_BATCH = 256


def fit_each(
    items: Iterable[Any],
    series_of: Callable[[Any], Series | BandSeries],
    settings: Settings,
    batch_size: int | None = None,
    devices: Any = None,
) -> Generator[tuple[Any, Outcome]]:
    """Each item with its posterior or its error, as they finish."""
    if devices is None:
        devices = jax.local_devices(backend=backend.device().platform)
    if batch_size is None:
        batch_size = backend.tuning().series_at_once
    width = whole_number("batch_size", batch_size, 1, MAX_BATCH)

    def fit(item: Any) -> stepping.Steps[Posterior]:
        return (yield from fit_either(series_of(item), settings, silent))

    local = sharding.local(sharding.checked_devices(devices))
    return stacking.run_stacked(fit, items, width, local)


def on_the_references(references: Iterable[Any]) -> list[Finding]:
    """One for each fit; None if it has no gains or lags."""
    distinct = list(dict.fromkeys(x for x in references if x is not None))
    return [finding("different_references", references=listed(distinct))] if distinct[1:] else []


def _to_bytes(outcome: Outcome, path: Path) -> bytes:
    if isinstance(outcome, Posterior):
        outcome.save(path)
        return b"P" + path.read_bytes()
    kind = b"I" + str(outcome).encode() if isinstance(outcome, InputError) else b""
    return kind or b"E" + repr(outcome).encode()


def _from_bytes(message: bytes, path: Path) -> Outcome:
    if message.startswith(b"P"):
        path.write_bytes(message[1:])
        return load(path)
    return (InputError if message.startswith(b"I") else RuntimeError)(message[1:].decode())


def exchange(outcomes: dict[int, Outcome], count: int) -> None:
    """Process k holds outcomes k, k + P, k + 2P, ...; afterwards every process holds them all."""
    from jax.experimental.multihost_utils import process_allgather

    processes, me = jax.process_count(), jax.process_index()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "posterior.nc"
        for first in range(0, count, processes):
            mine = _to_bytes(outcomes[first + me], path) if first + me < count else b""
            sizes = process_allgather(np.int32(len(mine)))
            room = 1 << int(sizes.max()).bit_length()
            messages = process_allgather(np.frombuffer(mine.ljust(room), np.uint8))
            for k in range(min(processes, count - first)):
                if k != me:
                    outcomes[first + k] = _from_bytes(messages[k, : sizes[k]].tobytes(), path)
