"""A goal that the LP found impossible, at the LP's own prices: it gives way at each point by itself."""

import numpy as np

from reopt.arrays import Floats, Mask
from reopt.delivery.apertures.sample import Sample
from reopt.delivery.apertures.terms import Gradient, Iterate, Term
from reopt.delivery.sequencing import Estimate
from reopt.fluence.l1.goals import GoalRows
from reopt.fluence.l1.multipliers import rounded_hinges


class ShortfallTerm(Term):
    """It is a cost, and no constraint: no plan violates it."""

    def __init__(self, rows: GoalRows) -> None:
        super().__init__(rows.penalty, rows.margin, priority=0)
        self.rows = rows

    def select(self, near: Estimate, sampled: Mask) -> bool:
        self.hinges = self.rows.hinges(near.dose, np.empty(0))
        self.slopes = np.where(self.rows.past > 0, self.hinges.prices, self.hinges.multipliers)
        sampled[self.hinges.entries.ravel()] = True
        return True

    def bind(self, sample: Sample, near: Estimate, at: Iterate) -> None:
        self.matrix = self.hinges.matrix(sample.places, len(sample.voxels))

    def evaluate(self, at: Iterate, gradient: Gradient) -> float:
        value, slopes = self._rounded(at)
        gradient.dose += self.matrix.T @ slopes
        return value

    def update_multiplier(self, at: Iterate) -> None:
        self.slopes = self._rounded(at)[1]
        self.rows.update(self.slopes)

    def sampled_excess(self, at: Iterate) -> float:
        return 0.0

    def excess(self, plan: Estimate) -> float:
        return 0.0

    def _rounded(self, at: Iterate) -> tuple[float, Floats]:
        hinges = self.hinges
        excess = self.matrix @ at.dose.astype(np.float32, copy=False) - hinges.bounds
        return rounded_hinges(excess, hinges.prices, hinges.penalties, self.slopes)
