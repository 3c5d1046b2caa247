"""What a plan is judged by once its goals hold, from the LP to the last leaf.

    sum over organs of price x mean dose  +  price x sum over tissue of (dose above a falling curve)^2  +
    price x MU

Dose is in % of the prescription. The LP takes the second term's slope at a typical excess, and the fluence's
total variation for MU, which it bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.anatomy.distance import distance_mm
from reopt.arrays import Floats, Integers, lottery, thinned
from reopt.dose.beams import Beam, Field, as_vector, shadow
from reopt.dose.matrix import DoseMatrix
from reopt.kernels import together
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

MU_PRICE = 7.0  # of as many MU as open fields need
SPILL_PRICE = 6.5e-3  # of a squared % over as much tissue as the targets have
FLOOR, FALL_MM = 0.22, 11.0  # the curve falls from a target's dose towards this share of it
METAL_PRICE = 0.15  # for each mm2; a field of 60 mm costs as much as all else in a plan several times
ORGAN_VOXELS = 5000  # at most so many stand for an organ
TYPICAL_EXCESS = 2.5
REACH_MM = 40.0
SHELLS = ((4.0, 1 / 3), (20.0, 1 / 12), (np.inf, 1 / 100))  # the share of the voxels that stands for each
BEYOND_TARGET_MM = 17.0  # above and below


@dataclass(frozen=True)
class Spill:
    """A sample of the tissue outside the targets."""

    voxels: Integers
    allowed: Floats
    prices: Floats
    near: Floats  # 1 at the target, and 0 far from it


@dataclass(frozen=True)
class Costs:
    organs: tuple[Integers, Floats]  # voxels, and the price of each one's dose
    spill: Spill
    mu_price: float

    @classmethod
    def of(cls, protocol: Protocol, patient: Patient) -> "Costs":
        def organs() -> tuple[Integers, Floats]:
            voxels, prices = [np.empty(0, int)], [np.empty(0)]
            for name, price in protocol.sparing.items():
                if price:
                    own, shares = patient.tissues[name].shares
                    kept = lottery(len(own)) < ORGAN_VOXELS / len(own)
                    voxels.append(own[kept])
                    prices.append(price * shares[kept] / shares[kept].sum())
            return np.concatenate(voxels), np.concatenate(prices)

        spill, priced = together(lambda: _spill(protocol, patient), organs)
        return cls(priced, spill, MU_PRICE * protocol.objective.monitor_units)

    def organ_row(self, matrix: DoseMatrix) -> Floats | float:
        return matrix.mean_row(*self.organs) if len(self.organs[0]) else 0.0

    def spill_row(self, matrix: DoseMatrix) -> Floats | float:
        spill = self.spill
        return (
            matrix.mean_row(spill.voxels, 2 * TYPICAL_EXCESS * spill.prices * spill.near)
            if spill.prices.any()
            else 0.0
        )


def metal_row(beams: Sequence[Beam], fields: Sequence[Field], metal_mm: Floats, centre_mm: Floats) -> Floats:
    """For each open beamlet that enters through metal, the price of a fluence of 1 in it."""
    area_mm2 = [np.outer(np.diff(field.y_edges_mm), np.diff(field.x_edges_mm)) for field in fields]
    shadows = [
        shadow(beam, field, metal_mm, centre_mm) * each
        for beam, field, each in zip(beams, fields, area_mm2, strict=True)
    ]
    return METAL_PRICE * as_vector(fields, shadows)


def _spill(protocol: Protocol, patient: Patient) -> Spill:
    """The sample also stands guard, so that no hot spot grows where no goal is looking."""
    grid, body = patient.tissues["body"].grid, patient.tissues["body"].voxels
    per_slice, beyond = grid.size // grid.shape[0], int(BEYOND_TARGET_MM / grid.spacing_mm[2])
    first, last = patient.target_voxels[[0, -1]] // per_slice
    body = body[slice(*body.searchsorted([(first - beyond) * per_slice, (last + beyond + 1) * per_slice]))]
    denser = grid.voxel_cc / 0.0156 * (8 if grid.shape[0] == 1 else 1)
    found = []
    for name, gy in protocol.target_doses_gy.items():
        box, away_mm = distance_mm(grid, patient.tissues[name].voxels, REACH_MM)
        everywhere = np.full(grid.shape, REACH_MM, np.float32)
        everywhere[box] = away_mm
        found.append((everywhere.ravel(), 100 * gy / protocol.dose_gy))
    nearest_mm = np.min([each[body] for each, _ in found], axis=0)
    parts, inner_mm = [], 0.0
    for outer_mm, share in SHELLS:
        voxels = thinned(
            body[(nearest_mm > inner_mm) & (nearest_mm <= outer_mm)], share := min(share * denser, 1)
        )
        parts.append((voxels, np.full(len(voxels), 1 / share)))
        inner_mm = outer_mm
    voxels, counts = map(np.concatenate, zip(*parts, strict=True))
    curves = [dose * (FLOOR + (1 - FLOOR) * np.exp(-each[voxels] / FALL_MM)) for each, dose in found]
    near = 1 - 0.9 * np.min([each[voxels] for each, _ in found], axis=0) / REACH_MM
    prices = protocol.fall_off * SPILL_PRICE * counts / len(patient.target_voxels)
    return Spill(voxels, np.max(curves, axis=0), prices, near)
