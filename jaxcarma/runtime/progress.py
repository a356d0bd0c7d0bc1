"""How long work reports its progress."""

from __future__ import annotations

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Takes a stage's name, the steps done and the steps in all."""


def silent(stage: str, done: int, total: int) -> None:
    """Progress that nobody watches."""
