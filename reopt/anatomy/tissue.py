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

    @property
    def cc(self) -> float:
        return (
            len(self.voxels) * self.grid.voxel_cc if self.sample_cc is None else float(self.sample_cc.sum())
        )

    def within(self, slab: Grid, voxels: range) -> "Tissue":
        """On a slab of the grid, which is made of these voxels and holds all samples."""
        first, end = self.voxels.searchsorted([voxels.start, voxels.stop])
        return replace(self, grid=slab, voxels=self.voxels[first:end] - voxels.start)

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
        last = np.subtract(self.grid.shape[::-1], 1)
        positions = self._positions[samples].clip(0, last)
        low = np.minimum(positions.astype(int), last - 1)
        steps, strides = np.indices((2, 2, 2)).reshape(3, 8), np.cumprod([1, *self.grid.shape[:0:-1]])
        x, y, z = (np.stack([1 - part, part]) for part in (positions - low).T)
        shares = (x[:, None, None] * y[:, None] * z).reshape(8, -1)
        return (low @ strides)[:, None] + strides @ steps, np.ascontiguousarray(shares.T)

    @cached_property
    def shares(self) -> tuple[Integers, Floats]:
        """Voxels, and weights on their doses that give the mean of the samples."""
        if self.samples_mm is None or self.sample_cc is None:
            return self.voxels, np.full(len(self.voxels), 1 / len(self.voxels))
        positions = self._positions.clip(0, np.subtract(self.grid.shape[::-1], 1))
        corner = np.array([int(axis.min()) for axis in positions.T])
        box = _spread(positions - corner, self.sample_cc / self.cc)
        inside = np.nonzero(box)
        z, y, x = (index + offset for index, offset in zip(inside, corner[::-1], strict=True))
        return np.ravel_multi_index((z, y, x), self.grid.shape), box[inside]


def sample(region: Region, grid: Grid, outer: Mask | None = None) -> Tissue:
    """`outer` is the mask of the region's outer structure, for a caller that has it already."""
    voxels = np.flatnonzero(region.mask(grid, outer))
    if grid.shape[0] == 1 or (outer is not None and len(voxels) * grid.voxel_cc > LARGE_CC):
        return Tissue(grid, voxels)
    points, cc = _lattice(region)
    (low, high), rim = grid.box_mm, np.divide(grid.spacing_mm, 4)
    on_grid = np.ones(len(points), bool)
    for axis in range(3):
        on_grid &= (points[:, axis] >= low[axis] - rim[axis]) & (points[:, axis] <= high[axis] + rim[axis])
    off_grid_cc = float(cc[~on_grid].sum())
    if off_grid_cc:
        points, cc = points[on_grid], cc[on_grid]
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
    points: list[Floats] = []
    cc = []
    for bottom, thickness in zip(outer.edges_mm, np.diff(outer.edges_mm), strict=False):
        layers = int(np.ceil(thickness / step))
        for z in bottom + thickness * (np.arange(layers) + 0.5) / layers:
            dx, dy = step * ((0.5 + len(points) * _DRIFT) % 1)
            x_mm, y_mm = x + dx, y + dy
            points.append(_scattered(region.section(x_mm, y_mm, z), x_mm, y_mm, z, thickness / layers))
            cc.append(step**2 * thickness / layers / 1000)
    return np.concatenate(points), np.repeat(cc, [len(layer) for layer in points])


@kernel
def _scattered(inside: Mask, x_mm: Floats, y_mm: Floats, z_mm: float, thickness_mm: float) -> Floats:
    """The points inside, at all heights in their layer, so that a gradient along z makes no steps.

    A kernel because a day has hundreds of small layers.
    """
    points, count = np.empty((np.count_nonzero(inside), 3)), 0
    for row in range(len(y_mm)):
        for column in range(len(x_mm)):
            if inside[row, column]:
                turns = row * _DRIFT[0] + column * _DRIFT[1]
                points[count] = x_mm[column], y_mm[row], z_mm + (turns - int(turns) - 0.5) * thickness_mm
                count += 1
    return points


@kernel
def _spread(positions: Floats, weights: Floats) -> Floats:
    """The transpose of trilinear interpolation. A kernel because numpy needs eight passes for it."""
    box = np.zeros(
        (int(positions[:, 2].max()) + 2, int(positions[:, 1].max()) + 2, int(positions[:, 0].max()) + 2)
    )
    for n, (x, y, z) in enumerate(positions):
        i, j, k = int(x), int(y), int(z)
        for c, along_z in enumerate((1 - (z - k), z - k)):
            for b, along_y in enumerate((1 - (y - j), y - j)):
                box[k + c, j + b, i] += weights[n] * along_z * along_y * (1 - (x - i))
                box[k + c, j + b, i + 1] += weights[n] * along_z * along_y * (x - i)
    return box
