"""The dose of arcs, as that of a fixed view every two degrees.

A view of a whole pelvis takes 18 MB, and an arc has 180. But its dose is smooth away from the target and the
skin, so only a lattice of voxels is traced there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import ndimage

from reopt.anatomy.distance import distance_mm
from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import Beam, check_clearance, room_mm
from reopt.dose.factored import FactoredMatrix
from reopt.dose.lattice import Lattice
from reopt.dose.medium import Medium
from reopt.dose.setup import Setup

CONTROL_DEG, VIEWS_EACH, SECTOR_DEG = 4.0, 2, 24.0  # at most; and the views between two control points
# Up to this far above or below the target, the lattice is this fine.
LATTICE_MM = (15.0, 5.0), (45.0, 10.0), (np.inf, 20.0)
RAYS_EVERY = 4


@dataclass(frozen=True)
class Arc:
    beam: Beam  # at its start
    span_deg: float  # negative if counterclockwise
    views_each: int = VIEWS_EACH
    avoid_deg: tuple[tuple[float, float], ...] = ()  # sectors without MU, each from its first angle upwards

    @property
    def intervals(self) -> int:
        """Their ends are rounded to a tenth of a degree, which must not take any past the limit."""
        on_tenths = abs(10 * self.beam.gantry_deg - round(10 * self.beam.gantry_deg)) < 1e-6
        return int(np.ceil(abs(self.span_deg) / (CONTROL_DEG - 0.1 * (not on_tenths)) - 1e-9))

    @property
    def control_deg(self) -> Floats:
        """They run on past 360, or below 0."""
        return self.beam.gantry_deg + np.linspace(0, self.span_deg, self.intervals + 1)

    @cached_property
    def lit(self) -> Mask:
        """The intervals that reach into no avoided sector."""
        angles, lit = self.control_deg.round(1), np.ones(self.intervals, bool)
        lowest, degrees = np.minimum(angles[:-1], angles[1:]), np.abs(np.diff(angles))
        for low, high in self.avoid_deg:
            past = (lowest - low).round(6) % 360
            lit &= (past >= (high - low) % 360 - 1e-6) & (past + degrees <= 360 + 1e-6)
        return lit

    @cached_property
    def views(self) -> tuple[Beam, ...]:
        return self._middles(0, self.intervals, self.views_each * self.intervals)

    @cached_property
    def sectors(self) -> tuple[Beam, ...]:
        """The fixed beams that stand for it in the LP."""
        return tuple(beam for stretch in self._stretches for beam in self._middles(*stretch))

    @property
    def sectors_passed(self) -> Floats:
        """At each control point."""
        points = np.arange(self.intervals + 1)
        return np.sum(
            [np.interp(points, (first, end), (0, count)) for first, end, count in self._stretches], 0
        )

    @property
    def _stretches(self) -> list[tuple[int, int, int]]:
        """Each run of lit intervals: its first and last control point, and its number of sectors."""
        ends = np.flatnonzero(np.diff(self.lit, prepend=False, append=False)).reshape(-1, 2).tolist()
        each_deg = abs(self.span_deg) / self.intervals
        return [
            (
                first,
                end,
                max(round((end - first) * each_deg / SECTOR_DEG), min((end - first) // 2, 5) // len(ends), 1),
            )
            for first, end in ends
        ]

    def _middles(self, first: int, end: int, count: int) -> tuple[Beam, ...]:
        """Of so many equal parts between two control points."""
        points = first + (end - first) * (np.arange(count) + 0.5) / count
        angles = self.beam.gantry_deg + self.span_deg * points / self.intervals
        return tuple(replace(self.beam, gantry_deg=round(angle, 6) % 360) for angle in angles.tolist())


@dataclass(frozen=True, kw_only=True)
class ArcSetup(Setup):
    """Its `beams` are the arcs' sectors, which only the LP sees. Its lattice is that of the views."""

    arcs: tuple[Arc, ...]
    arc_matrix: FactoredMatrix  # of the views of all arcs

    @classmethod
    def of(cls, sectors: Setup, arcs: Sequence[Arc], target_voxels: Integers, motion_mm: float) -> "ArcSetup":
        medium, target_mm = sectors.medium, sectors.medium.grid.centres_mm(target_voxels)
        views = [view for arc in arcs for view in arc.views]
        check_clearance(views, sectors.machine)
        lattice = _lattice(arcs, medium, target_voxels, motion_mm + 5)
        few_mm = target_mm[:: 1 + len(target_mm) // 1500]
        room = max(room_mm(motion_mm), *(_swing_mm(arc, few_mm) + room_mm(motion_mm / 2) for arc in arcs))
        matrix = FactoredMatrix.build(views, sectors.machine.beam, medium, few_mm, room, lattice, RAYS_EVERY)
        return cls(
            sectors.machine,
            medium,
            sectors.beams,
            sectors.matrix,
            lattice,
            arcs=tuple(arcs),
            arc_matrix=matrix,
        )

    @property
    def views(self) -> Sequence[Sequence[Beam]]:
        return [arc.views for arc in self.arcs]

    @property
    def view_matrix(self) -> FactoredMatrix:
        return self.arc_matrix

    @property
    def parts(self) -> list[range]:
        counts = (len(arc.sectors) for arc in self.arcs)
        return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.arc_matrix.nbytes

    def within(self, first: int, end: int, wanted: Mask) -> "ArcSetup":
        slab, size = super().within(first, end, wanted), wanted[0].size
        assert isinstance(slab, ArcSetup)
        return replace(slab, arc_matrix=self.arc_matrix.within(range(first * size, end * size)))


def _swing_mm(arc: Arc, target_mm: Floats) -> float:
    """How far a side of the target's shadow moves as the gantry turns. The jaws frame all of that."""
    shadows = np.array([sector.project(target_mm)[:2] for sector in arc.sectors])
    return float(np.ptp([shadows.min(axis=2), shadows.max(axis=2)], axis=1).max())


def _lattice(arcs: Sequence[Arc], medium: Medium, target_voxels: Integers, near_mm: float) -> Lattice:
    """Every voxel is traced near the target, and under the skin beside it, where the dose builds up."""
    grid, body = medium.grid, medium.body
    z, target_z = grid.axes_mm[2], grid.centres_mm(target_voxels)[:, 2]
    coplanar = all(arc.beam.couch_deg == 0 for arc in arcs)
    tilt_mm = np.ptp(grid.box_mm, axis=0)[:2].max() / 2 * np.abs(arcs[0].beam.room_axes[2, [0, 2]]).max()
    beyond_mm = np.abs(z - z.clip(target_z.min() - tilt_mm, target_z.max() + tilt_mm)) * coplanar
    spacing_mm = np.select([beyond_mm < reach for reach, _ in LATTICE_MM], [mm for _, mm in LATTICE_MM])
    exact, lit = np.zeros(grid.shape, bool), beyond_mm < LATTICE_MM[0][0]
    exact[lit] = body[lit] & ~ndimage.minimum_filter(body[lit], (1, 5, 5))
    box, away_mm = distance_mm(grid, target_voxels, near_mm)
    exact[box] |= body[box] & (away_mm < near_mm)
    return Lattice.of(body, np.maximum(np.rint(spacing_mm / grid.spacing_mm[0]), 1).astype(int), exact)
