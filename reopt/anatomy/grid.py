"""A regular grid along the patient's axes, and values on it."""

import math
from dataclasses import dataclass

import numpy as np

from reopt.arrays import Floats, Integers, Point
from reopt.kernels import kernel


@dataclass(frozen=True)
class Grid:
    origin_mm: Point  # (x, y, z) of the centre of the first voxel
    spacing_mm: Point  # (x, y, z)
    shape: tuple[int, int, int]  # (z, y, x)

    def __post_init__(self) -> None:
        object.__setattr__(self, "origin_mm", as_point(np.array(self.origin_mm)))
        object.__setattr__(self, "spacing_mm", as_point(np.array(self.spacing_mm)))

    @classmethod
    def covering(cls, low_mm: Floats, high_mm: Floats, spacing_mm: float | Point) -> "Grid":
        """The smallest grid, centred on a box, whose voxels fill that box."""
        spacing = np.broadcast_to(spacing_mm, 3)
        counts = np.maximum(np.ceil((high_mm - low_mm) / spacing - 1e-6), 1).astype(int)
        origin = (low_mm + high_mm - (counts - 1) * spacing) / 2
        return cls(as_point(origin), as_point(spacing), (int(counts[2]), int(counts[1]), int(counts[0])))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def voxel_cc(self) -> float:
        return math.prod(self.spacing_mm) / 1000

    @property
    def axes_mm(self) -> tuple[Floats, Floats, Floats]:
        """Voxel centres along x, y and z."""
        x, y, z = (self.origin_mm[a] + self.spacing_mm[a] * np.arange(self.shape[2 - a]) for a in range(3))
        return x, y, z

    @property
    def box_mm(self) -> tuple[Floats, Floats]:
        """The outer corners of the first and the last voxel."""
        low = np.array(self.origin_mm) - np.array(self.spacing_mm) / 2
        return low, low + np.multiply(self.spacing_mm, self.shape[::-1])

    def centres_mm(self, voxels: Integers | None = None) -> Floats:
        """The (x, y, z) of voxels given by flat index; of all voxels by default."""
        z, y, x = np.unravel_index(np.arange(self.size) if voxels is None else voxels, self.shape)
        return np.stack([x, y, z], axis=-1) * np.array(self.spacing_mm) + self.origin_mm

    def position(self, points_mm: Floats) -> Floats:
        """The (x, y, z) of points in units of voxels, where whole numbers are voxel centres."""
        if np.ndim(points_mm) == 2 and len(points_mm) > 1000:
            return _position(np.ascontiguousarray(points_mm, float), self.origin_mm, self.spacing_mm)
        return (points_mm - np.array(self.origin_mm)) / np.array(self.spacing_mm)

    def interpolate(self, values: Floats, points_mm: Floats) -> Floats:
        """Trilinear values at points. Past the outermost centres, the edge value holds."""
        return interpolate(values.reshape(self.shape), self.position(points_mm))


def corners(low_mm: Floats, high_mm: Floats) -> Floats:
    """The eight of a box."""
    return np.stack(np.meshgrid(*zip(low_mm, high_mm, strict=True)), axis=-1).reshape(-1, 3)


def as_point(values: Floats) -> Point:
    return float(values[0]), float(values[1]), float(values[2])


@kernel
def _position(points_mm: Floats, origin_mm: Point, spacing_mm: Point) -> Floats:
    """A kernel because numpy is slow along rows of three."""
    positions = np.empty_like(points_mm)
    for n in range(len(points_mm)):
        positions[n, 0] = (points_mm[n, 0] - origin_mm[0]) / spacing_mm[0]
        positions[n, 1] = (points_mm[n, 1] - origin_mm[1]) / spacing_mm[1]
        positions[n, 2] = (points_mm[n, 2] - origin_mm[2]) / spacing_mm[2]
    return positions


@kernel
def trilinear(values: Floats, x: float, y: float, z: float) -> float:
    """One value of a (z, y, x) array, for use inside other kernels."""
    nz, ny, nx = values.shape
    x, y, z = min(max(x, 0.0), nx - 1.0), min(max(y, 0.0), ny - 1.0), min(max(z, 0.0), nz - 1.0)
    a, b, c = int(x), int(y), int(z)
    x, y, z = x - a, y - b, z - c
    # Unsigned indices spare the checks for negative ones.
    i, j, k = np.uint64(a), np.uint64(b), np.uint64(c)
    i1, j1, k1 = np.uint64(min(a + 1, nx - 1)), np.uint64(min(b + 1, ny - 1)), np.uint64(min(c + 1, nz - 1))
    below = (1 - y) * ((1 - x) * values[k, j, i] + x * values[k, j, i1])
    below += y * ((1 - x) * values[k, j1, i] + x * values[k, j1, i1])
    above = (1 - y) * ((1 - x) * values[k1, j, i] + x * values[k1, j, i1])
    above += y * ((1 - x) * values[k1, j1, i] + x * values[k1, j1, i1])
    return (1 - z) * below + z * above


@kernel
def mix(start: float, end: float, share: float) -> float:
    return start + share * (end - start)


@kernel
def interpolate(values: Floats, positions: Floats) -> Floats:
    """At (x, y, z) in voxels. A kernel because every DVH calls it, and scipy's is far slower."""
    out = np.empty(len(positions), np.float32)
    for n in range(len(positions)):
        out[n] = trilinear(values, positions[n, 0], positions[n, 1], positions[n, 2])
    return out
