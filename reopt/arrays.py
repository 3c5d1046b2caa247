"""Names for array types, so that a signature says what an array holds, and quick ways to pick indices."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Point = tuple[float, float, float]

_GOLDEN = 0.6180339887


def distinct(indices: Integers, size: int) -> tuple[Integers, Integers]:
    """`np.unique` with its inverse, for indices below `size`, without sorting."""
    seen = np.zeros(size, bool)
    seen[indices] = True
    values = np.flatnonzero(seen)
    places = np.empty(size, np.intp)
    places[values] = np.arange(len(values))
    return values, places[indices]


def thinned(indices: Integers, share: float) -> Integers:
    """An even share of them, by the golden ratio, which falls in step with no row or slice."""
    scattered = indices * _GOLDEN
    return indices[scattered - np.floor(scattered) < share]


def lottery(count: int) -> Floats:
    """The numbers by which `thinned` chooses among the first indices. They are kept."""
    return _lottery(1 << count.bit_length())[:count]


@cache
def _lottery(count: int) -> Floats:
    return (np.arange(count) * _GOLDEN % 1).astype(np.float32)
