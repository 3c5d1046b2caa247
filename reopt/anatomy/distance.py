"""How far the voxels around a structure are from it."""

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats, Integers
from reopt.kernels import kernel


def distance_mm(grid: Grid, voxels: Integers, reach_mm: float) -> tuple[tuple[slice, ...], Floats]:
    """A box of the grid, and in it the distance to the nearest of the voxels. It is exact up to the reach."""
    places, spacing = np.array(np.unravel_index(voxels, grid.shape)), np.array(grid.spacing_mm[::-1])
    steps = np.ceil(reach_mm / spacing).astype(int)
    first, end = places.min(axis=1), places.max(axis=1) + 1
    low, high = (first - steps).clip(0), np.minimum(end + steps, grid.shape)
    squared = np.full(end - first, reach_mm**2, np.float32)
    squared[*(places - first[:, None])] = 0
    for axis in range(3):  # the box grows along one after another
        gaps_mm = spacing[axis] * (
            np.arange(low[axis], high[axis])[:, None] - np.arange(first[axis], end[axis])
        )
        spread = _spread(
            squared.reshape(len(squared), -1), np.square(gaps_mm, dtype=np.float32), np.float32(reach_mm**2)
        )
        squared = np.ascontiguousarray(spread.T).reshape(*squared.shape[1:], -1)
    return tuple(map(slice, low, high)), np.sqrt(squared)


@kernel
def _spread(squared: Floats, added: Floats, most: np.float32) -> Floats:
    """out[k] = the least of squared[j] + added[k, j], up to `most`. A kernel: scipy's is ten times slower."""
    out = np.full((len(added), squared.shape[1]), most)
    for k, j in np.ndindex(added.shape):
        if added[k, j] < most:
            row, source, more = out[k], squared[j], added[k, j]
            for n in range(len(row)):
                row[n] = min(row[n], source[n] + more)
    return out
