"""Voxels on any axes, brought onto the patient's."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point, corners
from reopt.anatomy.image import MAX_VOXELS
from reopt.arrays import Floats
from reopt.errors import InputError

NEGLIGIBLE_MM = 0.05  # by which a tilt may move the furthest voxel, and still count as rounding


@dataclass(frozen=True)
class Oblique:
    """Its voxel (k, j, i) lies at `origin_mm + steps_mm @ (i, j, k)`."""

    values: np.ndarray
    origin_mm: Floats
    steps_mm: Floats  # a column for each axis

    @property
    def spacing_mm(self) -> Floats:
        return np.linalg.norm(self.steps_mm, axis=0)

    def upright(self) -> "Oblique":
        """With its axes exchanged and reversed, so that each rises along the patient's nearest."""
        cosines = np.abs(self.steps_mm / self.spacing_mm)
        order = list(max(itertools.permutations(range(3)), key=lambda each: cosines[range(3), each].sum()))
        values, steps = self.values.T.transpose(order), self.steps_mm[:, order]
        falling = steps.diagonal() < 0
        origin_mm = self.origin_mm + steps @ (falling * (np.array(values.shape) - 1))
        values = np.flip(values, tuple(np.flatnonzero(falling).tolist()))
        return Oblique(np.ascontiguousarray(values.T), origin_mm, np.where(falling, -steps, steps))

    @property
    def tilt_deg(self) -> float:
        """Of the axis that is furthest from any of the patient's."""
        return float(
            np.degrees(np.arccos(np.abs(self.steps_mm / self.spacing_mm).max(axis=0).min().clip(0, 1)))
        )

    def as_image(self) -> tuple[Grid, np.ndarray]:
        """On a grid of the same size around the same centre. Past the edge, the edge's values hold."""
        return self.upright()._resampled(whole=False)

    def as_mask(self) -> tuple[Grid, np.ndarray]:
        """On that grid, widened to hold every voxel. Where it is resampled, values are shares of a voxel."""
        return self.upright()._resampled(whole=True)

    def _resampled(self, whole: bool) -> tuple[Grid, np.ndarray]:
        spacing, half = self.spacing_mm, (np.array(self.values.shape[::-1]) - 1) / 2
        centre_mm, corners_mm = self.origin_mm + self.steps_mm @ half, corners(-half, half) @ self.steps_mm.T
        if np.abs(corners_mm - corners(-half, half) * spacing).max() < NEGLIGIBLE_MM:
            return Grid(as_point(self.origin_mm), as_point(spacing), self.values.shape), self.values
        if whole:
            half = half + np.ceil(corners_mm.max(axis=0) / spacing - half).clip(0)
        x, y, z = np.rint(2 * half + 1).astype(int).tolist()
        grid = Grid(as_point(centre_mm - half * spacing), as_point(spacing), (z, y, x))
        if grid.size > MAX_VOXELS:
            raise InputError(f"A tilted volume would pass the limit of {MAX_VOXELS:,} voxels. Crop it.")
        to_own = np.linalg.inv(self.steps_mm)
        matrix, offset = to_own * spacing, to_own @ (grid.origin_mm - self.origin_mm)
        mode = "grid-constant" if whole else "nearest"
        return grid, ndimage.affine_transform(
            self.values, matrix[::-1, ::-1], offset[::-1], grid.shape, np.float32, order=1, mode=mode
        )
