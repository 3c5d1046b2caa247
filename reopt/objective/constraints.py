"""A protocol's goals as an optimizer takes them: on voxels, and in % of the prescription."""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.tissue import Tissue
from reopt.arrays import Floats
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
        return self.goal.criterion.metric == "mean"

    @property
    def priority(self) -> int:
        return 1 if self.goal.mandatory else self.goal.priority

    @property
    def counts_volume(self) -> bool:
        """Whether the closest plan is the one that gives up the least volume, and not the least dose."""
        return not self.is_mean and (self.sign < 0 or self.goal.criterion.metric == "V")

    def point_weights(self, past: Floats) -> Floats:
        """For points this far past the bound: the slope of a concave stand-in for counting them."""
        return 1 / (1 + past.clip(0) / NEARLY) if self.counts_volume else np.ones_like(past)


def constraints_of(protocol: Protocol, patient: Patient) -> tuple[Constraint, ...]:
    """One for each goal, in the protocol's order."""
    constraints = []
    for goal in protocol.goals:
        tissue, volume, share = patient.tissues[goal.structure], goal.criterion.volume, 0.0
        if volume:
            cc = volume.absolute(tissue.cc)
            if goal.mandatory and goal.criterion.sign > 0:
                cc -= _reserve_cc(cc)
            hot = min(cc / tissue.cc, 1.0)
            share = hot if goal.criterion.sign > 0 else 1 - hot
        bound = 100 * protocol.limit_gy(goal) / protocol.dose_gy
        constraints.append(Constraint(goal, tissue, bound, share))
    return tuple(constraints)


def _reserve_cc(cc: float) -> float:
    """A mandatory limit must also hold in another program's histogram, which samples other points."""
    return min(cc / 2, 0.3 * cc**0.5)
