"""Moving values to a coarser grid without aliasing, and smoothing them. Both are matrix products."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, Image
from reopt.arrays import Floats, Mask
from reopt.kernels import on_all_cores


def average(
    values: np.ndarray, source: Grid, target: Grid, convert: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Floats:
    """The mean over each target voxel of the converted values; zero where the source does not reach."""
    (x, columns), (y, rows), (z, slices) = (_overlaps(source, target, axis) for axis in range(3))
    planes = on_all_cores(
        lambda plane: y @ convert(plane).astype(np.float32) @ x.T, values[slices, rows, columns]
    )
    return (z @ np.reshape(planes, (len(planes), -1))).reshape(target.shape)


def average_hu(image: Image, grid: Grid, most_hu: int | None = None) -> Floats:
    """CT numbers, held between air and `most_hu`. Where the image does not reach there is air."""
    return average(image.hu, image.grid, grid, lambda hu: hu.clip(AIR_HU, most_hu) - float(AIR_HU)) + AIR_HU


def gaussian(values: Floats | Mask, sigma: float | Sequence[float], truncate: float = 4.0) -> Floats:
    """`ndimage.gaussian_filter` along the last three axes, in single precision and several times as fast."""
    sigmas = np.broadcast_to(sigma, 3).tolist()
    z, y, x = (_blurring(size, each, truncate) for size, each in zip(values.shape[-3:], sigmas, strict=True))
    planes = y @ (values.astype(np.float32, copy=False).reshape(-1, len(x)) @ x.T).reshape(values.shape)
    return (z @ planes.reshape(*values.shape[:-2], -1)).reshape(values.shape) if sigmas[0] else planes


@lru_cache(64)
def _blurring(size: int, sigma: float, truncate: float) -> Floats:
    same = np.eye(size, dtype=np.float32)
    return ndimage.gaussian_filter1d(same, sigma, axis=0, truncate=truncate) if sigma else same


def _overlaps(source: Grid, target: Grid, axis: int) -> tuple[Floats, slice]:
    """The averaging matrix along one axis, for the stretch of the source that it needs."""
    a, b = source.axes_mm[axis][None], target.axes_mm[axis][:, None]
    half_a, half_b = source.spacing_mm[axis] / 2, max(target.spacing_mm[axis], source.spacing_mm[axis]) / 2
    shared = np.maximum(np.minimum(a + half_a, b + half_b) - np.maximum(a - half_a, b - half_b), 0)
    used = np.flatnonzero(shared.any(axis=0))
    stretch = slice(used[0], used[-1] + 1) if len(used) else slice(1)
    return (shared / shared.sum(axis=1, keepdims=True).clip(1e-9))[:, stretch].astype(np.float32), stretch
