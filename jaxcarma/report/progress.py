"""Progress on standard error. It is told between blocks of steps, never from compiled code."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from jaxcarma.runtime.progress import Progress, silent

_NOTEBOOK_PAUSE, _NOTEBOOK_BAR = 0.3, 30


@contextmanager
def _in_terminal() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description:<24}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=1)

        def show(stage: str, done: int, total: int) -> None:
            # Short of the total, or the bar's clock would stop while later stages run.
            share = {"completed": 0.999 * done / total} if total else {}
            bar.update(task, description=stage, **share)  # type: ignore[arg-type]

        yield show


@contextmanager
def _in_notebook() -> Iterator[Progress]:
    """One rewritten line: rich would need a widget library here."""
    last = time.monotonic()

    def show(stage: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() > last + _NOTEBOOK_PAUSE:
            last, filled = time.monotonic(), _NOTEBOOK_BAR * done // max(total, 1)
            bar = "#" * filled + "." * (_NOTEBOOK_BAR - filled)
            print(f"\r{stage:<24} {bar}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print("\r" + " " * (25 + _NOTEBOOK_BAR), end="\r", file=sys.stderr, flush=True)


@contextmanager
def _in_log() -> Iterator[Progress]:
    """A line for each stage and each quarter of it, for a log file."""
    seen: set[tuple[str, int]] = set()

    def show(stage: str, done: int, total: int) -> None:
        if (key := (stage, 4 * done // max(total, 1))) not in seen:
            seen.add(key)
            print(f"{stage} {done / total:.0%}" if total else stage, file=sys.stderr, flush=True)

    yield show


@contextmanager
def progress_bar(shown: bool) -> Iterator[Progress]:
    if not shown or sys.stderr is None:
        yield silent
        return
    display = _in_terminal if sys.stderr.isatty() else _in_log
    with (_in_notebook if "ipykernel" in sys.modules else display)() as show:
        yield show
