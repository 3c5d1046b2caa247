"""What a plan is judged by, from the LP to the last leaf. Dose is in % of the prescription.

    minimize    sum over organs of weight x mean dose + squared overdose + weight x MU + fluence through metal
    subject to  the protocol's goals, and its limit on MU

The overdose is that above the fall-off, and in serial organs. The aperture optimizer takes all this as it
stands. The LP takes hinges that follow the square, and in place of MU the fluence's total variation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reopt.arrays import Floats, Integers, Mask, lottery
from reopt.dose.beams import Beam, as_vector, shadow
from reopt.dose.matrix import DoseMatrix
from reopt.kernels import together
from reopt.objective.constraints import Constraint, constraints_of
from reopt.objective.fall_off import FallOff
from reopt.objective.overdose import Overdose, Planned, serial_organs
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

MU_WEIGHT = 7.0  # of as many MU as open fields need
METAL_WEIGHT = 0.15  # for each mm2; a field of 60 mm costs as much as all else in a plan several times
ORGAN_VOXELS = 5000  # at most so many stand for an organ


@dataclass(frozen=True)
class Objective:
    constraints: tuple[Constraint, ...]
    target_voxels: Integers
    organ_voxels: Integers
    organ_weights: Floats  # of each one's dose
    fall_off: FallOff
    overdose: Overdose  # with the fall-off
    mu_weight: float
    max_mu: float  # in one fraction
    metal_mm: Floats  # what beamlets should not enter through, for the dose behind it is uncertain
    target_centre_mm: Floats
    unscored: tuple[Constraint, ...] = ()  # the last constraints, which are the caller's and no goals

    @classmethod
    def of(
        cls,
        protocol: Protocol,
        patient: Patient,
        metal_mm: Floats | None = None,
        planned: Planned | None = None,
    ) -> "Objective":
        fall_off, organs = together(lambda: FallOff.of(protocol, patient), lambda: _organs(protocol, patient))
        constraints = constraints_of(protocol, patient)
        return cls(
            constraints,
            patient.target_voxels,
            *organs,
            fall_off,
            Overdose.joined(fall_off, *serial_organs(protocol, patient, constraints, planned)),
            MU_WEIGHT * protocol.objective.monitor_units,
            (protocol.delivery.max_mu_per_gy or np.inf) * protocol.dose_gy / protocol.fractions,
            metal_mm if metal_mm is not None and protocol.beams.avoid_metal else np.empty((0, 3)),
            patient.target_mm.mean(axis=0),
        )

    @cached_property
    def sampled(self) -> Mask:
        """The voxels whose dose every optimizer computes, whatever the goals."""
        sampled = np.zeros(self.constraints[0].tissue.grid.size, bool)
        sampled[self.target_voxels] = sampled[self.overdose.voxels] = True
        return sampled

    def organ_row(self, matrix: DoseMatrix) -> Floats | float:
        """The organs' term, for a fluence of 1 in each beamlet. So are the next two."""
        return matrix.mean_row(self.organ_voxels, self.organ_weights) if len(self.organ_voxels) else 0.0

    def fall_off_row(self, matrix: DoseMatrix) -> Floats | float:
        fall_off = self.fall_off
        return matrix.mean_row(fall_off.voxels, fall_off.tangent) if fall_off.weights.any() else 0.0

    def metal_row(self, matrix: DoseMatrix, beams: Sequence[Beam]) -> Floats | float:
        if not len(self.metal_mm):
            return 0.0
        shaded_mm2 = [
            shadow(beam, field, self.metal_mm, self.target_centre_mm)
            * np.outer(np.diff(field.y_edges_mm), np.diff(field.x_edges_mm))
            for beam, field in zip(beams, matrix.fields, strict=True)
        ]
        return METAL_WEIGHT * as_vector(matrix.fields, shaded_mm2)


@dataclass(frozen=True)
class ModelObjective:
    """A paper's own objective, which takes the place of the organs' term and the fall-off."""

    voxels: Integers
    function: Callable[[Floats], tuple[float, Floats]]  # of their dose: its value and its gradient


def _organs(protocol: Protocol, patient: Patient) -> tuple[Integers, Floats]:
    voxels, weights = [np.empty(0, int)], [np.empty(0)]
    for name, weight in protocol.sparing.items():
        if weight and patient.tissues[name].cc:
            own, shares = patient.tissues[name].shares
            kept = lottery(len(own)) < ORGAN_VOXELS / len(own)
            voxels.append(own[kept])
            weights.append(weight * shares[kept] / shares[kept].sum())
    return np.concatenate(voxels), np.concatenate(weights)
