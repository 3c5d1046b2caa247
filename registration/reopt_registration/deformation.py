"""Where each point of today's patient was at planning."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import Grid, interpolate, trilinear
from reopt.anatomy.structure import Structure
from reopt.anatomy.warp import warp
from reopt.arrays import Floats, Point
from reopt.kernels import kernel, on_all_cores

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
        return mapped(self.rigid, moved)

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
        to_source = np.linalg.solve(to_mm(source), self.rigid)
        in_field = np.linalg.solve(to_mm(self.grid), to_mm(target))
        field = self._components if self.displacement_mm.any() else np.zeros((3, 0, 0, 0), np.float32)
        direct, in_field, per_mm = (each[:3] for each in (to_source @ to_mm(target), in_field, to_source))
        values, out = np.ascontiguousarray(values, np.float32), np.empty(target.shape, np.float32)
        on_all_cores(
            lambda k: _resample(values, field, direct, in_field, per_mm, float(outside), k, out[k]),
            range(len(out)),
        )
        return out


@kernel
def _resample(
    values: Floats,
    field_mm: Floats,
    to_source: Floats,
    to_field: Floats,
    per_mm: Floats,
    outside: float,
    k: int,
    out: Floats,
) -> None:
    """The slice k. The first two maps start from its voxels, and the third from a displacement.

    A kernel because ITK's general transforms take five times as long.
    """
    (nz, ny, nx), (_, mz, my, mx) = values.shape, field_mm.shape
    for j in range(out.shape[0]):
        w, v = to_field[2, 2] * k + to_field[2, 3], to_field[1, 1] * j + to_field[1, 3]
        crosses = -0.5 <= w < mz - 0.5 and -0.5 <= v < my - 0.5
        for i in range(out.shape[1]):
            x = to_source[0, 0] * i + to_source[0, 1] * j + to_source[0, 2] * k + to_source[0, 3]
            y = to_source[1, 0] * i + to_source[1, 1] * j + to_source[1, 2] * k + to_source[1, 3]
            z = to_source[2, 0] * i + to_source[2, 1] * j + to_source[2, 2] * k + to_source[2, 3]
            u = to_field[0, 0] * i + to_field[0, 3]
            if crosses and -0.5 <= u < mx - 0.5:
                for a in range(3):
                    mm = trilinear(field_mm[a], u, v, w)
                    x, y, z = x + per_mm[0, a] * mm, y + per_mm[1, a] * mm, z + per_mm[2, a] * mm
            inside = -0.5 <= x < nx - 0.5 and -0.5 <= y < ny - 0.5 and -0.5 <= z < nz - 0.5
            out[j, i] = trilinear(values, x, y, z) if inside else outside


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


def mapped(matrix: Floats, points: Floats) -> Floats:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def to_mm(grid: Grid) -> Floats:
    """The matrix from (x, y, z) in voxels."""
    return translation(np.array(grid.origin_mm)) @ np.diag([*grid.spacing_mm, 1])


def faded(displacement_mm: Floats, grid: Grid, rim_mm: float) -> Floats:
    """Brought smoothly to zero at the grid's rim."""
    x, y, z = (
        np.sin(np.pi / 2 * (np.minimum(a - a[0], a[-1] - a) / rim_mm).clip(0, 1)) for a in grid.axes_mm
    )
    return (displacement_mm * (z[:, None, None] * y[:, None] * x)[..., None]).astype(np.float32)
