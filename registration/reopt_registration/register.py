"""Carrying the planning contours to today's image, and checking the result without knowing the truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid, corners
from reopt.anatomy.image import AIR_HU, SKIN_HU, Image, outline_body
from reopt.anatomy.resample import average_hu
from reopt.anatomy.structure import Structure
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.evaluate.patient import Structures
from reopt.kernels import on_all_cores, one_blas_thread
from reopt_registration.deformable import Deformed, register_soft_tissue
from reopt_registration.deformation import Deformation
from reopt_registration.intensity import tissue_in_view
from reopt_registration.rigid import register_bones

BONES_REFUSED, BONES_DOUBTFUL = 0.8, 0.92  # correlation
SIMILARITY_DOUBTFUL = 0.85
INCONSISTENT_MM, INCONSISTENT_DOUBTFUL_MM = 4.0, 2.0
TARGET_VOLUME_RATIO, ORGAN_VOLUME_RATIO = 1.25, 2.5
TURNED_DEG = 5.0
IN_VIEW = 0.98  # of a structure
TRUE_HU = 25.0  # CT numbers that are further off than this are not used for dose
BONE_HU = 130  # a structure whose mean is above this moves rigidly
AROUND_TARGET_MM = 75.0  # soft tissue is registered no further from the target's surface


@dataclass(frozen=True)
class Checks:
    bone_correlation: float
    rotation_deg: float
    similarity_rigid: float
    similarity: float
    least_jacobian: float
    inconsistency_mm: float
    shading_hu: float
    volume_ratios: dict[str, float]


@dataclass(frozen=True)
class Registration:
    method: Literal["deformable", "rigid"]
    deformation: Deformation
    structures: Structures  # in today's frame
    image: Image  # for dose: today's own, or the planning CT deformed to it
    density: Literal["daily image", "deformed planning CT"]
    checks: Checks
    warnings: tuple[str, ...]


def register(
    planning: Image,
    structures: Structures,
    today: Image,
    target: str = "ctv",
    guess: Floats | None = None,
    checkpoint: Callable[[], None] = lambda: None,
) -> Registration:
    """Rigid, then deformable. `guess` is a matrix from today's frame to the planning one."""
    if today.position != planning.position:
        raise InputError(f"The patient lies {today.position} today, and lay {planning.position} at planning.")
    if np.mean(today.hu[:, ::4, ::4] > SKIN_HU) < 0.005 or np.ptp(today.hu) < 200:
        raise InputError("Today's image is blank: it shows no tissue. Acquire it again.")
    with one_blas_thread():
        matrix, bones = register_bones(planning, today, structures[target].centroid_mm, guess)
        if bones < BONES_REFUSED:
            raise InputError(
                f"The bones in today's image do not match the planning CT's around the target (correlation "
                f"{bones:.2f}, and {BONES_REFUSED} is needed). It shows another patient, "
                "or misses the target."
            )
        rigid = Deformation(matrix)
        target_mm = rigid.to_today(_inner_points(structures[target]))
        if (seen := _share_in_view(today, target_mm)) < IN_VIEW:
            raise InputError(
                f"Today's image misses {100 * (1 - seen):.0f}% of the target. "
                "Acquire it again around the target."
            )
        soft = [
            role
            for role, each in structures.items()
            if role != "body" and (role == target or not _is_bone(planning, each))
        ]
        outlines = rigid.to_today(
            np.vstack([points for role in soft for points in structures[role].contours()])
        )
        low = np.maximum(outlines.min(axis=0), target_mm.min(axis=0) - AROUND_TARGET_MM)
        high = np.minimum(outlines.max(axis=0), target_mm.max(axis=0) + AROUND_TARGET_MM)
        deformed = register_soft_tissue(planning, today, matrix, (low - 8, high + 8), target_mm, checkpoint)

        jacobian = deformed.deformation.least_jacobian()
        failure = _failure(deformed, jacobian)
        deformation = rigid if failure else deformed.deformation
        whole = deformed.shading_hu < TRUE_HU and _covers_body(today, rigid, structures["body"], target_mm)
        image = today if whole else _deformed_planning(planning, today, deformation, structures)

        def carried(role: str) -> Structure:
            if role == "body" and whole:
                return outline_body(today)
            return (deformation if role in soft else rigid).carry(structures[role], image.slices_mm)

        todays = dict(zip(structures, on_all_cores(carried, structures), strict=True))
    ratios = {role: todays[role].volume_cc / structures[role].volume_cc for role in soft}
    rotation = float(np.degrees(np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1))))
    checks = Checks(
        bones,
        rotation,
        deformed.similarity_before,
        deformed.similarity,
        jacobian,
        deformed.inconsistency_mm,
        deformed.shading_hu,
        ratios,
    )
    warnings = (
        [f"Only the rigid registration is used, because the deformable one {failure}. Edit the contours."]
        if failure
        else []
    )
    for role in soft:
        if (seen := _share_in_view(today, rigid.to_today(_inner_points(structures[role])))) < IN_VIEW:
            warnings.append(
                f"Review the registration: {100 * (1 - seen):.0f}% of '{role}' is out of today's "
                "view, where its shape is a guess."
            )
    return Registration(
        method="rigid" if failure else "deformable",
        deformation=deformation,
        structures=todays,
        image=image,
        density="daily image" if whole else "deformed planning CT",
        checks=checks,
        warnings=(*warnings, *_doubts(checks, target)),
    )


