"""How well two outlines of one organ agree."""

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure


def agreement(a: Structure, b: Structure, voxel_mm: float = 1.0) -> tuple[float, float]:
    """Dice's coefficient, and the mean distance in mm between the surfaces, taken both ways."""
    corners = np.array([*a.box_mm, *b.box_mm])
    grid = Grid.covering(corners.min(axis=0) - 2.3 * voxel_mm, corners.max(axis=0) + 2 * voxel_mm, voxel_mm)
    masks = a.mask(grid), b.mask(grid)
    rims = [mask & ~ndimage.binary_erosion(mask) for mask in masks]
    distances = [ndimage.distance_transform_edt(~rims[1 - k], sampling=voxel_mm)[rims[k]] for k in (0, 1)]
    return float(2 * (masks[0] & masks[1]).sum() / (masks[0].sum() + masks[1].sum())), float(
        np.concatenate(distances).mean()
    )
