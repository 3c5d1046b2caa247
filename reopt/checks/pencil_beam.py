"""How far the pencil beam is from the final dose, in one patient."""

from collections.abc import Iterator

import numpy as np

from reopt.dose.correction import Correction
from reopt.dose.medium import THIN, Medium
from reopt.dose.setup import Setup
from reopt.findings import Finding, note, review
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

CLOSE_PERCENT, DOUBTFUL_PERCENT = 1.0, 2.0  # of the prescription
MOST_VOXELS = 20_000  # of one structure: an even sample of a larger one
NEAR_MM, NEW_GAS_CC, NOTED_GAS_CC = 20.0, 3.0, 0.5


def is_close(correction: Correction, medium: Medium, patient: Patient, protocol: Protocol) -> bool:
    return max(differences(correction, medium, patient, protocol).values()) <= CLOSE_PERCENT


def has_new_gas(planned: tuple[Medium, Patient], today: tuple[Medium, Patient]) -> bool:
    return _thin_cc(*today) > _thin_cc(*planned) + NEW_GAS_CC


def doubts(correction: Correction, medium: Medium, patient: Patient, protocol: Protocol) -> Iterator[Finding]:
    """About a case that states the pencil beam's dose."""
    role, percent = max(differences(correction, medium, patient, protocol).items(), key=lambda each: each[1])
    if percent > DOUBTFUL_PERCENT:
        text = (
            "This case was planned on the pencil beam, and its doses are still that. The collapsed cone "
            f"differs from it by {percent:.1f}% of the prescription in '{role}', as it does in lung and "
            "beside gas. Plan the case again."
        )
        yield review("density", text, role)


def gas_in_targets(setup: Setup) -> Iterator[Finding]:
    if setup.is_calibrated and (cc := len(setup.gas_in_targets) * setup.medium.grid.voxel_cc) >= NOTED_GAS_CC:
        text = (
            f"{cc:.1f} cc of the targets is gas. The dose stated there is the pencil beam's, which is about "
            "what tissue would get in its place. The gas itself gets less."
        )
        yield note("density", text)


def differences(
    correction: Correction, medium: Medium, patient: Patient, protocol: Protocol
) -> dict[str, float]:
    """The correction's mean size in the tissue of each target and each structure with a goal, in %."""
    found = {}
    for role in dict.fromkeys([*protocol.target_doses_gy, *(goal.structure for goal in protocol.goals)]):
        voxels = patient.tissues[role].voxels
        voxels = voxels[:: 1 + len(voxels) // MOST_VOXELS]
        gy = np.abs(correction.at(voxels)).sum() - np.abs(correction.at(medium.gas_among(voxels))).sum()
        found[role] = 100 * float(gy) / max(len(voxels), 1) / protocol.dose_gy
    return found


def _thin_cc(medium: Medium, patient: Patient) -> float:
    """Of gas and lung, in a box around the targets."""
    places, reach = (
        np.unravel_index(patient.target_voxels, medium.grid.shape),
        NEAR_MM / medium.grid.spacing_mm[0],
    )
    box = tuple(slice(max(along.min() - round(reach), 0), along.max() + round(reach) + 1) for along in places)
    return int(np.count_nonzero(medium.body[box] & (medium.density[box] < THIN))) * medium.grid.voxel_cc
