"""A protocol's goals in the terms that an optimizer works in: voxels, and % of the prescription."""

from dataclasses import dataclass

from reopt.anatomy.tissue import Tissue
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Goal, Protocol


@dataclass(frozen=True)
class Demand:
    goal: Goal
    tissue: Tissue
    bound: float
    share: float  # of the tissue, that may pass the bound

    @property
    def exempt(self) -> int:
        """As many voxels."""
        return int(self.share * len(self.tissue.voxels))

    @property
    def sign(self) -> int:
        return self.goal.criterion.sign

    @property
    def is_mean(self) -> bool:
        return self.goal.criterion.metric == "mean"

    @property
    def priority(self) -> int:
        return 1 if self.goal.mandatory else self.goal.priority


def demands_of(protocol: Protocol, patient: Patient) -> list[Demand]:
    """One for each goal, in the protocol's order."""
    demands = []
    for goal in protocol.goals:
        tissue, volume, share = patient.tissues[goal.structure], goal.criterion.volume, 0.0
        if volume:
            hot = min(volume.absolute(tissue.cc) / tissue.cc, 1.0)
            share = hot if goal.criterion.sign > 0 else 1 - hot
        bound = 100 * protocol.limit_gy(goal) / protocol.dose_gy
        demands.append(Demand(goal, tissue, bound, share))
    return demands
