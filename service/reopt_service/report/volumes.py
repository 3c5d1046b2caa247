"""Images, doses and masks, packed small for a browser."""

import base64
import zlib
from typing import Any

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, as_point
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structure, Structures
from reopt.arrays import Floats
from reopt_registration.deformation import Deformation
from reopt_service.store.records import CaseRecord, RegistrationRecord

Box = tuple[Floats, Floats]
Packed = dict[str, Any]
HU_STEP, DOSE_STEPS = 4, 1000
DENSEST_HU = 1500


def images(case: CaseRecord, imaged: RegistrationRecord | None, box: Box, voxels: float) -> dict[str, Packed]:
    """The day's image on its own slices, and the planning CT matched to it on bone."""
    shown, (low, high) = imaged.image if imaged else case.image, box
    own_mm, first_mm = shown.grid.spacing_mm[2], shown.grid.origin_mm[2]
    slice_mm = own_mm * np.ceil(1.9 / own_mm)
    pixel_mm = max(shown.grid.spacing_mm[0], float(np.sqrt(np.prod(high - low) / slice_mm / voxels)))
    grid = Grid.covering(low, high, (pixel_mm, pixel_mm, slice_mm))
    bottom_mm = first_mm + own_mm * round((grid.origin_mm[2] - first_mm) / own_mm)
    grid = Grid((*grid.origin_mm[:2], bottom_mm), grid.spacing_mm, grid.shape)
    packed = {"image": _ct(average_hu(shown, grid, DENSEST_HU), grid)}
    if imaged:
        rigid = Deformation(imaged.deformation.rigid)
        corners = rigid.to_planning(np.array([low, high]))
        source = Grid.covering(corners[0] - 15, corners[1] + 15, grid.spacing_mm)
        planned = rigid.pull(average_hu(case.image, source, DENSEST_HU), source, grid, -1000)
        packed["planning"] = _ct(planned, grid)
    return packed


def planned_contours(case: CaseRecord, imaged: RegistrationRecord | None) -> Structures:
    """Where they would be today if only the bones had moved."""
    planned = {role: each for role, each in case.structures.items() if role != "body"}
    if not imaged:
        return planned
    rigid, slices_mm = Deformation(imaged.deformation.rigid), (imaged.deformed or imaged.image).slices_mm
    return {role: rigid.carry(each, slices_mm) for role, each in planned.items()}


def dose(grid: Grid, gy: Floats, box: Box) -> Packed:
    first = np.floor(grid.position(box[0][None])[0]).astype(int).clip(0)
    end = np.ceil(grid.position(box[1][None])[0]).astype(int) + 1
    part = gy.reshape(grid.shape)[first[2] : end[2], first[1] : end[1], first[0] : end[0]]
    origin, step = as_point(grid.origin_mm + first * grid.spacing_mm), max(float(gy.max()), 1e-6) / DOSE_STEPS
    return _packed(
        part / step, Grid(origin, grid.spacing_mm, (len(part), part.shape[1], part.shape[2])), step, 0
    )


def mask(structure: Structure) -> Packed:
    """Blurred, so that its half level is a smooth outline in any plane."""
    low, high = structure.box_mm
    grid = Grid.covering(low - 5, high + 5, max(1.25, float(np.max(high - low)) / 120))
    blurred = ndimage.gaussian_filter(structure.mask(grid).astype(np.float32), 0.9)
    return _packed(60 * blurred, grid, 1 / 60, 0)


def _ct(hu: Floats, grid: Grid) -> Packed:
    return _packed(np.where(hu < -900, 0, hu + 1000) / HU_STEP, grid, HU_STEP, -1000)


def _packed(steps: Floats, grid: Grid, step: float, offset: float) -> Packed:
    """Differences from voxel to voxel, low bytes then high bytes, deflated."""
    differences = np.diff(np.rint(steps).astype(np.int16).ravel(), prepend=np.int16(0))
    folded = ((differences << 1) ^ (differences >> 15)).astype("<u2")
    packed = zlib.compress(folded.view(np.uint8).reshape(-1, 2).T.tobytes(), 3)
    return {
        "origin": grid.origin_mm,
        "spacing": grid.spacing_mm,
        "size": grid.shape[::-1],
        "step": step,
        "offset": offset,
        "data": base64.b64encode(packed).decode(),
    }
