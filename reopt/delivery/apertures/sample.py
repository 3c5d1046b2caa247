"""The dose at the voxels that the optimizer samples: from the coarse matrix, plus a correction."""

import numpy as np

from reopt.arrays import Floats, Mask
from reopt.delivery.sequencing import Estimate
from reopt.dose.matrix import DoseMatrix, Restrictable


class Sample:
    """The correction is held constant while the leaves move (Siebers et al. 2002)."""

    def __init__(
        self,
        matrix: DoseMatrix,
        coarse: Restrictable,
        chosen: Mask,
        fluence: Floats,
        near: Estimate,
    ) -> None:
        """`near` is this fluence's legal plan."""
        self.voxels, self.places = np.flatnonzero(chosen), np.full(len(chosen), -1, np.int32)
        self.places[self.voxels] = np.arange(len(self.voxels))
        self.matrix = matrix.restrict(self.voxels)
        self.coarse = coarse.restrict(self.voxels)
        dose = self.matrix.dose(fluence)
        self.corrected_dose = near.dose[self.voxels] if near.is_exact else dose + near.correction(self.voxels)
        # What the matrix leaves out: the final dose's correction, parked leaves, an arc's other views.
        self.unmodelled = self.corrected_dose - dose
        self.correction = self.corrected_dose - self.coarse.dose(fluence)

    def dose(self, fluence: Floats) -> Floats:
        return self.coarse.dose(fluence) + self.correction

    def correct(self, fluence: Floats) -> None:
        """Make `dose` agree with the full matrix at this fluence, and keep that as `corrected_dose`."""
        self.corrected_dose = self.matrix.dose(fluence) + self.unmodelled
        self.correction = self.corrected_dose - self.coarse.dose(fluence)

    def gradient(self, by_dose: Floats) -> Floats:
        """The chain rule, from the dose to the fluence."""
        live = np.flatnonzero(by_dose != 0)
        return self.coarse.mean_row(live, by_dose[live]).astype(np.float32, copy=False)
