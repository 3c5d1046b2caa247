"""An image as registration looks at it: on a working grid, and with no trust in its CT numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image, filled
from reopt.anatomy.resample import average_hu, gaussian
from reopt.anatomy.view import MATTER_HU, View
from reopt.arrays import Floats, Integers, Mask
from reopt.kernels import kernel, on_all_cores

DENSEST_HU = 1000
LEVEL_VOXEL_MM, LEVEL_REACH_MM = 7.5, 18.0
SOFT_HU = 170  # fat and muscle both lie within this of the level
FLAT_HU2 = 30.0  # squared differences that are smaller than this are noise

Viewed = tuple[Image, View]

# A voxel's six neighbours form twelve pairs at right angles. They lie along six diagonals, two on each.
_CORNERS = [(a, sign * b) for a, b in combinations(np.eye(3, dtype=int), 2) for sign in (1, -1)]
_DIAGONALS = [b - a for a, b in _CORNERS]
_PAIRS = 1 + np.array([start for a, b in _CORNERS for start in (a, -b)])  # where each begins, in the sums
CHANNELS = len(_PAIRS)


@dataclass(frozen=True)
class WorkingImage:
    grid: Grid
    high_pass_hu: Floats  # CT numbers above those of the soft tissue around, which takes out any shading
    tissue: Mask  # in view and inside the skin, clear of both
    seen: Mask  # in view
    unevenness_hu: float = 0.0  # of that soft tissue from place to place: about 40 in a true CT

    @classmethod
    def of(cls, image: Image, view: View, grid: Grid) -> "WorkingImage":
        hu, voxel_mm = average_hu(image, grid, DENSEST_HU), grid.spacing_mm[0]
        seen = view.mask(grid, voxel_mm)
        level = soft_tissue_level(hu, seen, voxel_mm)
        tissue = ndimage.minimum_filter(filled(seen & (hu > MATTER_HU)) & seen, 3, mode="nearest")
        return cls(grid, hu - level, tissue, seen, float(level[tissue].std()) if tissue.any() else 0.0)

    @cached_property
    def noise_hu(self) -> float:
        """The usual step between neighbouring voxels of tissue."""
        steps = np.abs(np.diff(self.high_pass_hu[::3]))[self.tissue[::3, :, 1:]]
        return float(np.median(steps)) if len(steps) else 0.0

    def blurred(self, sigma: float) -> "WorkingImage":
        """Gas is kept from spreading into the tissue around it."""
        return replace(
            self, high_pass_hu=gaussian(self.high_pass_hu.clip(-2.5 * SOFT_HU), sigma, truncate=1 / sigma)
        )

    @cached_property
    def descriptors(self) -> Floats:
        return mind_descriptors(self.high_pass_hu)


def soft_tissue_level(hu: Floats, seen: Mask, voxel_mm: float) -> Floats:
    """A local mean that leaves out ever more of what is far from it: gas, lung and bone."""
    step = max(1, round(LEVEL_VOXEL_MM / voxel_mm))
    few = hu[::step, ::step, ::step]
    usable = seen[::step, ::step, ::step] & (few > MATTER_HU)
    sigma = LEVEL_REACH_MM / (step * voxel_mm)
    level = np.full_like(few, np.median(few[usable]) if usable.any() else 0)
    for within in 3 * SOFT_HU, 1.5 * SOFT_HU, SOFT_HU:
        level += local_mean(few - level, usable & (np.abs(few - level) < within), sigma)
    return enlarged(level, step, hu.shape)


def local_mean(values: Floats, where: Mask, sigma: float) -> Floats:
    """Of the values in a mask; it falls to zero far from the mask."""
    total, weight = (gaussian(each, sigma, truncate=2.5) for each in (values * where, where))
    return total / (weight + 1e-3)


def enlarged(values: Floats, step: int, shape: tuple[int, ...], first: float = 0.0) -> Floats:
    """Linear, along the last three axes, from values at every `step`th voxel starting from `first`."""
    for axis, size in zip((-1, -2, -3), shape[::-1], strict=False):
        places = ((np.arange(size) - first) / step).clip(0, values.shape[axis] - 1)
        below = places.astype(int)
        share = (places - below).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
        lower = values.take(below, axis)
        values = lower + share * (values.take(below + 1, axis, mode="clip") - lower)
    return values


def mind_descriptors(high_pass_hu: Floats) -> Floats:
    """MIND-SSC (Heinrich et al. 2013): twelve numbers a voxel, how alike its six neighbours are in pairs.

    Gas comes and goes, and its edges would drown all others, so it counts as fat.
    """
    padded = np.pad(np.maximum(high_pass_hu, -SOFT_HU), 2, mode="edge")
    inner = np.add(high_pass_hu.shape, 2)

    def compare(diagonal: Integers) -> Floats:
        apart = padded[*map(slice, 1 + diagonal, 1 + diagonal + inner)] - padded[1:-1, 1:-1, 1:-1]
        return box_sum(np.square(apart, out=apart))

    sums = tuple(on_all_cores(compare, _DIAGONALS))
    descriptors = np.empty((CHANNELS, *high_pass_hu.shape), np.float32)
    layers = np.array_split(np.arange(len(high_pass_hu)), 8)
    on_all_cores(lambda some: _likeness(sums, _PAIRS, some, descriptors), layers)
    return descriptors


@kernel
def _likeness(sums: tuple[Floats, ...], pairs: Integers, layers: Integers, out: Floats) -> None:
    """exp(-d), where d is each pair's distance over the least, in units of their mean.

    A kernel to make one pass of it. The exponential is (1 - d / 256) ** 256, which runs in vectors.
    """
    _, _, ny, nx = out.shape
    size, floor = (ny + 2) * (nx + 2), np.float32(27 * FLAT_HU2)
    least, scale, like = np.empty(size, np.float32), np.empty(size, np.float32), np.empty(size, np.float32)
    used = size - 2 * (nx + 3)
    for k in layers:
        for n in range(used):
            least[n], scale[n] = np.inf, 0
        for c in range(CHANNELS):
            apart = sums[c // 2].reshape(-1)[
                (k + pairs[c, 0]) * size + pairs[c, 1] * (nx + 2) + pairs[c, 2] :
            ]
            for n in range(used):
                least[n] = apart[n] if apart[n] < least[n] else least[n]
                scale[n] += apart[n]
        for n in range(used):
            scale[n] = np.float32(1 / 256) / (scale[n] / np.float32(CHANNELS) - least[n] + floor)
        for c in range(CHANNELS):
            apart = sums[c // 2].reshape(-1)[
                (k + pairs[c, 0]) * size + pairs[c, 1] * (nx + 2) + pairs[c, 2] :
            ]
            for n in range(used):
                base = np.float32(1) + (least[n] - apart[n]) * scale[n]
                for _ in range(8):
                    base *= base
                like[n] = base
            for j in range(ny):
                row, own = like[j * (nx + 2) :], out[c, k, j]
                for i in range(nx):
                    own[i] = row[i]


@kernel
def box_sum(values: Floats) -> Floats:
    """Over the 27 voxels around each. A kernel because the search needs a thousand of these."""
    nz, ny, nx = values.shape
    along, across, total = np.empty_like(values), np.empty_like(values), np.empty_like(values)
    for k, j in np.ndindex(nz, ny):
        row, sums = values[k, j], along[k, j]
        sums[0], sums[nx - 1] = row[0] + row[1], row[nx - 2] + row[nx - 1]
        for i in range(nx - 2):
            sums[i + 1] = row[i] + row[i + 1] + row[i + 2]
    for k, j in np.ndindex(nz, ny):
        _add(along[k, max(j - 1, 0)], along[k, j], along[k, min(j + 1, ny - 1)], across[k, j])
    for k, j in np.ndindex(nz, ny):
        _add(across[max(k - 1, 0), j], across[k, j], across[min(k + 1, nz - 1), j], total[k, j])
    return total


@kernel
def _add(first: Floats, second: Floats, third: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = first[i] + second[i] + third[i]
