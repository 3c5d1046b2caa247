"""Names for array types, so that a signature says what an array holds, and one quick set operation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Point = tuple[float, float, float]


def distinct(indices: Integers, size: int) -> tuple[Integers, Integers]:
    """`np.unique` with its inverse, for indices below `size`, without sorting."""
    seen = np.zeros(size, bool)
    seen[indices] = True
    values = np.flatnonzero(seen)
    places = np.empty(size, np.intp)
    places[values] = np.arange(len(values))
    return values, places[indices]
