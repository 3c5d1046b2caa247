"""Squared overdose: the sum over a sample of voxels of  weight x max(dose - allowed, 0)^2."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, lottery
from reopt.evaluate.scorecard import Scorecard
from reopt.objective.constraints import Constraint
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

SERIAL_WEIGHT, PLANNED_WEIGHT = 2e-3, 4.0  # of a squared % over the whole organ
SERIAL_ALLOWED = 0.3  # of its limit
SERIAL_CC = 2.0  # a limit that exempts no more makes an organ serial
SERIAL_VOXELS = 2500  # at most so many stand for it

Planned = Callable[[], Scorecard]  # the reference plan's, on the planning CT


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
    protocol: Protocol, patient: Patient, constraints: tuple[Constraint, ...], planned: Planned | None
) -> list[Overdose]:
    """The spared organs with a limit on their hottest part, which a mean would let rise to that limit.

    On a day it is dear to pass the reference plan's maximum, which is what the physician approved.
    """
    limits: dict[str, float] = {}
    for each in constraints:
        name = each.goal.structure
        is_hottest = each.sign > 0 and not each.is_mean and each.share * each.tissue.cc <= SERIAL_CC
        if is_hottest and protocol.sparing.get(name):
            limits[name] = min(each.bound, limits.get(name, np.inf))
    terms = []
    for name, limit in limits.items():
        levels = [(SERIAL_ALLOWED * limit, SERIAL_WEIGHT)]
        if planned and (dvh := planned().dvhs.get(name)):
            levels.append((100 * float(dvh.dose_gy[-1]) / protocol.dose_gy, PLANNED_WEIGHT))
        # The hottest part is at the surface, between the voxels. So those that it only touches count too.
        voxels, shares = patient.tissues[name].shares
        share = min(SERIAL_VOXELS / len(voxels), 1)
        kept = (lottery(len(voxels)) < share) & ~np.isin(voxels, patient.target_voxels, assume_unique=True)
        for allowed, weight in levels:
            weights = weight * protocol.sparing[name] / share * shares[kept]
            terms.append(Overdose(voxels[kept], np.full(len(weights), allowed), weights))
    return terms
