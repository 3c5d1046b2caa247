"""Squared overdose: the sum over a sample of voxels of  weight x max(dose - allowed, 0)^2."""

from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, thinned
from reopt.objective.constraints import Constraint
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

SERIAL_WEIGHT = 2e-3  # of a squared % over the whole organ
SERIAL_ALLOWED = 0.3  # of its limit
SERIAL_CC, SERIAL_VOXELS = (
    2.0,
    800,
)  # a limit that exempts no more makes an organ serial; so many stand for it


@dataclass(frozen=True)
class Overdose:
    voxels: Integers
    allowed: Floats
    weights: Floats

    @staticmethod
    def joined(*parts: "Overdose") -> "Overdose":
        return Overdose(
            np.concatenate([each.voxels for each in parts]),
            np.concatenate([each.allowed for each in parts]),
            np.concatenate([each.weights for each in parts]),
        )


def serial_organs(
    protocol: Protocol, patient: Patient, constraints: tuple[Constraint, ...]
) -> list[Overdose]:
    """The spared organs with a limit on their hottest part, which a mean would let rise to that limit."""
    limits: dict[str, float] = {}
    for each in constraints:
        name = each.goal.structure
        if each.sign > 0 and not each.is_mean and each.share * each.tissue.cc <= SERIAL_CC:
            limits[name] = min(each.bound, limits.get(name, np.inf))
    terms = []
    for name, limit in limits.items():
        if weight := protocol.sparing.get(name, 0):
            own = patient.tissues[name].voxels
            share = min(SERIAL_VOXELS / len(own), 1)
            voxels = np.setdiff1d(thinned(own, share), patient.target_voxels, assume_unique=True)
            each_weight = SERIAL_WEIGHT * weight / (share * len(own))
            terms.append(
                Overdose(voxels, *np.outer([SERIAL_ALLOWED * limit, each_weight], np.ones(len(voxels))))
            )
    return terms
