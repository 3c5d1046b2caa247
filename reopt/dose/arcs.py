"""The dose of arcs, as that of a fixed view every two degrees.

A view of a whole pelvis takes 18 MB, and an arc has 180. But its dose is smooth away from the target and the
skin, so only a lattice of voxels is traced there, and the rest is interpolated within each slice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from reopt.anatomy.distance import distance_mm
from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import Beam, Field, as_vector
from reopt.dose.factored import FactoredMatrix
from reopt.dose.machine import PencilBeam
from reopt.dose.medium import Medium
from reopt.kernels import kernel

CONTROL_DEG, VIEWS_EACH, SECTOR_DEG = 4.0, 2, 24.0  # at most; and the views between two control points
# Up to this far above or below the target, the lattice is this fine.
LATTICE_MM = (15.0, 5.0), (45.0, 10.0), (np.inf, 20.0)
RAYS_EVERY = 4


@dataclass(frozen=True)
class Arc:
    beam: Beam  # at its start
    span_deg: float  # negative if counterclockwise
    views_each: int = VIEWS_EACH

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
    def views(self) -> tuple[Beam, ...]:
        return self._middles(self.views_each * self.intervals)

    @cached_property
    def sectors(self) -> tuple[Beam, ...]:
        """The fixed beams that stand for it in the LP."""
        return self._middles(max(round(abs(self.span_deg) / SECTOR_DEG), min(self.intervals // 2, 5)))

    def _middles(self, count: int) -> tuple[Beam, ...]:
        angles = self.beam.gantry_deg + self.span_deg * (np.arange(count) + 0.5) / count
        return tuple(replace(self.beam, gantry_deg=round(angle, 6) % 360) for angle in angles.tolist())


@dataclass(frozen=True)
class ArcMatrix:
    arcs: tuple[Arc, ...]
    matrix: FactoredMatrix  # the views of all arcs. A voxel that was not traced has the row of one nearby
    untraced: Mask
    strides: Integers  # of the lattice, by slice
    body: Mask

    @classmethod
    def build(
        cls, arcs: Sequence[Arc], model: PencilBeam, medium: Medium, target_voxels: Integers, motion_mm: float
    ) -> "ArcMatrix":
        grid, target_mm = medium.grid, medium.grid.centres_mm(target_voxels)
        z, body = grid.axes_mm[2], medium.body
        beyond_mm = np.abs(z - z.clip(target_mm[:, 2].min(), target_mm[:, 2].max())) * all(
            arc.beam.couch_deg == 0 for arc in arcs
        )
        spacing_mm = np.select([beyond_mm < reach for reach, _ in LATTICE_MM], [mm for _, mm in LATTICE_MM])
        strides = np.maximum(np.rint(spacing_mm / grid.spacing_mm[0]), 1).astype(int)
        traced, lit = np.zeros(grid.shape, bool), beyond_mm < LATTICE_MM[0][0]
        traced[lit] = body[lit] & ~ndimage.minimum_filter(body[lit], (1, 5, 5))  # where the dose builds up
        box, away_mm = distance_mm(grid, target_voxels, motion_mm + 5)
        traced[box] |= body[box] & (away_mm < motion_mm + 5)
        nearest = _lattice(body, strides, traced)

        voxels = np.flatnonzero(traced).astype(np.int32)
        views = [view for arc in arcs for view in arc.views]
        matrix = FactoredMatrix.build(
            views, model, medium, target_mm[:: 1 + len(target_mm) // 1500], motion_mm, voxels, RAYS_EVERY
        )
        assert matrix.slots is not None
        return cls(
            tuple(arcs), replace(matrix, slots=matrix.slots[nearest.ravel()]), body & ~traced, strides, body
        )

    def within(self, first: int, end: int) -> "ArcMatrix":
        """Some of the slices."""
        size, part = self.body[0].size, slice(first, end)
        matrix = self.matrix.within(range(first * size, end * size))
        return ArcMatrix(self.arcs, matrix, self.untraced[part], self.strides[part], self.body[part])

    def dose(self, fields: Sequence[Field], maps: Sequence[Floats]) -> Floats:
        """On every voxel, of a fluence map for each view."""
        dose = self.matrix.opened(fields).dose(as_vector(fields, maps))
        _interpolate(dose.reshape(self.body.shape), self.untraced, self.strides, self.body)
        return dose


@kernel
def _lattice(body: Mask, strides: Integers, traced: Mask) -> Integers:
    """Add to `traced` the lattice's corners around all other body voxels. Gives each its nearest.

    A kernel, as is its twin, because the stride changes from slice to slice.
    """
    (_, ny, nx), nearest = body.shape, np.arange(body.size).astype(np.int32).reshape(body.shape)
    for k, j, i in zip(*np.nonzero(body & ~traced)):  # noqa: B905
        stride = strides[k]
        j0, i0 = j - j % stride, i - i % stride
        j1, i1 = min(j0 + stride, ny - 1), min(i0 + stride, nx - 1)
        traced[k, j0, i0] = traced[k, j0, i1] = traced[k, j1, i0] = traced[k, j1, i1] = True
        nearest[k, j, i] = (k * ny + (j1 if j1 - j < j - j0 else j0)) * nx + (i1 if i1 - i < i - i0 else i0)
    return nearest


@kernel
def _interpolate(dose: Floats, untraced: Mask, strides: Integers, body: Mask) -> None:
    _, ny, nx = body.shape
    for k, stride in enumerate(strides):
        plane = dose[k]
        for j0 in range(0, ny, stride):
            j1 = min(j0 + stride, ny - 1)
            for i0 in range(0, nx, stride):
                i1 = min(i0 + stride, nx - 1)
                for j in range(j0, min(j0 + stride, ny)):
                    down = (j - j0) / max(j1 - j0, 1)
                    left = plane[j0, i0] + down * (plane[j1, i0] - plane[j0, i0])
                    step = (plane[j0, i1] + down * (plane[j1, i1] - plane[j0, i1]) - left) / max(i1 - i0, 1)
                    for i in range(i0, min(i0 + stride, nx)):
                        if untraced[k, j, i]:
                            plane[j, i] = left + (i - i0) * step
        plane *= body[k]
