"""Order statistics without numpy.quantile's overhead, which outweighs a short series' reading."""

import numpy as np


def quantile(values: np.ndarray, share: float) -> float:
    """The value that this share of the others lie below."""
    rank = int(share * (len(values) - 1))
    # Partitioning is slowest where nearly all values are equal, as a regular series' gaps are.
    guess = values[rank]
    if len(values) > 1000 and np.count_nonzero(values != guess) < min(rank, len(values) - rank):
        return float(guess)
    return float(np.partition(values, rank)[rank])


def median(values: np.ndarray) -> float:
    middle = [(len(values) - 1) // 2, len(values) // 2]
    low, high = np.partition(values, middle)[middle].tolist()
    return (low + high) / 2
