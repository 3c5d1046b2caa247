"""Where each point of today's patient was at planning."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import SimpleITK as sitk

from reopt.anatomy.grid import Grid, interpolate, trilinear
from reopt.anatomy.structure import Structure
from reopt.anatomy.warp import warp
from reopt.arrays import Floats, Point
from reopt.formats.volumes import to_itk
from reopt.kernels import kernel

_NOWHERE = Grid((0, 0, 0), (1, 1, 1), (2, 2, 2))


@dataclass(frozen=True)
class Deformation:
    """planning = rigid(today + displacement(today)). Beyond its grid, the rim's displacement holds."""

    rigid: Floats = field(default_factory=lambda: np.eye(4))
    grid: Grid = _NOWHERE
    # Its axes are z, y, x and the component.
    displacement_mm: Floats = field(default_factory=lambda: np.zeros((2, 2, 2, 3), np.float32))

    @cached_property
    def _components(self) -> Floats:
        return np.ascontiguousarray(np.moveaxis(self.displacement_mm, -1, 0), np.float32)

    def displacement(self, points_mm: Floats) -> Floats:
        places = self.grid.position(points_mm)
        return np.column_stack([interpolate(component, places) for component in self._components])

    def to_planning(self, points_mm: Floats) -> Floats:
        moved = points_mm if self.grid is _NOWHERE else points_mm + self.displacement(points_mm)
        return moved @ self.rigid[:3, :3].T + self.rigid[:3, 3]

    def to_today(self, points_mm: Floats) -> Floats:
        wanted = (points_mm - self.rigid[:3, 3]) @ np.linalg.inv(self.rigid[:3, :3]).T
        spacing_mm = np.array(self.grid.spacing_mm, float)
        return (
            _inverted(self._components, self.grid.position(wanted), spacing_mm) * spacing_mm
            + self.grid.origin_mm
        )

    def least_jacobian(self) -> float:
        """Zero or less means that tissue is folded over itself."""
        return float(jacobians(self._components, self.grid.spacing_mm).min())

    def carry(self, structure: Structure, slices_mm: Floats) -> Structure:
        """A planning structure, drawn on today's slices."""
        return warp(structure, self.to_planning, self.to_today, slices_mm)

    def pull(self, values: np.ndarray, source: Grid, target: Grid, outside: float) -> Floats:
        """Planning values, on a grid of today."""
        transform = sitk.CompositeTransform(
            [sitk.AffineTransform(self.rigid[:3, :3].ravel(), self.rigid[:3, 3])]
        )
        if self.displacement_mm.any():
            transform.AddTransform(
                sitk.DisplacementFieldTransform(to_itk(self.displacement_mm.astype(float), self.grid))
            )
        size, axes = target.shape[::-1], np.eye(3).ravel()
        warped = sitk.Resample(
            to_itk(values, source),
            size,
            transform,
            sitk.sitkLinear,
            target.origin_mm,
            target.spacing_mm,
            axes,
            outside,
            sitk.sitkFloat32,
        )
        return sitk.GetArrayFromImage(warped)


@kernel
def _inverted(field_mm: Floats, places: Floats, spacing_mm: Floats) -> Floats:
    """The places, in voxels, that a field takes to these: by damped fixed-point iteration, to 0.02 mm.

    A kernel because each point needs its own number of steps, and a course maps millions.
    """
    found, error_mm = places.copy(), np.empty(3)
    for n in range(len(places)):
        for _ in range(60):
            x, y, z = found[n, 0], found[n, 1], found[n, 2]
            for a in range(3):
                error_mm[a] = (places[n, a] - found[n, a]) * spacing_mm[a] - trilinear(field_mm[a], x, y, z)
                found[n, a] += 0.6 * error_mm[a] / spacing_mm[a]
            if max(abs(error_mm[0]), abs(error_mm[1]), abs(error_mm[2])) <= 0.02:
                break
    return found


def jacobians(field: Floats, spacing: Point = (1, 1, 1)) -> Floats:
    """By how much a field of (x, y, z) by (z, y, x) swells each voxel."""
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(u, *spacing[::-1])[::-1] for u in field)
    a, e, i = a + 1, e + 1, i + 1
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def translation(shift_mm: Floats) -> Floats:
    matrix = np.eye(4)
    matrix[:3, 3] = shift_mm
    return matrix


def faded(displacement_mm: Floats, grid: Grid, rim_mm: float) -> Floats:
    """Brought smoothly to zero at the grid's rim."""
    x, y, z = (
        np.sin(np.pi / 2 * (np.minimum(a - a[0], a[-1] - a) / rim_mm).clip(0, 1)) for a in grid.axes_mm
    )
    return (displacement_mm * (z[:, None, None] * y[:, None] * x)[..., None]).astype(np.float32)
