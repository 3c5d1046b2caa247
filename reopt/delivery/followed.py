"""The dose at the voxels that a descent follows: quick at every step, and made true again now and then."""

import numpy as np

from reopt.arrays import Floats, Integers, Mask
from reopt.dose.factored import FactoredMatrix
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.quick import QuickMatrix


class Followed:
    def __init__(self, matrix: FactoredMatrix | ExplicitMatrix, chosen: Mask, groups: Integers) -> None:
        """The quick dose takes each of the `groups` of views for one. `anchor` comes before any other use."""
        self.voxels, self.places = np.flatnonzero(chosen), np.full(len(chosen), -1, np.int32)
        self.places[self.voxels] = np.arange(len(self.voxels))
        self.exact = matrix.restrict(self.voxels)
        self.quick = (
            QuickMatrix.of(matrix, self.voxels, groups) if isinstance(matrix, FactoredMatrix) else self.exact
        )
        # What a fluence leaves out: leaves that are parked or rounded, and an arc's other views.
        self.rest: Floats = np.zeros(len(self.voxels), np.float32)

    def dose(self, fluence: Floats) -> Floats:
        return self.quick.dose(fluence) + self.correction

    def anchor(self, fluence: Floats, true: Floats | None = None) -> Floats:
        """Make `dose` true at this fluence, and return it. `true` is its plan's dose on the whole grid."""
        dose = self.exact.dose(fluence)
        if true is not None:
            self.rest = true[self.voxels] - dose
        dose = dose + self.rest
        self.correction = dose - self.quick.dose(fluence)
        return dose

    def slope(self, pull: Floats) -> Floats:
        """By the fluence, of what has the slopes `pull` by the dose."""
        pulled = np.flatnonzero(pull != 0)
        return self.quick.mean_row(pulled, pull[pulled]).astype(np.float32, copy=False)
