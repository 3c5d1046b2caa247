"""A patient on the couch: the medium, the beams aimed into it, and their dose matrix."""

from dataclasses import dataclass

from reopt.arrays import Floats, Point
from reopt.dose.beams import Beam, open_field
from reopt.dose.factored import FactoredMatrix
from reopt.dose.machine import UNCALIBRATED, Machine
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.medium import Medium
from reopt.errors import InputError


@dataclass(frozen=True)
class Setup:
    machine: Machine
    medium: Medium
    beams: tuple[Beam, ...]
    matrix: FactoredMatrix | ExplicitMatrix

    @property
    def isocenter_mm(self) -> Point:
        return self.beams[0].isocenter_mm

    @property
    def is_calibrated(self) -> bool:
        return self.machine.name != UNCALIBRATED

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
