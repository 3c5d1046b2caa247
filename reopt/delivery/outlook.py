"""What a round of the leaves' descent sets out from: a plan, and a dose to choose its voxels by."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats
from reopt.delivery.plan import Delivered, Plan
from reopt.evaluate.scorecard import Scorecard, score
from reopt.optimize.closest import Closest
from reopt.optimize.focus import Focus
from reopt.protocol.schema import Protocol


@dataclass(frozen=True)
class Outlook:
    plan: Plan
    dose: Floats  # in % of the prescription, on the voxels in focus
    scorecard: Scorecard
    delivered: Delivered | None  # None if the dose is not this plan's, but the LP's

    @classmethod
    def of(cls, delivered: Delivered, focus: Focus, protocol: Protocol) -> "Outlook":
        dose = delivered.dose_gy[focus.voxels] * np.float32(100 / protocol.dose_gy)
        return cls(delivered.plan, dose, delivered.scorecard, delivered)

    @classmethod
    def guessed(cls, plan: Plan, optimum: Closest, focus: Focus, protocol: Protocol) -> "Outlook":
        dose = optimum.solution.dose.astype(np.float32, copy=False)
        tissues = {goal.structure: focus.patient.tissues[goal.structure] for goal in protocol.goals}
        return cls(plan, dose, score(dose * np.float32(protocol.dose_gy / 100), tissues, protocol), None)
