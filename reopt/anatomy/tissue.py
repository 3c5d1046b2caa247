"""A region as the dose grid sees it: its voxels, and finer samples for its dose-volume histogram."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import Grid, interpolate
from reopt.anatomy.region import Region
from reopt.arrays import Floats, Integers, Mask
from reopt.kernels import kernel

SAMPLES = 40_000  # in the region's outer structure
LARGE_CC = 1500  # a region this large is sampled well enough by its voxels
_DRIFT = np.array([0.7548776662, 0.5698402910])  # the lattice's offsets never repeat (Roberts 2018)


@dataclass(frozen=True)
class Tissue:
    grid: Grid
    voxels: Integers  # those whose centres are inside
    samples_mm: Floats | None = None  # None where the voxels are the samples
    sample_cc: Floats | None = None
    off_grid_cc: float = 0.0  # left out of every figure
    deep: "Tissue | None" = None  # of a target that reaches the skin, the part below the build-up

    @property
    def cc(self) -> float:
        return (
            len(self.voxels) * self.grid.voxel_cc if self.sample_cc is None else float(self.sample_cc.sum())
        )

    @property
    def point_cc(self) -> Floats:
        """The volume of each point that `doses` gives."""
        return np.full(len(self.voxels), self.grid.voxel_cc) if self.sample_cc is None else self.sample_cc

    def within(self, slab: Grid, start: int, kept: range) -> "Tissue":
        """On a slab of the grid, which begins at the voxel `start` and holds all samples."""
        first, end = self.voxels.searchsorted([kept.start, kept.stop])
        deep = self.deep and self.deep.within(slab, start, kept)
        return replace(self, grid=slab, voxels=self.voxels[first:end] - start, deep=deep)

    def doses(self, dose: Floats) -> Floats:
        """The dose at each sample."""
        return (
            dose.take(self.voxels)
            if self.samples_mm is None
            else interpolate(dose.reshape(self.grid.shape), self._positions)
        )

    @cached_property
    def _positions(self) -> Floats:
        assert self.samples_mm is not None
        return self.grid.position(self.samples_mm)

    @cached_property
    def rim(self) -> Mask:
        """The samples that take much of their dose from voxels outside."""
        inside = np.zeros(self.grid.size, np.float32)
        inside[self.voxels] = 1
        return self.doses(inside) < 0.7

    def corners(self, samples: Integers) -> tuple[Integers, Floats]:
        """The eight voxels around each of some samples, and their shares in its dose."""
        if self.samples_mm is None:
            return self.voxels[samples, None], np.ones((len(samples), 1), np.float32)
        return _corners(self._positions, samples, self.grid.shape)

    @cached_property
    def shares(self) -> tuple[Integers, Floats]:
        """Voxels, and weights on their doses that give the mean of the samples."""
        return self.spread(self.point_cc / self.cc)

    def spread(self, weights: Floats) -> tuple[Integers, Floats]:
        """Voxels, and weights on their doses that give the same sum as these weights on the samples'."""
        if self.samples_mm is None:
            return self.voxels, weights
        first, sums = _spread(self._positions, weights, self.grid.shape)
        touched = np.flatnonzero(sums > 0)
        return first + touched, sums[touched].astype(float)


def sample(region: Region, grid: Grid, outer: Mask | None = None) -> Tissue:
    """`outer` is the mask of the region's outer structure, for a caller that has it already."""
    voxels = region.voxels(grid, outer)
    if grid.shape[0] == 1 or (outer is not None and len(voxels) * grid.voxel_cc > LARGE_CC):
        return Tissue(grid, voxels)
    points, cc = _lattice(region)
    (low, high), rim = grid.box_mm, np.divide(grid.spacing_mm, 4)
    off_grid_cc, (own_low, own_high) = 0.0, region.outer.box_mm if len(points) else (low, high)
    if (own_low < low).any() or (own_high > high).any():
        on_grid = ((points >= low - rim) & (points <= high + rim)).all(axis=1)
        points, cc, off_grid_cc = points[on_grid], cc[on_grid], float(cc[~on_grid].sum())
    if len(points) and not len(voxels):  # smaller than a voxel: take those that it touches
        nearest = np.rint(grid.position(points)).astype(int)
        voxels = np.unique(np.ravel_multi_index(tuple(nearest.T[::-1]), grid.shape, mode="clip"))
    return Tissue(grid, voxels, points, cc, off_grid_cc)


