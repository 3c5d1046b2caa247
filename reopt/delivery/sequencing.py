"""What a technique takes and gives, on the way from the LP's fluence to leaves."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.delivery.plan import Delivered, Plan
from reopt.dose.correction import Correction
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import Scorecard
from reopt.fluence.closest import Closest
from reopt.objective.constraints import Constraint


@dataclass(frozen=True)
class Previous:
    """The reference plan, and the target that it was made for."""

    plan: Plan
    target_mm: Floats
    correction: Correction  # of its dose today, on the optimizer's slices


@dataclass(frozen=True)
class Sequenced:
    optimum: Closest  # the LP's, which the technique may have had solved again
    delivered: Delivered
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """A plan with a dose on the optimizer's slices: its own if `is_exact`, or else the LP's."""

    delivered: Delivered
    dose: Floats
    percent_per_gy: float
    is_exact: bool = True

    @property
    def plan(self) -> Plan:
        return self.delivered.plan

    @property
    def scorecard(self) -> Scorecard:
        return self.delivered.scorecard

    def correction(self, voxels: Integers) -> Floats:
        """Of the LP's dose: what the final dose is expected to add to the matrix's."""
        return np.float32(self.percent_per_gy) * self.delivered.correction.at(voxels)

    def value(self, constraint: Constraint) -> float:
        """The dose that the constraint bounds."""
        if constraint.is_mean:
            return constraint.mean(self.dose)[0]
        cc = constraint.share * constraint.tissue.cc
        if constraint.is_cropped:
            return Dvh.of(constraint.tissue, self.dose).dose_at(constraint.tissue.cc - cc)
        dvh = self.scorecard.dvhs[constraint.goal.structure]
        return self.percent_per_gy * dvh.dose_at(cc if constraint.sign > 0 else dvh.cc - cc)

    def meets(self, constraint: Constraint) -> bool:
        return constraint.sign * (self.value(constraint) - constraint.bound) <= 0


class Calculate(Protocol):
    def __call__(self, plan: Plan, final: bool = True) -> Estimate:
        """Its dose on the whole patient. Unless it is `final`, an earlier plan's correction may serve."""
