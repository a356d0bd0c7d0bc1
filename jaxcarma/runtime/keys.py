"""Random keys for host code."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np


class Key(NamedTuple):
    """A named stream of random numbers. What one stage draws never changes another's numbers."""

    seed: int
    path: tuple[int, ...] = ()

    def child(self, *names: str | int) -> Key:
        return Key(self.seed, (*self.path, zlib.crc32(repr(names).encode())))

    def generator(self) -> np.random.Generator:
        """Each call starts the stream again."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.path))
