"""Deformable registration by symmetric Demons (Thirion 1998; Vercauteren et al. 2007), coarse to fine."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from reopt.anatomy.grid import Grid, corners
from reopt.anatomy.image import Image
from reopt.anatomy.resample import average, average_hu
from reopt.arrays import Floats, Mask
from reopt.formats.volumes import to_itk
from reopt_registration.deformation import Deformation, faded
from reopt_registration.intensity import WINDOW_HU, shading, tissue_in_view, without_gas
from reopt_registration.rigid import correlation

RIM_MM = 20.0
VOXEL_MM = 2.5
UNFOLDING_PASSES = 4
DENSEST_HU = 1000
LEVELS = ((6.0, 60, 1.0), (4.0, 40, 1.1), (2.5, 10, 1.3))  # voxel in mm, iterations, smoothing in voxels


@dataclass(frozen=True)
class Deformed:
    deformation: Deformation
    similarity_before: float  # the correlation of soft tissue under the rigid match
    similarity: float
    inconsistency_mm: float  # the mean miss in the target, there and back by a second registration
    shading_hu: float  # by how much today's CT numbers are off, root mean square


def register_soft_tissue(
    planning: Image,
    today: Image,
    rigid: Floats,
    box_mm: tuple[Floats, Floats],
    target_mm: Floats,
    checkpoint: Callable[[], None],
) -> Deformed:
    """Within a box of today's frame."""
    grid = Grid.covering(box_mm[0] - RIM_MM, box_mm[1] + RIM_MM, VOXEL_MM)
    box = corners(*grid.box_mm) @ rigid[:3, :3].T + rigid[:3, 3]
    source = Grid.covering(box.min(axis=0), box.max(axis=0), VOXEL_MM)
    fixed, moving = (
        average_hu(today, grid, DENSEST_HU),
        Deformation(rigid).pull(average_hu(planning, source, DENSEST_HU), source, grid, -1000),
    )
    seen, known = tissue_in_view(fixed), tissue_in_view(moving)
    moving, _ = without_gas(moving, known)
    both, warped = seen & known, moving

    field, before, off_hu, level_grid = np.zeros((*grid.shape, 3), np.float32), 0.0, 0.0, grid
    backward = Deformation()
    for index, (voxel_mm, iterations, sigma) in enumerate(LEVELS):
        checkpoint()
        if index < 2:  # the second estimate no longer mistakes motion for shading
            gain, offset = shading(fixed, warped, both & (fixed > -400) & (warped < 400))
            corrected, gas = without_gas((fixed - offset) / gain, seen)
            soft = both & ~gas & (warped < 150)
            off_hu = float(np.sqrt(np.mean((offset + (gain - 1) * warped)[soft] ** 2))) if soft.any() else 0.0
        # Where either image is blind, let them agree.
        pair = np.where(both, corrected, warped).clip(*WINDOW_HU), moving.clip(*WINDOW_HU)
        before = before or _similarity(*pair, soft)
        earlier, level_grid = (
            Deformation(grid=level_grid, displacement_mm=field),
            Grid.covering(*grid.box_mm, voxel_mm),
        )
        ours, theirs = (average(image, grid, level_grid) for image in pair)
        field = demons(ours, theirs, level_grid, earlier, iterations, sigma)
        warped = Deformation(grid=level_grid, displacement_mm=field).pull(moving, grid, grid, 0)
        if index < 2:
            back = demons(theirs, ours, level_grid, backward, iterations // 2, sigma)
            backward = Deformation(grid=level_grid, displacement_mm=back)

    forward = Deformation(grid=level_grid, displacement_mm=field)
    miss_mm = np.linalg.norm(backward.to_planning(forward.to_planning(target_mm)) - target_mm, axis=1)
    deformation = _unfolded(Deformation(rigid, level_grid, faded(field, level_grid, RIM_MM)))
    return Deformed(
        deformation,
        before,
        _similarity(pair[0], warped.clip(*WINDOW_HU), soft),
        float(miss_mm.mean()),
        off_hu,
    )


def demons(
    fixed: Floats, moving: Floats, grid: Grid, start: Deformation, iterations: int, sigma: float
) -> Floats:
    """The displacement that takes each point of `fixed` to its match in `moving`."""
    method = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    method.SetNumberOfIterations(iterations)
    method.SetStandardDeviations(sigma)
    method.SetMaximumRMSError(0)
    method.SetMaximumUpdateStepLength(1.0)
    initial = start.displacement(grid.centres_mm()).reshape(*grid.shape, 3).astype(float)
    images = (to_itk(image.astype(np.float32), grid) for image in (fixed, moving))
    return sitk.GetArrayFromImage(method.Execute(*images, to_itk(initial, grid))).astype(np.float32)


def _unfolded(deformation: Deformation) -> Deformation:
    """A fold is usually a few voxels wide, and a little more smoothing undoes it."""
    for _ in range(UNFOLDING_PASSES):
        if deformation.least_jacobian() > 0.05:
            break
        smoother = ndimage.gaussian_filter(deformation.displacement_mm, (1.2, 1.2, 1.2, 0))
        deformation = replace(deformation, displacement_mm=faded(smoother, deformation.grid, VOXEL_MM))
    return deformation


def _similarity(a: Floats, b: Floats, where: Mask) -> float:
    return correlation(ndimage.uniform_filter(a, 3)[where], ndimage.uniform_filter(b, 3)[where])
