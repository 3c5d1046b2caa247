"""The tissue that a goal is about: a structure, less any others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reopt.anatomy.boolean import combine
from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class Region:
    outer: Structure
    removed: tuple[Structure, ...] = ()

    @cached_property
    def solid(self) -> Structure:
        """With outlines of its own, from which another can be grown, and which can be exported."""
        return combine([self.outer], minus=self.removed)

    def sections(self, x_mm: Floats, y_mm: Floats, z_mm: Floats) -> Mask:
        """As `Structure.sections`."""
        inside = self.outer.sections(x_mm, y_mm, z_mm)
        for structure in self.removed:
            inside &= ~structure.sections(x_mm, y_mm, z_mm)
        return inside

    def voxels(self, grid: Grid, outer: Mask | None = None) -> Integers:
        """Those whose centres are inside. `outer` saves drawing that structure again."""
        if outer is None:
            (z, y, x), box = grid.axes_mm[::-1], self.outer.box(grid)
            places = np.nonzero(self.sections(x[box[2]], y[box[1]], z[box[0]]))
            return np.ravel_multi_index(
                [at + part.start for at, part in zip(places, box, strict=True)], grid.shape
            )
        mask = outer.copy() if self.removed else outer
        for structure in self.removed:
            box, inside = structure.boxed_mask(grid)
            mask[box] &= ~inside
        return np.flatnonzero(mask)
