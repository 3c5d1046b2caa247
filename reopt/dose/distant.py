"""Slices that no field can reach hold only scatter, which is faint and smooth.

They are most of a long scan. There, one voxel stands for a small square of its slice.
"""

from collections.abc import Sequence

import numpy as np

from reopt.anatomy.grid import corners
from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import Beam
from reopt.dose.medium import Medium
from reopt.kernels import kernel

SQUARE_MM = 7.5


def stand_ins(
    beams: Sequence[Beam], medium: Medium, target_mm: Floats, room_mm: float
) -> tuple[Integers, Integers]:
    """The voxels to trace, and for each of the grid's the place of its own among them; -1 for air.

    Fields may open up to `room_mm` around the target's shadow.
    """
    grid, heights_mm = medium.grid, []
    for beam in beams:
        shadow = np.array(beam.project(target_mm)[:2])
        low, high = shadow.min(axis=1) - room_mm, shadow.max(axis=1) + room_mm
        distances = beam.project(corners(*grid.box_mm))[2]
        u, v, away = corners(np.r_[low, distances.min()], np.r_[high, distances.max()]).T
        rays = np.column_stack([u / beam.sad_mm, v / beam.sad_mm, -np.ones(8)]) @ beam.axes
        heights_mm += list(beam.source_mm[2] + away * rays[:, 2])
    z, side = grid.axes_mm[2], max(int(SQUARE_MM / grid.spacing_mm[0] + 1e-6), 1)
    return _squares(medium.body, np.where((z < min(heights_mm)) | (z > max(heights_mm)), side, 1))


@kernel
def _squares(body: Mask, sides: Integers) -> tuple[Integers, Integers]:
    """Of each square, the body voxel nearest to its middle. A kernel because the side differs by slice."""
    (_, ny, nx), count = body.shape, 0
    voxels, slots = np.empty(body.size, np.int32), np.full(body.shape, -1, np.int32)
    for k, side in enumerate(sides):
        for top in range(0, ny, side):
            for left in range(0, nx, side):
                nearest = 1 << 30
                for j in range(top, min(top + side, ny)):
                    for i in range(left, min(left + side, nx)):
                        if body[k, j, i]:
                            slots[k, j, i] = count
                            away = (2 * (j - top) - side + 1) ** 2 + (2 * (i - left) - side + 1) ** 2
                            if away < nearest:
                                nearest, voxels[count] = away, (k * ny + j) * nx + i
                count += nearest < 1 << 30
    return voxels[:count].copy(), slots.reshape(-1)
