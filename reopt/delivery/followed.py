"""The dose at the voxels that a descent follows: quick at every step, and made true again now and then."""

import numpy as np

from reopt.arrays import Floats, Mask
from reopt.dose.factored import FactoredMatrix
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.quick import QuickMatrix


class Followed:
    def __init__(
        self, matrix: FactoredMatrix | ExplicitMatrix, chosen: Mask, dose: Floats, fluence: Floats
    ) -> None:
        """`dose` is the true one of this fluence's plan, on the whole grid. It is kept, and written to."""
        self.voxels, self.everywhere = np.flatnonzero(chosen), dose
        self.places = np.full(len(dose), -1, np.int32)
        self.places[self.voxels] = np.arange(len(self.voxels))
        self.exact = matrix.restrict(self.voxels)
        self.quick = QuickMatrix.of(matrix, self.voxels) if isinstance(matrix, FactoredMatrix) else self.exact
        # What the fluence leaves out: leaves that are parked or rounded, and an arc's other views.
        self.rest = dose[self.voxels] - self.exact.dose(fluence)
        self.correction = dose[self.voxels] - self.quick.dose(fluence)

    def dose(self, fluence: Floats) -> Floats:
        return self.quick.dose(fluence) + self.correction

    def anchor(self, fluence: Floats) -> Floats:
        """Make `dose` true at this fluence, and return it."""
        self.everywhere[self.voxels] = dose = self.exact.dose(fluence) + self.rest
        self.correction = dose - self.quick.dose(fluence)
        return dose

    def slope(self, pull: Floats) -> Floats:
        """By the fluence, of what has the slopes `pull` by the dose."""
        pulled = np.flatnonzero(pull != 0)
        return self.quick.mean_row(pulled, pull[pulled]).astype(np.float32, copy=False)
