"""A variable dose grid: where the dose is smooth, only a lattice of each slice's voxels is traced.

A plan's dose is interpolated between them. An optimizer, which has no use for it there, takes the nearest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.anatomy.grid import corners
from reopt.arrays import Floats, Integers, Mask
from reopt.dose.beams import Beam
from reopt.dose.medium import Medium
from reopt.kernels import kernel

OUT_OF_FIELD_MM = 7.5  # the lattice of slices that hold only scatter


@dataclass(frozen=True)
class Lattice:
    body: Mask
    strides: Integers  # in voxels, by slice
    traced: Mask

    @classmethod
    def of(cls, body: Mask, strides: Integers, exact: Mask) -> "Lattice":
        """The `exact` voxels are traced too."""
        return cls(body, strides, _with_corners(body, strides, exact))

    @classmethod
    def out_of_field(
        cls, beams: Sequence[Beam], medium: Medium, target_mm: Floats, room_mm: float
    ) -> "Lattice":
        """Coarse in the slices that no field reaches, though it opens `room_mm` around the target."""
        grid, heights_mm = medium.grid, []
        for beam in beams:
            shadow = np.array(beam.project(target_mm)[:2])
            low, high = shadow.min(axis=1) - room_mm, shadow.max(axis=1) + room_mm
            distances = beam.project(corners(*grid.box_mm))[2]
            u, v, away = corners(np.r_[low, distances.min()], np.r_[high, distances.max()]).T
            rays = np.column_stack([u / beam.sad_mm, v / beam.sad_mm, -np.ones(8)]) @ beam.axes
            heights_mm += list(beam.source_mm[2] + away * rays[:, 2])
        z, stride = grid.axes_mm[2], max(int(OUT_OF_FIELD_MM / grid.spacing_mm[0] + 1e-6), 1)
        strides = np.where((z < min(heights_mm)) | (z > max(heights_mm)), stride, 1)
        return cls.of(medium.body, strides, np.zeros(grid.shape, bool))

    def rows(self) -> tuple[Integers, Integers]:
        """The traced voxels, and for each of the grid's the place of the nearest among them; -1 for air."""
        return _rows(self.body, self.strides, self.traced)

    def within(self, first: int, end: int) -> "Lattice":
        """Some of the slices."""
        return Lattice(self.body[first:end], self.strides[first:end], self.traced[first:end])

    def interpolate(self, dose: Floats) -> Floats:
        """In place."""
        _interpolate(dose.reshape(self.body.shape), self.body, self.strides, self.traced)
        return dose


@kernel
def _with_corners(body: Mask, strides: Integers, exact: Mask) -> Mask:
    """With the lattice's corners around all other body voxels. Kernels, as the stride changes by slice."""
    (_, ny, nx), traced = body.shape, exact.copy()
    for k, stride in enumerate(strides):
        for j in range(ny):
            j0, j1 = j - j % stride, min(j - j % stride + stride, ny - 1)
            for i0 in range(0, nx, stride):
                wanted, i1 = False, min(i0 + stride, nx - 1)
                for i in range(i0, min(i0 + stride, nx)):
                    wanted |= body[k, j, i] and not exact[k, j, i]
                if wanted and stride == 1:
                    traced[k, j, i0] = True
                elif wanted:
                    traced[k, j0, i0] = traced[k, j0, i1] = traced[k, j1, i0] = traced[k, j1, i1] = True
    return traced


@kernel
def _rows(body: Mask, strides: Integers, traced: Mask) -> tuple[Integers, Integers]:
    (_, ny, nx), count = body.shape, 0
    voxels, rows = np.empty(np.count_nonzero(traced), np.int32), np.full(body.shape, -1, np.int32)
    for k, stride in enumerate(strides):
        for j in range(ny):
            for i in range(nx):
                if traced[k, j, i]:
                    voxels[count], rows[k, j, i] = (k * ny + j) * nx + i, count
                    count += 1
        for j in range(ny if stride > 1 else 0):
            near = min((j + (stride - 1) // 2) // stride * stride, ny - 1)
            for i0 in range(0, nx, stride):
                for i in range(i0, min(i0 + stride, nx)):
                    if body[k, j, i] and not traced[k, j, i]:
                        rows[k, j, i] = rows[
                            k, near, min(i0 + stride, nx - 1) if 2 * (i - i0) > stride else i0
                        ]
    return voxels, rows.reshape(-1)


@kernel
def _interpolate(dose: Floats, body: Mask, strides: Integers, traced: Mask) -> None:
    _, ny, nx = body.shape
    for k, stride in enumerate(strides):
        if stride == 1:
            continue
        plane = dose[k]
        for j in range(ny):
            j0, j1 = j - j % stride, min(j - j % stride + stride, ny - 1)
            down = np.float32((j - j0) / max(j1 - j0, 1))
            for i0 in range(0, nx, stride):
                i1 = min(i0 + stride, nx - 1)
                left = plane[j0, i0] + down * (plane[j1, i0] - plane[j0, i0])
                right = plane[j0, i1] + down * (plane[j1, i1] - plane[j0, i1])
                step = (right - left) / np.float32(max(i1 - i0, 1))
                for i in range(i0, min(i0 + stride, nx)):
                    if not traced[k, j, i]:
                        plane[j, i] = left + np.float32(i - i0) * step
        plane *= body[k]
