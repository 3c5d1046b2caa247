"""A deformation for a day without an image: the one that maps its contours onto the planning ones."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.formats.volumes import to_itk
from reopt_registration.deformation import Deformation, faded

RIM_MM = 20.0


def match_contours(planned: Structures, today: Structures) -> Deformation:
    """Demons on images in which each structure has its own shade. Inside them, the field is merely smooth."""
    roles = [role for role in planned if role != "body" and role in today]
    corners = np.array([each[role].box_mm for each in (planned, today) for role in roles]).reshape(-1, 3)
    found = Deformation()
    for voxel_mm, blur in (6.0, 1.5), (3.0, 1.0):
        grid = Grid.covering(corners.min(axis=0) - 1.5 * RIM_MM, corners.max(axis=0) + 1.5 * RIM_MM, voxel_mm)
        label_maps = [np.zeros(grid.shape, np.float32) for _ in range(2)]
        for label_map, structures in zip(label_maps, (today, planned), strict=True):
            for index, role in reversed(list(enumerate(roles))):
                label_map[structures[role].mask(grid)] = -100 * (1 + index / 4) if index else 200
        fixed, moving = (ndimage.gaussian_filter(label_map, blur) for label_map in label_maps)
        found = Deformation(grid=grid, displacement_mm=_demons(fixed, moving, grid, found, 50, 1.2))
    return Deformation(grid=grid, displacement_mm=faded(found.displacement_mm, grid, RIM_MM))


def _demons(
    fixed: Floats, moving: Floats, grid: Grid, start: Deformation, iterations: int, sigma: float
) -> Floats:
    """The displacement that takes each point of `fixed` to its match in `moving` (Thirion 1998)."""
    method = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    method.SetNumberOfIterations(iterations)
    method.SetStandardDeviations(sigma)
    method.SetMaximumRMSError(0)
    method.SetMaximumUpdateStepLength(1.0)
    initial = start.displacement(grid.centres_mm()).reshape(*grid.shape, 3).astype(float)
    images = (to_itk(image.astype(np.float32), grid) for image in (fixed, moving))
    return sitk.GetArrayFromImage(method.Execute(*images, to_itk(initial, grid))).astype(np.float32)
