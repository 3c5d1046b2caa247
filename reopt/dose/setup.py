"""A patient on the couch: the medium, the beams aimed into it, and their dose matrix."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

from reopt.arrays import Floats, Point
from reopt.dose.arcs import ArcMatrix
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
    arcs: ArcMatrix | None = None  # then `beams` are their sectors, which only the LP sees

    @property
    def nbytes(self) -> int:
        return (
            self.matrix.nbytes
            + (self.arcs.matrix.nbytes if self.arcs else 0)
            + 3 * self.medium.density.nbytes
        )

    @property
    def parts(self) -> list[range]:
        """For each beam of a plan, the places in `beams` that stand for it."""
        counts = [len(arc.sectors) for arc in self.arcs.arcs] if self.arcs else [1] * len(self.beams)
        return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]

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
        ends = [view for arc in self.arcs.arcs for view in (arc.views[0], arc.views[-1])] if self.arcs else []
        self.medium.check_paths([*self.beams, *ends], target_mm, self.machine)
        fields = [open_field(beam, target_mm, self.machine, beamlet_mm) for beam in self.beams]
        if not self.matrix.resolves(fields):
            raise InputError(
                "Part of the target lies further from the planned target than the dose matrix reaches. "
                "Look for a stray contour, or plan the case again."
            )
        return self.matrix.opened(fields)
