"""A periodogram reduced to a few hundred bins, on which a global search is cheap."""

from __future__ import annotations

import numpy as np

from jaxcarma.likelihood.spectral.fourier import Fourier

SIZE = 384
_SPIKE_BLOCK, _SPIKE_RATIO, _MOST_SPIKES = 64, 25.0, 10


def spikes(fourier: Fourier) -> np.ndarray:
    """The k of the strongest spectral lines: ordinates far above their neighbours' median."""
    power = fourier.power()
    blocks = np.pad(power, (0, -len(power) % _SPIKE_BLOCK), mode="reflect").reshape(
        -1, _SPIKE_BLOCK
    )
    floor = np.median(blocks[:, ::4], axis=1) + np.finfo(float).tiny
    ratio = blocks.max(axis=1) / floor
    strongest = np.argsort(-ratio)[:_MOST_SPIKES]
    strongest = strongest[ratio[strongest] > _SPIKE_RATIO * np.log(len(power))]
    return np.minimum(1 + strongest * _SPIKE_BLOCK + blocks[strongest].argmax(axis=1), len(power))


def edges_around(features: np.ndarray, count: int) -> np.ndarray:
    """At most ``SIZE`` bins over k = 1 ... count, each narrow in proportion to its distance from
    zero and from the nearest feature. A feature is a complex k: position and half-width."""
    if count <= SIZE:
        return np.arange(1, count + 2)
    points = np.append(features, 0)
    offsets = np.geomspace(1, count, 600)
    grid = np.concatenate(
        [(points.real[:, None] + np.append(offsets, -offsets)).ravel(), [0, count + 1]]
    )
    grid = np.unique(np.clip(np.round(grid), 1, count + 1))
    middle = (grid[1:] + grid[:-1]) / 2
    distance = np.minimum(np.abs(middle[:, None] - points).min(axis=1), count / 4) + 8
    progress = np.append(0, np.cumsum(np.diff(grid) / distance))
    edges = np.interp(np.linspace(0, progress[-1], SIZE + 1), progress, grid)
    return np.unique(np.round(edges).astype(int))