def _failure(deformed: Deformed, jacobian: float) -> str | None:
    if not jacobian > 0:
        return "folds tissue over itself"
    if deformed.similarity < deformed.similarity_before - 0.01:
        return "matches the images less well"
    if deformed.inconsistency_mm > INCONSISTENT_MM:
        return f"disagrees with its own reverse by {deformed.inconsistency_mm:.1f} mm"
    return None


def _doubts(checks: Checks, target: str) -> list[str]:
    bones, similarity, miss_mm = checks.bone_correlation, checks.similarity, checks.inconsistency_mm
    doubts = {
        f"the bones match loosely (correlation {bones:.2f}), so check who this is": bones < BONES_DOUBTFUL,
        f"the patient is turned by {checks.rotation_deg:.1f} degrees": checks.rotation_deg > TURNED_DEG,
        f"soft tissue matches poorly (correlation {similarity:.2f})": similarity < SIMILARITY_DOUBTFUL,
        f"forward and reverse are {miss_mm:.1f} mm apart in the target": miss_mm > INCONSISTENT_DOUBTFUL_MM,
    }
    for role, ratio in checks.volume_ratios.items():
        limit = TARGET_VOLUME_RATIO if role == target else ORGAN_VOLUME_RATIO
        doubts[f"'{role}' has {100 * ratio:.0f}% of its planned volume"] = not 1 / limit <= ratio <= limit
    return [f"Review the registration: {doubt}." for doubt, holds in doubts.items() if holds]


def _inner_points(structure: Structure) -> Floats:
    grid = Grid.covering(*structure.box_mm, 3.0)
    voxels = structure.voxels(grid)
    return grid.centres_mm(voxels) if len(voxels) else structure.centroid_mm[None]


def _hu_at(image: Image, points_mm: Floats) -> Floats:
    return ndimage.map_coordinates(image.hu, image.grid.position(points_mm).T[::-1], order=0, cval=AIR_HU)


def _is_bone(image: Image, structure: Structure) -> bool:
    return bool(_hu_at(image, _inner_points(structure)).mean() > BONE_HU)


def _share_in_view(today: Image, points_mm: Floats) -> float:
    grid = Grid.covering(points_mm.min(axis=0) - 40, points_mm.max(axis=0) + 40, 3.0)
    seen = tissue_in_view(average_hu(today, grid))
    low, high = today.grid.box_mm
    on_grid = ((points_mm > low) & (points_mm < high)).all(axis=1)
    return float(np.mean(on_grid & (grid.interpolate(seen.astype(np.float32), points_mm) > 0.5)))


def _covers_body(today: Image, rigid: Deformation, body: Structure, target_mm: Floats) -> bool:
    """Whether the image shows all the tissue that beams to the target could cross."""
    low, high = target_mm[:, 2].min() - 20, target_mm[:, 2].max() + 20
    if today.grid.box_mm[0][2] > low or today.grid.box_mm[1][2] < high:
        return False
    grid = Grid.covering(*body.box_mm, 6.0)
    points = rigid.to_today(
        grid.centres_mm(np.flatnonzero(ndimage.minimum_filter(body.mask(grid), (1, 5, 5))))
    )
    return bool(np.mean(_hu_at(today, points[(points[:, 2] > low) & (points[:, 2] < high)]) > -990) > 0.985)


def _deformed_planning(
    planning: Image, today: Image, deformation: Deformation, structures: Structures
) -> Image:
    """On today's slices, continued past the organs' ends, so that contours can refer to them."""
    (low, high), skin = planning.grid.box_mm, structures["body"].box_mm
    ends = [z for role, each in structures.items() if role != "body" for z in each.edges_mm[[0, -1]]]
    low = np.maximum(low, np.r_[skin[0][:2] - 10, min(ends) - 50])
    high = np.minimum(high, np.r_[skin[1][:2] + 10, max(ends) + 50])
    box = Deformation(deformation.rigid).to_today(corners(low, high))
    step, first = today.grid.spacing_mm[2], today.grid.origin_mm[2]
    # A tilt takes the planning CT's end slices partly away: keep to those that stay nearly whole.
    bottom, top = np.sort(box[:, 2]).reshape(2, 4).mean(axis=1)
    slices = first + step * np.arange(
        np.ceil((bottom - first) / step + 0.5), np.floor((top - first) / step - 0.5) + 1
    )
    across = Grid.covering(box.min(axis=0), box.max(axis=0), 2.0)
    grid = Grid((*across.origin_mm[:2], slices[0]), (2.0, 2.0, step), (len(slices), *across.shape[1:]))
    padded = np.pad(planning.hu, ((8, 8), (0, 0), (0, 0)), mode="edge")
    x, y, z = planning.grid.origin_mm
    source = Grid((x, y, z - 8 * planning.grid.spacing_mm[2]), planning.grid.spacing_mm, padded.shape)
    return Image(
        np.rint(deformation.pull(padded, source, grid, AIR_HU)).astype(np.int16), grid, slices, today.position
    )
