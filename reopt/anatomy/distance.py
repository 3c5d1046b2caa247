"""How far the voxels around a structure are from it."""

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.arrays import Floats, Integers
from reopt.kernels import kernel


def distance_mm(grid: Grid, voxels: Integers, reach_mm: float) -> tuple[tuple[slice, ...], Floats]:
    """A box of the grid, and in it the distance to the nearest of the voxels. It is exact up to the reach."""
    places, spacing = np.array(np.unravel_index(voxels, grid.shape)), np.array(grid.spacing_mm[::-1])
    steps = np.ceil(reach_mm / spacing).astype(int)
    low, high = (places.min(axis=1) - steps).clip(0), np.minimum(places.max(axis=1) + steps + 1, grid.shape)
    squared = np.full(high - low, reach_mm**2, np.float32)
    squared[*(places - low[:, None])] = 0
    for axis in range(3):
        squared = _spread(squared.reshape(len(squared), -1), float(spacing[axis]), int(steps[axis])).reshape(
            squared.shape
        )
        squared = np.ascontiguousarray(squared.transpose(1, 2, 0))
    return tuple(map(slice, low, high)), np.sqrt(squared)


@kernel
def _spread(squared: Floats, step_mm: float, steps: int) -> Floats:
    """The least sum with a squared distance along the first axis. A kernel: scipy's is ten times slower."""
    out = squared.copy()
    for k in range(len(squared)):
        row = out[k]
        for other in range(max(k - steps, 0), min(k + steps + 1, len(squared))):
            source, added = squared[other], np.float32(((other - k) * step_mm) ** 2)
            for n in range(len(row)):
                row[n] = row[n] if row[n] < source[n] + added else source[n] + added
    return out
