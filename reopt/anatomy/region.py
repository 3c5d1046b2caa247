"""The tissue that a goal is about: a structure, less any others."""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Mask


@dataclass(frozen=True)
class Region:
    outer: Structure
    removed: tuple[Structure, ...] = ()

    def section(self, x_mm: Floats, y_mm: Floats, z_mm: float) -> Mask:
        inside = self.outer.section(x_mm, y_mm, z_mm)
        for structure in self.removed:
            inside &= ~structure.section(x_mm, y_mm, z_mm)
        return inside

    def mask(self, grid: Grid, outer: Mask | None = None) -> Mask:
        """The voxels whose centres are inside. `outer` saves drawing that structure again."""
        mask = self.outer.mask(grid) if outer is None else outer
        for structure in self.removed:
            mask = np.greater(mask, structure.mask(grid))
        return mask
