"""The report of one result: its figures, and the volumes that the viewer slices."""

import base64
import zlib
from typing import Any

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats
from reopt_registration.deformation import Deformation
from reopt_service.contract.results import Result
from reopt_service.report.page import STATIC, page
from reopt_service.store.records import CaseRecord, Dose, FractionRecord, RegistrationRecord

AROUND_TARGET_MM = 60
IMAGE_VOXELS = 1_800_000  # at most, which keeps a report small enough to mail
HU_STEP, DOSE_STEPS = 4, 1000
DENSEST_HU = 1500


def render(
    result: Result, record: FractionRecord, case: CaseRecord, imaged: RegistrationRecord | None
) -> bytes:
    (low, high), target = record.dose.grid.box_mm, record.drawn[case.protocol.main_target(record.drawn)]
    low[2], high[2] = (
        max(low[2], target.edges_mm[0] - AROUND_TARGET_MM),
        min(high[2], target.edges_mm[-1] + AROUND_TARGET_MM),
    )
    shown = imaged.image if imaged else case.image
    slice_mm = max(shown.grid.spacing_mm[2], 2.0)
    pixel_mm = max(shown.grid.spacing_mm[0], float(np.sqrt(np.prod(high - low) / slice_mm / IMAGE_VOXELS)))
    grid = Grid.covering(low, high, (pixel_mm, pixel_mm, slice_mm))

    volumes = {
        "image": _ct(average_hu(shown, grid, DENSEST_HU), grid),
        "dose": _dose(record.dose, low[2], high[2]),
    }
    if record.scheduled_dose:
        volumes["scheduled"] = _dose(record.scheduled_dose, low[2], high[2])
    planned = {role: each for role, each in case.structures.items() if role != "body" and result.fraction}
    if imaged:  # the planning CT and its contours, matched on bone
        rigid = Deformation(imaged.deformation.rigid)
        corners = rigid.to_planning(np.array([low, high]))
        source = Grid.covering(corners[0] - 15, corners[1] + 15, grid.spacing_mm)
        volumes["planning"] = _ct(
            rigid.pull(average_hu(case.image, source, DENSEST_HU), source, grid, -1000), grid
        )
        planned = {
            role: rigid.carry(each, (imaged.deformed or shown).slices_mm) for role, each in planned.items()
        }
    outlines = {
        which: {
            role: _outline(each) for role, each in structures.items() if role != "body" and not each.is_empty
        }
        for which, structures in (("today", record.structures), ("planning", planned))
    }
    return page(
        (STATIC / "slices.js", STATIC / "beams.js", STATIC / "report.js"),
        {"result": result.model_dump(), "volumes": volumes, "outlines": outlines},
    )


def _ct(hu: Floats, grid: Grid) -> dict[str, Any]:
    return _volume(np.where(hu < -900, 0, hu + 1000) / HU_STEP, grid, HU_STEP, -1000)


def _dose(dose: Dose, bottom_mm: float, top_mm: float) -> dict[str, Any]:
    z, gy = dose.grid.axes_mm[2], dose.gy.reshape(dose.grid.shape)
    kept = np.flatnonzero((z > bottom_mm - dose.grid.spacing_mm[2]) & (z < top_mm + dose.grid.spacing_mm[2]))
    grid = Grid(
        (*dose.grid.origin_mm[:2], z[kept[0]]), dose.grid.spacing_mm, (len(kept), *dose.grid.shape[1:])
    )
    step = float(gy.max()) / DOSE_STEPS
    return _volume(gy[kept] / step, grid, step, 0)


def _outline(structure: Structure) -> dict[str, Any]:
    """A blurred mask, whose half level is a smooth outline in any plane."""
    low, high = structure.box_mm
    grid = Grid.covering(low - 5, high + 5, max(1.25, float(np.max(high - low)) / 120))
    return _volume(
        60 * ndimage.gaussian_filter(structure.mask(grid).astype(np.float32), 0.9), grid, 1 / 60, 0
    )


def _volume(steps: Floats, grid: Grid, step: float, offset: float) -> dict[str, Any]:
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
