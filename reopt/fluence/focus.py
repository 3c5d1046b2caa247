"""The slices that optimization has to look at. A long scan has many that no beam comes near."""

from dataclasses import dataclass, replace

import numpy as np

from reopt.dose.factored import FactoredMatrix
from reopt.dose.setup import Setup
from reopt.protocol.patient import Patient
from reopt.protocol.schema import Protocol

BEYOND_TARGET_MM = 20.0  # and a tenth of its height: fields end there, and no hot spot lies outside of them


@dataclass(frozen=True)
class Focus:
    """Some slices of a setup and its patient. Whatever is optimized on them is scored on the whole."""

    setup: Setup
    patient: Patient
    whole: tuple[Setup, Patient]
    voxels: slice  # of the whole grid

    @classmethod
    def everything(cls, setup: Setup, patient: Patient) -> "Focus":
        return cls(setup, patient, (setup, patient), slice(None))


def focused(setup: Setup, patient: Patient, protocol: Protocol) -> Focus:
    """Only the hot spots of a structure as large as the body can be judged without the rest of it."""
    everything = Focus.everything(setup, patient)
    if not isinstance(setup.matrix, FactoredMatrix) or protocol.objective.model == "integral-dose":
        return everything
    grid, (low, high) = setup.medium.grid, setup.medium.grid.box_mm
    per_slice, z = grid.size // grid.shape[0], grid.axes_mm[2]
    target_z = patient.target_mm[:, 2]
    tilt = max(abs(beam.axes[2, 2]) for beam in setup.beams)
    reach_mm = BEYOND_TARGET_MM + 0.1 * np.ptp(target_z) + np.max(high - low) * tilt / max(1 - tilt, 1e-3)
    lit = np.flatnonzero((z > target_z.min() - reach_mm) & (z < target_z.max() + reach_mm))

    whole = {
        *protocol.sparing,
        *(name for name, t in patient.tissues.items() if t.samples_mm is not None),
    }
    for goal in protocol.goals:
        criterion = goal.criterion
        if (
            criterion.sign < 0
            or criterion.is_mean
            or criterion.metric == "CV"
            or (criterion.volume and criterion.volume.unit == "%")
        ):
            whole.add(goal.structure)
    whole -= (empty := {name for name, tissue in patient.tissues.items() if not tissue.cc})
    ends = [*lit[[0, -1]], *(k for name in whole for k in patient.tissues[name].voxels[[0, -1]] // per_slice)]
    first, end = int(max(min(ends) - 2, 0)), int(min(max(ends) + 3, grid.shape[0]))
    if len(lit) > 0.9 * grid.shape[0]:
        return everything
    medium, voxels = setup.medium.slab(first, end), range(first * per_slice, end * per_slice)
    in_fields = range(lit[0] * per_slice, (lit[-1] + 1) * per_slice)
    tissues = {
        name: tissue.within(medium.grid, voxels.start, voxels if name in whole else in_fields)
        for name, tissue in patient.tissues.items()
    }
    if not all(len(tissue.voxels) for name, tissue in tissues.items() if name not in empty):
        return everything
    wanted = np.zeros(medium.grid.shape, bool)
    wanted[lit[0] - first : lit[-1] + 1 - first] = True
    for name in whole:
        places = np.unravel_index(tissues[name].voxels, wanted.shape)
        wanted[*(slice(max(along.min() - 2, 0), along.max() + 3) for along in places)] = True
    return Focus(
        setup.within(first, end, wanted & medium.body),
        replace(patient, tissues=tissues, target_voxels=patient.target_voxels - voxels.start),
        (setup, patient),
        slice(voxels.start, voxels.stop),
    )
