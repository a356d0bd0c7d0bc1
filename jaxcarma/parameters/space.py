"""A position is one vector of unconstrained coordinates, made of named blocks.

Only this file knows where in the vector a block lies. Methods take NumPy or JAX arrays, with any
leading axes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxcarma.runtime.arrays import AnyArray
from jaxcarma.runtime.pytree import pytree

Named: TypeAlias = Mapping[str, AnyArray]
"""An array for each block: its parameter, or its coordinates."""


@pytree
class Space:
    blocks: tuple[Any, ...]
    """Each has a ``name``, a ``size`` in coordinates, and ``constrain(x, earlier)``, which gives
    its parameter from its coordinates and the earlier blocks' parameters."""

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def __contains__(self, name: str) -> bool:
        return any(block.name == name for block in self.blocks)

    def __getitem__(self, name: str) -> Any:
        return next(block for block in self.blocks if block.name == name)

    def split(self, position: Float[AnyArray, "*batch axis"]) -> dict[str, AnyArray]:
        """Each block's coordinates."""
        ends = np.cumsum([block.size for block in self.blocks]).tolist()
        pairs = zip(self.blocks, ends, strict=True)
        return {block.name: position[..., end - block.size : end] for block, end in pairs}

    def join(self, coordinates: Named) -> Float[np.ndarray, "*batch axis"]:
        """The position with these coordinates, perhaps another space's, and zeros elsewhere."""
        batch = np.broadcast_shapes(*(np.shape(x)[:-1] for x in coordinates.values()))
        parts = [
            np.broadcast_to(coordinates.get(block.name, 0.0), (*batch, block.size))
            for block in self.blocks
        ]
        return np.concatenate(parts, axis=-1)

    def mask(self, chosen: Callable[[Any], bool]) -> np.ndarray:
        """True at the coordinates of the chosen blocks."""
        return np.concatenate([np.full(block.size, chosen(block)) for block in self.blocks])

    def named(self, position: Float[AnyArray, "*batch axis"]) -> dict[str, AnyArray]:
        """Each block's parameter."""
        values: dict[str, AnyArray] = {}
        for block, x in zip(self.blocks, self.split(position).values(), strict=True):
            values[block.name] = block.constrain(x, values)
        return values