def _lattice(region: Region) -> tuple[Floats, Floats]:
    """Points in thin layers of each slab, with the volume that each stands for."""
    outer = region.outer
    if outer.volume_cc <= 0:
        return np.empty((0, 3)), np.empty(0)
    low, high = outer.box_mm
    step = max((1000 * outer.volume_cc / SAMPLES) ** (1 / 3), float(np.max(high[:2] - low[:2])) / 1000)
    x, y = (np.arange(low[axis] - step, high[axis], step) for axis in (0, 1))
    slabs_mm = np.diff(outer.edges_mm)
    counts = np.ceil(slabs_mm / step).astype(int)
    thickness_mm = np.repeat(slabs_mm / counts, counts)
    z = outer.edges_mm[0] + thickness_mm.cumsum() - thickness_mm / 2
    dx, dy = (step * ((0.5 + np.arange(len(z))[:, None] * _DRIFT) % 1)).T[..., None]
    inside = region.sections(x + dx, y + dy, z)
    return _scattered(inside, x + dx, y + dy, z, thickness_mm, step**2 / 1000)


@kernel
def _scattered(
    inside: Mask, x_mm: Floats, y_mm: Floats, z_mm: Floats, thickness_mm: Floats, cc_per_mm: float
) -> tuple[Floats, Floats]:
    """The points inside, at all heights in their layer, so that a gradient along z makes no steps.

    A kernel because a day has hundreds of small layers.
    """
    points, count = np.empty((np.count_nonzero(inside), 3)), 0
    cc = np.empty(len(points))
    for k in range(len(inside)):
        for row in range(inside.shape[1]):
            for column in range(inside.shape[2]):
                if inside[k, row, column]:
                    turns = row * _DRIFT[0] + column * _DRIFT[1]
                    points[count, 0], points[count, 1] = x_mm[k, column], y_mm[k, row]
                    points[count, 2] = z_mm[k] + (turns - int(turns) - 0.5) * thickness_mm[k]
                    cc[count] = cc_per_mm * thickness_mm[k]
                    count += 1
    return points, cc


@kernel
def _corners(positions: Floats, samples: Integers, shape: tuple[int, int, int]) -> tuple[Integers, Floats]:
    """Every corner is one that has a share. A kernel because numpy needs eight passes."""
    nz, ny, nx = shape
    voxels, shares = np.empty((len(samples), 8), np.int64), np.empty((len(samples), 8), np.float32)
    for n, own in enumerate(samples):
        x, y = min(max(positions[own, 0], 0.0), nx - 1.0), min(max(positions[own, 1], 0.0), ny - 1.0)
        z = min(max(positions[own, 2], 0.0), nz - 1.0)
        i, j, k = int(x), int(y), int(z)
        x, y, z = x - i, y - j, z - k
        for corner in range(8):
            a, b, c = corner & 1, corner >> 1 & 1, corner >> 2
            shares[n, corner] = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
            voxels[n, corner] = ((k + c * (z > 0)) * ny + j + b * (y > 0)) * nx + i + a * (x > 0)
    return voxels, shares


@kernel
def _spread(positions: Floats, weights: Floats, shape: tuple[int, int, int]) -> tuple[int, Floats]:
    """The transpose of trilinear interpolation: a first voxel, and sums from there on. Likewise."""
    (nz, ny, nx), low, high = shape, np.inf, 0.0
    for n in range(len(positions)):
        low, high = min(low, positions[n, 2]), max(high, positions[n, 2])
    first, last = min(max(int(low), 0), nz - 1), min(int(high) + 1, nz - 1)
    sums = np.zeros((last + 1 - first) * ny * nx, np.float32)
    for start in range(0, len(positions), 512):
        voxels, shares = _corners(positions, np.arange(start, min(start + 512, len(positions))), shape)
        for n in range(len(voxels)):
            for corner in range(8):
                sums[np.uint64(voxels[n, corner] - first * ny * nx)] += weights[start + n] * shares[n, corner]
    return first * ny * nx, sums
