"""Many candidate beams on one coarse patient, where an LP over any of them is quick."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from reopt.anatomy.image import Image
from reopt.arrays import Floats, Point
from reopt.case import Case
from reopt.dose.beams import Beam, check_clearance, open_field
from reopt.dose.factored import FactoredMatrix
from reopt.dose.matrix import DoseMatrix
from reopt.dose.positioning import medium_of, trace
from reopt.errors import InputError
from reopt.fluence.closest import Solver
from reopt.fluence.focus import focused
from reopt.fluence.formulate import formulate
from reopt.fluence.models.task import Task
from reopt.fluence.problem import Solution
from reopt.protocol.patient import Patient, derive
from reopt.protocol.schema import Protocol

VOXEL_MM, BEAMLET_MM = 5.0, 10.0  # a single slice keeps its own
MAX_CANDIDATES = 400


@dataclass(frozen=True)
class Survey:
    beams: tuple[Beam, ...]
    matrix: FactoredMatrix
    patient: Patient
    protocol: Protocol
    rows_merged: float  # leaf rows of the real machine in one of the survey's
    solver: Solver

    @classmethod
    def of(
        cls,
        case: Case,
        image: Image,
        step_deg: float,
        couch_deg: Sequence[float],
        solver: Solver,
        isocenter_mm: Point | None = None,
    ) -> "Survey":
        """Candidates that would collide, or that need anatomy beyond the scan, are left out."""
        protocol, machine, medium, merged = case.protocol, case.setup.machine, case.setup.medium, 1.0
        if not isinstance(case.setup.matrix, FactoredMatrix):
            raise InputError("This case's dose matrix was imported, so it has no other beams to choose from.")
        if protocol.single_slice and any(couch_deg):
            raise InputError("A single slice needs the couch at 0.")
        if (count := int(np.ceil(360 / step_deg)) * len(couch_deg)) > MAX_CANDIDATES:
            raise InputError(f"That makes {count} candidate beams, and the limit is {MAX_CANDIDATES}.")
        if not protocol.single_slice:
            leaves = machine.mlc.boundaries_mm
            merged = BEAMLET_MM / float(np.diff(leaves).min())
            mlc = machine.mlc.model_copy(update={"leaves": ((2 * int(leaves[-1] / BEAMLET_MM), BEAMLET_MM),)})
            machine = machine.model_copy(update={"mlc": mlc})
            protocol = protocol.changed({"beams": {"beamlet_mm": BEAMLET_MM}}, "The survey")
            medium = medium_of(
                image,
                case.anatomy.structures,
                protocol,
                machine,
                max(VOXEL_MM, protocol.voxel_mm),
            )
        patient, beams = derive(case.anatomy.structures, protocol, medium.grid, medium.body), list[Beam]()
        first = replace(case.setup.beams[0], isocenter_mm=isocenter_mm or case.setup.isocenter_mm)
        for couch, gantry in product(
            dict.fromkeys(couch_deg), np.arange(0.0, 360, step_deg).round(2).tolist()
        ):
            beam = replace(first, gantry_deg=gantry, couch_deg=couch % 360)
            try:
                check_clearance([beam], machine)
                medium.check_paths([beam], patient.target_mm, machine)
            except InputError:
                continue
            if not any(np.allclose(beam.axes[2], other.axes[2], atol=1e-4) for other in beams):
                beams.append(beam)
        if not beams:
            raise InputError(
                "Every candidate beam would collide, or pass beyond the scan. Try other couch angles."
            )
        focus = focused(trace(machine, medium, beams, patient, protocol), patient, protocol)
        setup, near = focus.setup, focus.patient
        fields = [open_field(beam, patient.target_mm, machine, protocol.beams.beamlet_mm) for beam in beams]
        assert isinstance(setup.matrix, FactoredMatrix)
        return cls(tuple(beams), setup.matrix.opened(fields), near, protocol, merged, solver)

    def task(self, matrix: DoseMatrix, count: int) -> Task:
        """On some beams, each of which may be as strong as one of `count`."""
        formulation = formulate(self.protocol, self.patient, matrix)
        w_max = formulation.base.w_max * max(len(matrix.fields) / count, 1)
        formulation = replace(formulation, base=replace(formulation.base, w_max=w_max))
        return Task(formulation, self.patient, self.protocol, None, self.solver)


def strengths(task: Task, solution: Solution) -> Floats:
    """Each beam's part of the targets' mean dose, in % of the prescription."""
    row = task.goals.matrix.mean_row(task.patient.target_voxels)
    return np.add.reduceat(row * solution.fluence, task.goals.variation.firsts)
