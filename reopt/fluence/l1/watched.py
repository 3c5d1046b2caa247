"""The dose between two calculations on every voxel: only that of the voxels near some goal is kept true."""

from collections.abc import Sequence

import numpy as np

from reopt.arrays import Floats, Mask
from reopt.dose.matrix import DoseMatrix
from reopt.fluence.l1.goals import GoalRows


class WatchedDose:
    def __init__(
        self, matrix: DoseMatrix, sampled: Mask, goals: Sequence[GoalRows], dose: Floats | None = None
    ) -> None:
        """`dose` is true everywhere, and the goals have seen it. Without it, the others read zero."""
        watched = sampled.copy()
        for goal in goals:
            watched[goal.watched(dose)] = True
        self.dose = np.zeros(len(sampled), np.float32) if dose is None else dose.copy()
        self.voxels = np.flatnonzero(watched)
        self.matrix = matrix.restrict(self.voxels)

    def at(self, fluence: Floats, offset: Floats) -> Floats:
        self.dose[self.voxels] = self.matrix.dose(fluence) + offset[self.voxels]
        return self.dose
