"""A protocol's goals as an optimizer takes them: on voxels, and in % of the prescription."""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats, Integers
from reopt.protocol.effect import UniformDose
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Goal, Protocol

NEARLY = 2.0  # % of the prescription: a point that misses its bound by this much weighs half


@dataclass(frozen=True)
class Constraint:
    """sign x dose <= sign x bound, for the tissue's mean or for all but a share of its volume."""

    goal: Goal
    tissue: Tissue
    bound: float
    share: float  # of the tissue, that may pass the bound
    uniform: UniformDose | None = None  # in place of the plain mean
    is_cropped: bool = False  # from the skin: the tissue is then less than the one that is scored

    @property
    def exempt(self) -> int:
        """That share, in voxels."""
        return int(self.share * len(self.tissue.voxels))

    @property
    def sign(self) -> int:
        """+1 for an upper limit, -1 for a lower one."""
        return self.goal.criterion.sign

    @property
    def is_mean(self) -> bool:
        return self.goal.criterion.is_mean

    def mean(self, dose: Floats) -> tuple[float, tuple[Integers, Floats]]:
        """Its value at a dose on the grid, and its gradient there: some voxels, and their weights."""
        tissue = self.tissue
        if not self.uniform:
            return float(dose[tissue.shares[0]] @ tissue.shares[1]), tissue.shares
        value, by_point = self.uniform.with_gradient(tissue.doses(dose), tissue.point_cc)
        return value, tissue.spread(by_point)

    @property
    def priority(self) -> int:
        return 1 if self.goal.mandatory else self.goal.priority

    @property
    def counts_volume(self) -> bool:
        """Whether the closest plan is the one that gives up the least volume, and not the least dose."""
        return not self.is_mean and (self.sign < 0 or self.goal.criterion.reports_volume)

    def point_weights(self, past: Floats) -> Floats:
        """For points this far past the bound: the slope of a concave stand-in for counting them."""
        return 1 / (1 + past.clip(0) / NEARLY) if self.counts_volume else np.ones_like(past)


def constraints_of(protocol: Protocol, patient: Patient) -> tuple[Constraint, ...]:
    """One for each of a scorecard's `optimized` goals. That of a CI or an R is on the body."""
    constraints, per_gy = [], 100 / protocol.dose_gy
    for goal in protocol.optimized_goals:
        tissue, criterion, share = patient.tissues[goal.structure], goal.criterion, 0.0
        if not tissue.cc:
            continue
        bound, uniform = 100 * protocol.limit_gy(goal) / protocol.dose_gy, protocol.uniform_dose(goal, per_gy)
        if criterion.volume:
            cc = criterion.hot_cc(tissue.cc)
            if criterion.is_ratio:
                goal, tissue = goal.model_copy(update={"structure": "body"}), patient.tissues["body"]
            if criterion.sign > 0 and (goal.mandatory or criterion.volume.unit == "cc"):
                cc -= reserve_cc(cc)
            hot = min(cc / tissue.cc, 1.0)
            share = hot if criterion.sign > 0 else 1 - hot
        # A goal exempts its coldest points anyway, and those may be all that are under the skin.
        deep = tissue.deep if criterion.sign < 0 and not criterion.is_mean else None
        if deep and 1 - deep.cc / tissue.cc > share / 2:
            constraints.append(Constraint(goal, deep, bound, share / 2, is_cropped=True))
        else:
            constraints.append(Constraint(goal, tissue, bound, share, uniform))
    return tuple(constraints)


def reserve_cc(cc: float) -> float:
    """A limit that is mandatory or in cc must hold in another program's histogram too, on other points."""
    return min(cc / 2, 0.3 * cc**0.5)
