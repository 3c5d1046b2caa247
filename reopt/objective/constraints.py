"""A protocol's goals as an optimizer takes them: on voxels, and in % of the prescription."""

from dataclasses import dataclass

from reopt.anatomy.tissue import Tissue
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Goal, Protocol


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


def constraints_of(protocol: Protocol, patient: Patient) -> tuple[Constraint, ...]:
    """One for each goal, in the protocol's order."""
    constraints = []
    for goal in protocol.goals:
        tissue, volume, share = patient.tissues[goal.structure], goal.criterion.volume, 0.0
        if volume:
            hot = min(volume.absolute(tissue.cc) / tissue.cc, 1.0)
            share = hot if goal.criterion.sign > 0 else 1 - hot
        bound = 100 * protocol.limit_gy(goal) / protocol.dose_gy
        constraints.append(Constraint(goal, tissue, bound, share))
    return tuple(constraints)
