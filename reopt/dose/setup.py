"""A patient on the couch: the medium, the beams aimed into it, and their dose matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from reopt.arrays import Floats, Integers, Mask, Point
from reopt.dose import collapsed_cone
from reopt.dose.beams import Beam, Field, as_vector, open_field
from reopt.dose.correction import UNCORRECTED, Correction, FinalDose
from reopt.dose.factored import FactoredMatrix
from reopt.dose.lattice import Lattice
from reopt.dose.matrix import ExplicitMatrix
from reopt.dose.medium import Medium
from reopt.errors import InputError
from reopt.machine.machine import UNCALIBRATED, Machine


@dataclass(frozen=True)
class Setup:
    """For fixed beams. A *view* is a gantry angle at which a plan's dose is computed: each beam has one."""

    machine: Machine
    medium: Medium
    beams: tuple[Beam, ...]  # the LP's
    matrix: FactoredMatrix | ExplicitMatrix
    lattice: Lattice | None = None  # None where every voxel has a row of its own
    held: Correction | None = None  # serves every plan, in place of the collapsed cone's for each
    gas_in_targets: Integers = field(default_factory=lambda: np.empty(0, int))  # see `treating`

    @property
    def views(self) -> Sequence[Sequence[Beam]]:
        """For each beam of a plan."""
        return [(beam,) for beam in self.beams]

    @property
    def view_matrix(self) -> FactoredMatrix | ExplicitMatrix:
        return self.matrix

    @property
    def parts(self) -> list[range]:
        """For each beam of a plan, the places in `beams` that stand for it."""
        return [range(n, n + 1) for n in range(len(self.beams))]

    @property
    def nbytes(self) -> int:
        return self.matrix.nbytes + 3 * self.medium.density.nbytes

    @property
    def isocenter_mm(self) -> Point:
        return self.beams[0].isocenter_mm

    @property
    def couch_rotation_deg(self) -> Point:
        return self.beams[0].couch_rotation_deg

    @property
    def is_calibrated(self) -> bool:
        return self.machine.name != UNCALIBRATED

    def dose(self, fields: Sequence[Field], maps: Sequence[Floats]) -> FinalDose:
        """On every voxel, of a fluence map for each view. An uncalibrated model gets no correction."""
        matrix, correction = self.view_matrix, self.held or UNCORRECTED
        gy = matrix.opened(fields).dose(as_vector(fields, maps))
        gy = self.lattice.interpolate(gy) if self.lattice else gy
        if not self.held and self.is_calibrated and isinstance(matrix, FactoredMatrix):
            views = [view for views in self.views for view in views]
            correction = collapsed_cone.correction(matrix, self.lattice, self.medium, views, fields, maps, gy)
        correction = correction.without(self.gas_in_targets)
        return FinalDose(correction.add_to(gy), correction)

    def treating(self, target_voxels: Integers) -> "Setup":
        """Gas within a target gets no correction, and so about the dose that tissue would get there.

        To make up the dose in gas takes up to a fifth more fluence, which tissue gets once the gas has moved.
        """
        return replace(self, gas_in_targets=self.medium.gas_among(target_voxels))

    def holding(self, correction: Correction | None) -> "Setup":
        return replace(self, held=correction)

    def aimed_at(self, target_mm: Floats, beamlet_mm: float) -> FactoredMatrix | ExplicitMatrix:
        """The matrix with those beamlets open that see a target, which need not be the planned one."""
        if isinstance(self.matrix, ExplicitMatrix):
            return self.matrix
        ends = [views[end] for views in self.views for end in (0, -1)]
        self.medium.check_paths(list(dict.fromkeys([*self.beams, *ends])), target_mm, self.machine)
        fields = [open_field(beam, target_mm, self.machine, beamlet_mm) for beam in self.beams]
        if not self.matrix.resolves(fields):
            raise InputError(
                "Part of the target lies further from the planned target than the dose matrix reaches. "
                "Look for a stray contour, or plan the case again."
            )
        return self.matrix.opened(fields)

    def within(self, first: int, end: int, wanted: Mask) -> "Setup":
        """Some of the slices, in which the LP needs the dose of the `wanted` voxels alone."""
        assert isinstance(self.matrix, FactoredMatrix)
        size = wanted[0].size
        return replace(
            self,
            medium=self.medium.slab(first, end),
            matrix=self.matrix.within(range(first * size, end * size), wanted),
            lattice=self.lattice and self.lattice.within(first, end),
            held=UNCORRECTED,
        )
