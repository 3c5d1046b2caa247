"""The final dose, less the matrix's."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from reopt.arrays import Floats, Integers

# A planned difference is the pencil beam, plus the collapsed cone's correction of the reference plan.
DoseEngine = Literal["pencil beam", "collapsed cone", "planned difference"]


@dataclass(frozen=True)
class Correction:
    """In Gy, on a run of the grid's voxels. It is zero on the others."""

    engine: DoseEngine
    first: int
    gy: Floats

    @property
    def voxels(self) -> slice:
        return slice(self.first, self.first + len(self.gy))

    def add_to(self, matrix_gy: Floats) -> Floats:
        """In place."""
        part = matrix_gy[self.voxels]
        part += self.gy
        np.maximum(part, 0, out=part)
        return matrix_gy

    def taken_from(self, final_gy: Floats) -> Floats:
        matrix_gy = final_gy.copy()
        matrix_gy[self.voxels] -= self.gy
        return matrix_gy

    def at(self, voxels: Integers) -> Floats:
        gy, within = np.zeros(len(voxels), np.float32), (voxels >= self.first) & (voxels < self.voxels.stop)
        gy[within] = self.gy[voxels[within] - self.first]
        return gy

    def within(self, first: int, end: int) -> "Correction":
        """On a run of voxels, numbered from zero."""
        gy = self.gy[max(first - self.first, 0) : max(end - self.first, 0)]
        return replace(self, first=max(self.first - first, 0), gy=gy)

    def without(self, voxels: Integers) -> "Correction":
        if not len(voxels := voxels[self.at(voxels) != 0]):
            return self
        gy = self.gy.copy()
        gy[voxels - self.first] = 0
        return replace(self, gy=gy)

    def as_planned(self) -> "Correction":
        """For another plan on the same anatomy."""
        return replace(self, engine="planned difference") if len(self.gy) else self


UNCORRECTED = Correction("pencil beam", 0, np.empty(0, np.float32))


class FinalDose(NamedTuple):
    gy: Floats  # on every voxel
    correction: Correction  # which it includes

    def without(self, voxels: Integers) -> "FinalDose":
        """With the matrix's dose in these."""
        if (correction := self.correction.without(voxels)) is self.correction:
            return self
        gy = self.gy.copy()
        gy[voxels] -= self.correction.at(voxels)
        return FinalDose(gy, correction)
