"""The normal tissue objective: dose should fall with the distance from the targets.

A voxel is allowed the most that any target's curve gives it. Where targets have several doses, that holds
within them too, and keeps each near its own.
"""

from dataclasses import dataclass

import numpy as np

from reopt.anatomy.distance import distance_mm
from reopt.arrays import Floats, thinned
from reopt.objective.overdose import Overdose
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

WEIGHT = 6.5e-3  # of a squared % over as much tissue as the targets have
END_DOSE, FALL_MM = 0.22, 11.0  # the allowed dose falls from a target's towards this share of it
REACH_MM = 40.0  # from here on it is level
SHELLS = ((4.0, 1 / 3), (20.0, 1 / 12), (np.inf, 1 / 100))  # up to each distance, the share that is sampled
WITHIN_SHARE, WITHIN_WEIGHT, WITHIN_ALLOWED = 1 / 6, 12.0, 1.02  # in a target; the last is of its dose
BEYOND_TARGET_MM = 17.0  # with coplanar beams, the sample ends this far above and below the targets
TYPICAL_EXCESS = 2.5  # % of the prescription, beside a target


@dataclass(frozen=True)
class FallOff(Overdose):
    """On a sample of the tissue, which also keeps hot spots from growing where no goal is looking."""

    distances_mm: Floats  # from the nearest target

    @classmethod
    def of(cls, protocol: Protocol, patient: Patient) -> "FallOff":
        grid, body = patient.tissues["body"].grid, patient.tissues["body"].voxels
        per_slice, beyond = grid.size // grid.shape[0], int(BEYOND_TARGET_MM / grid.spacing_mm[2])
        first, last = patient.target_voxels[[0, -1]] // per_slice
        ends = (first - beyond) * per_slice, (last + beyond + 1) * per_slice
        body = body[slice(*body.searchsorted(ends))] if protocol.beams.are_coplanar else body
        denser = grid.voxel_cc / 0.0156 * (8 if grid.shape[0] == 1 else 1)  # than on a grid of 2.5 mm
        targets = []
        for name, gy in protocol.target_doses_gy.items():
            box, away_mm = distance_mm(grid, patient.tissues[name].voxels, REACH_MM)
            everywhere = np.full(grid.shape, REACH_MM, np.float32)
            everywhere[box] = away_mm
            targets.append((everywhere.ravel(), 100 * gy / protocol.dose_gy))
        nearest_mm = np.min([each[body] for each, _ in targets], axis=0)
        shells, inner_mm = [], 0.0
        if len(set(protocol.target_doses_gy.values())) > 1:
            voxels = thinned(patient.target_voxels, share := min(WITHIN_SHARE * denser, 1))
            shells.append((voxels, np.full(len(voxels), WITHIN_WEIGHT / share)))
        for outer_mm, share in SHELLS:
            share = min(share * denser, 1)
            voxels = thinned(body[(nearest_mm > inner_mm) & (nearest_mm <= outer_mm)], share)
            shells.append((voxels, np.full(len(voxels), 1 / share)))
            inner_mm = outer_mm
        voxels, counts = map(np.concatenate, zip(*shells, strict=True))
        curves = [dose * (END_DOSE + (1 - END_DOSE) * np.exp(-mm[voxels] / FALL_MM)) for mm, dose in targets]
        curves += [WITHIN_ALLOWED * dose * (mm[voxels] == 0) for mm, dose in targets]
        weights = protocol.fall_off * WEIGHT * counts / len(patient.target_voxels)
        distances_mm = np.min([each[voxels] for each, _ in targets], axis=0)
        return cls(voxels, np.max(curves, axis=0), weights, distances_mm)

    @property
    def tangent(self) -> Floats:
        """For the papers' models: the gradient by each voxel's dose, at a typical excess."""
        return 2 * TYPICAL_EXCESS * self.weights * (1 - 0.9 * self.distances_mm / REACH_MM)
