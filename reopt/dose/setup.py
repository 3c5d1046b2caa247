"""A patient on the couch: the medium, the beams aimed into it, and their dose matrix."""

from collections.abc import Sequence
from dataclasses import dataclass

from reopt.arrays import Floats, Point
from reopt.dose.beams import Beam, check_clearance, open_field
from reopt.dose.factored import FactoredMatrix
from reopt.dose.machine import Machine
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.medium import Medium
from reopt.errors import InputError


@dataclass(frozen=True)
class Setup:
    machine: Machine
    medium: Medium
    beams: tuple[Beam, ...]
    matrix: FactoredMatrix | ExplicitMatrix

    @classmethod
    def build(
        cls, machine: Machine, medium: Medium, beams: Sequence[Beam], target_mm: Floats, motion_mm: float
    ) -> "Setup":
        check_clearance(beams, machine)
        matrix = FactoredMatrix.build(beams, machine.beam, medium, target_mm, motion_mm)
        return cls(machine, medium, tuple(beams), matrix)

    @property
    def isocenter_mm(self) -> Point:
        return self.beams[0].isocenter_mm

    @property
    def is_calibrated(self) -> bool:
        return isinstance(self.matrix, FactoredMatrix)

    def aimed_at(self, target_mm: Floats, beamlet_mm: float) -> FactoredMatrix | ExplicitMatrix:
        """The matrix with those beamlets open that see a target, which need not be the planned one."""
        if isinstance(self.matrix, ExplicitMatrix):
            return self.matrix
        for beam in self.beams:
            self.medium.check_path(beam, target_mm, self.machine)
        fields = [open_field(beam, target_mm, self.machine, beamlet_mm) for beam in self.beams]
        if not self.matrix.resolves(fields):
            raise InputError(
                "Part of the target lies further from the planned target than the dose matrix reaches. "
                "Look for a stray contour, or plan the case again."
            )
        return self.matrix.opened(fields)
