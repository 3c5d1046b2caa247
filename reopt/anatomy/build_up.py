"""The layer under the skin, in which dose is still building up.

To lift it to the prescription takes a fluence that overdoses the tissue behind it, and the skin as soon as
the patient lies a little otherwise.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Mask

BUILD_UP_MM = 4.0
LEAST_CC = 0.1  # less is a speck, which the LP names as a stray contour


def with_deep_part(tissue: Tissue, patient: Mask) -> Tissue:
    """`patient` includes any bolus. Depth is measured within a slice, for a scan's ends are no skin."""
    grid, steps = tissue.grid, round(BUILD_UP_MM / tissue.grid.spacing_mm[0])
    if not len(tissue.voxels):
        return tissue
    places = np.unravel_index(tissue.voxels, grid.shape)
    box = tuple(slice(max(along.min() - steps - 1, 0), along.max() + steps + 2) for along in places)
    if patient[box].all():
        return tissue
    deep = np.ones(grid.shape, np.float32)
    disc = np.hypot(*np.ogrid[-steps : steps + 1, -steps : steps + 1]) <= steps
    deep[box] = ndimage.binary_erosion(patient[box], disc[None], border_value=1)
    voxels, kept = tissue.voxels[deep.ravel()[tissue.voxels] > 0], tissue.doses(deep.ravel()) > 0.5
    if tissue.point_cc[~kept].sum() < LEAST_CC or not kept.any() or not len(voxels):
        return tissue
    if tissue.samples_mm is None:
        return replace(tissue, deep=Tissue(grid, voxels))
    return replace(tissue, deep=Tissue(grid, voxels, tissue.samples_mm[kept], tissue.point_cc[kept]))
