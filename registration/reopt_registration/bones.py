"""An image's bones, and the rigid map that lays some of the planning CT's on today's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from reopt.anatomy.grid import Grid, interpolate
from reopt.anatomy.resample import gaussian
from reopt.anatomy.view import View
from reopt.arrays import Floats, Mask
from reopt_registration.deformation import mapped, translation
from reopt_registration.working_image import WorkingImage

BONE_HU, BRIGHT_RIM_MM = 90, 12.0  # above soft tissue; and inside the edge of a view
BLURS = (1.6, 0.0)  # in voxels: the first reaches far, and the second is exact
FEWEST_POINTS = 100
MOST_STEPS, CONVERGED_MM = 15, 0.03


@dataclass(frozen=True)
class Bones:
    working: WorkingImage
    hu: Floats  # how far each voxel stands above soft tissue
    known: Mask

    @classmethod
    def of(cls, working: WorkingImage, view: View, contrast: Mask | None = None) -> "Bones":
        """Where a view cuts the patient, a cone-beam CT has a rim as bright as bone."""
        known = working.tissue & view.mask(working.grid, BRIGHT_RIM_MM)
        known = known if contrast is None else known & ~contrast
        return cls(working, gaussian((working.high_pass_hu - BONE_HU).clip(0, 800) * known, 0.7), known)

    @property
    def grid(self) -> Grid:
        return self.working.grid

    @cached_property
    def pyramid(self) -> list[Floats]:
        return [gaussian(self.hu, sigma) if sigma else self.hu for sigma in BLURS]

    @cached_property
    def near_bone(self) -> Mask:
        return self.known & ndimage.maximum_filter(self.hu > 0.15 * self.hu.max(), 3)


@dataclass(frozen=True)
class Samples:
    """Points of the planning CT's bones. The other two are by level of the pyramid."""

    points_mm: Floats
    hu: Floats
    gradients: Floats

    @classmethod
    def of(cls, bones: Bones, where: Mask, most: int) -> "Samples":
        voxels = drawn(where, most)
        places = np.column_stack(np.unravel_index(voxels, where.shape)[::-1]).astype(float)
        gradients = [
            [interpolate(hu, places + step) - interpolate(hu, places - step) for step in np.eye(3)]
            for hu in bones.pyramid
        ]
        return cls(
            bones.grid.centres_mm(voxels),
            np.array([hu.ravel()[voxels] for hu in bones.pyramid], float),
            np.swapaxes(gradients, 1, 2) / (2 * np.array(bones.grid.spacing_mm)),
        )

    def __getitem__(self, chosen: Mask) -> "Samples":
        return Samples(self.points_mm[chosen], self.hu[:, chosen], self.gradients[:, chosen])


def drawn(where: Mask, most: int) -> np.ndarray:
    """Some of a mask's voxels, by flat index."""
    voxels = np.flatnonzero(where)
    return voxels[np.random.default_rng(0).random(len(voxels)) * len(voxels) < most]


def fit(samples: Samples, today: Bones, to_today: Floats) -> Floats:
    """The rigid map near `to_today` with the best correlation.

    By inverse compositional Gauss-Newton steps (Baker and Matthews 2004). One that scores worse is not taken.
    """
    start = to_today
    for level, hu in enumerate(today.pyramid):
        own = samples[looked_up(today.known, today.grid, mapped(to_today, samples.points_mm))]
        if len(own.points_mm) < FEWEST_POINTS:
            return start
        starts = (to_today, start) if level else (start,)
        to_today = _ascended(own.points_mm, own.hu[level], own.gradients[level], hu, today.grid, starts)
    return to_today


def _ascended(
    points_mm: Floats, planned: Floats, gradients: Floats, hu: Floats, grid: Grid, starts: tuple[Floats, ...]
) -> Floats:
    def scored(matrix: Floats) -> tuple[float, Floats, Floats]:
        found = grid.interpolate(hu, mapped(matrix, points_mm))
        return correlation(planned, found), matrix, found

    centre_mm = points_mm.mean(axis=0)
    lever_mm = float(np.sqrt(3 * np.mean((points_mm - centre_mm) ** 2)))
    jacobian = np.column_stack([np.cross(points_mm - centre_mm, gradients) / lever_mm, gradients])
    # The last two columns take up any difference in contrast and brightness.
    design = np.column_stack([jacobian, planned, np.ones(len(planned))])
    solver = np.linalg.pinv(design.T @ design, hermitian=True)[:6] @ design.T
    (score, matrix, found), length = max(map(scored, starts), key=lambda each: each[0]), 1.0
    for _ in range(MOST_STEPS):
        step = -length * solver @ found * planned.std() / max(found.std() * max(score, 0.3), 1e-6)
        if np.abs(step).max() < CONVERGED_MM:
            break
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_rotvec(step[:3] / lever_mm).as_matrix()
        tried = scored(matrix @ translation(centre_mm + step[3:]) @ turn @ translation(-centre_mm))
        if tried[0] > score:
            score, matrix, found = tried
        else:
            length /= 2
    return matrix


def looked_up(mask: Mask, grid: Grid, points_mm: Floats) -> Mask:
    """The voxel of each point. Off the grid it is false."""
    x, y, z = np.rint(grid.position(points_mm)).astype(int).T
    nz, ny, nx = grid.shape
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny) & (z >= 0) & (z < nz)
    return inside & mask.take((z * ny + y) * nx + x, mode="clip")


def correlation(a: Floats, b: Floats) -> float:
    if len(a) < FEWEST_POINTS:
        return 0.0
    a, b = a - a.mean(dtype=float), b - b.mean(dtype=float)
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-9))
