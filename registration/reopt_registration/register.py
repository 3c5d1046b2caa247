"""Carrying the planning contours to today's image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from reopt.anatomy.grid import Grid
from reopt.anatomy.image import AIR_HU, SKIN_HU, Image
from reopt.anatomy.structure import Structure, Structures
from reopt.anatomy.view import View, find_view
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, reported, review
from reopt.kernels import on_all_cores, one_blas_thread
from reopt_registration import doubts
from reopt_registration.body import BEAMS_MM, Density, todays_body
from reopt_registration.deformable import register_soft_tissue
from reopt_registration.deformation import Deformation
from reopt_registration.doubts import Checks
from reopt_registration.offset import without_offset
from reopt_registration.rigid import register_bones

BONE_HU = 130  # a structure whose mean is above this moves rigidly
AROUND_TARGET_MM = 75.0  # soft tissue is registered no further from the target's surface


@dataclass(frozen=True)
class Registration:
    method: Literal["deformable", "rigid"]
    deformation: Deformation
    structures: Structures  # in today's frame
    image: Image  # for dose: today's own, or the planning CT deformed to it, with today's skin and gas
    density: Density
    checks: Checks
    warnings: tuple[str, ...]  # the findings' texts
    findings: tuple[Finding, ...] = ()
    density_sources: str = ""


def register(
    planning: Image,
    structures: Structures,
    today: Image,
    target: str = "ctv",
    guess: Floats | None = None,
    checkpoint: Callable[[], None] = lambda: None,
    other_targets: Sequence[str] = (),
) -> Registration:
    """Bones, soft tissue and the target, and then the body. `guess` maps today's frame to the planned.

    The match is centred on `target`, which keeps its shape. `other_targets` move as organs do, and like it
    decide how much of the patient the image has to show.
    """
    if today.position != planning.position:
        raise InputError(f"The patient lies {today.position} today, and lay {planning.position} at planning.")
    today, offset = without_offset(today)
    if np.mean(today.hu[:, ::4, ::4] > SKIN_HU) < 0.005 or np.ptp(today.hu) < 200:
        raise InputError("Today's image is blank: it shows no tissue. Acquire it again.")
    with one_blas_thread():
        planned_view, view = on_all_cores(find_view, (planning, today))
        before, now = (planned_view.cleared(planning), planned_view), (view.cleared(today), view)
        bones = register_bones(before, now, structures[target].centroid_mm, guess)
        findings, rigid = [*offset, *doubts.identity(bones)], Deformation(bones.matrix)

        inner = {role: _inner_points(each) for role, each in structures.items() if role != "body"}
        _require_in_view(view, rigid.to_today(inner[target]), 0.5)
        affine = _moving_as_one(target, structures, inner)
        soft = [role for role in inner if role in affine or _mean_hu(planning, inner[role]) <= BONE_HU]
        box_mm = _around(rigid.to_today(inner[target]), rigid.to_today(np.vstack([inner[r] for r in soft])))
        deformed = register_soft_tissue(before, now, bones.matrix, box_mm, structures[affine[0]], checkpoint)
        maps = {
            r: deformed.target if r in affine else deformed.deformation if r in soft else rigid for r in inner
        }
        points = {role: maps[role].to_today(inner[role]) for role in soft}
        _require_in_view(view, points[target], doubts.IN_VIEW)

        checkpoint()
        in_targets = {role: maps[role].to_today(inner[role]) for role in (target, *other_targets)}
        targets = [structures[r].moved((mm - inner[r]).mean(axis=0)) for r, mm in in_targets.items()]
        whole = _shows_all(view, points, np.vstack([*in_targets.values()]))
        body = todays_body(before[0], structures, now, deformed.deformation, targets, whole)
        carried = on_all_cores(lambda role: maps[role].carry(structures[role], body.image.slices_mm), inner)
    todays = dict(zip(inner, carried, strict=True)) | {"body": body.outline}

    checks = Checks(
        bones.correlation,
        float(np.degrees(np.arccos(np.clip((np.trace(bones.matrix[:3, :3]) - 1) / 2, -1, 1)))),
        deformed.similarity_before,
        deformed.similarity,
        deformed.deformation.least_jacobian(),
        deformed.inconsistency_mm,
        body.shading_hu,
        {role: todays[role].volume_cc / structures[role].volume_cc for role in soft},
    )
    findings += doubts.rotation_doubts(checks.rotation_deg) + doubts.skin_doubts(body)
    findings += doubts.tissue_doubts(deformed.surroundings)
    findings += doubts.target_doubts(affine[0], checks, deformed.second_best_ratio, deformed.halves_apart_mm)
    findings += [each for role in soft for each in doubts.out_of_view(role, points[role], targets, view)]
    if not deformed.is_deformable:
        cause = "The organs are matched on bone alone, because following them folds tissue over itself."
        findings.append(
            review("registration", f"{cause} '{affine[0]}' is matched on itself. Edit the contours.")
        )
    return Registration(
        method="deformable" if deformed.is_deformable else "rigid",
        deformation=deformed.deformation,
        structures={role: todays[role] for role in structures},
        image=body.image,
        density=body.density,
        density_sources=body.sources,
        checks=checks,
        **reported(findings),
    )


def _inner_points(structure: Structure) -> Floats:
    grid = Grid.covering(*structure.box_mm, 3.0)
    voxels = structure.voxels(grid)
    return grid.centres_mm(voxels) if len(voxels) else structure.centroid_mm[None]


def _mean_hu(image: Image, points_mm: Floats) -> float:
    places = image.grid.position(points_mm).T[::-1]
    return float(ndimage.map_coordinates(image.hu, places, order=0, cval=AIR_HU).mean())


def _moving_as_one(target: str, structures: Structures, inner: dict[str, Floats]) -> list[str]:
    """The CTV first; then a margin that was drawn around it, and whatever lies within it."""
    core = "ctv" if "ctv" in inner and _share_within(inner["ctv"], structures[target]) > 0.8 else target
    within = (role for role in inner if _share_within(inner[role], structures[core]) > 0.8)
    margins = (
        role
        for role in inner
        if role.startswith("ptv") and _share_within(inner[core], structures[role]) > 0.8
    )
    snug = (role for role in margins if structures[role].volume_cc < 5 * structures[core].volume_cc)
    return list(dict.fromkeys([core, target, *within, *snug]))


def _share_within(points_mm: Floats, structure: Structure) -> float:
    grid = Grid.covering(structure.box_mm[0] - 3, structure.box_mm[1] + 3, 2.0)
    return float(grid.interpolate(structure.mask(grid).astype(np.float32), points_mm).mean())


def _around(target_mm: Floats, organs_mm: Floats) -> tuple[Floats, Floats]:
    """The box of the organs near the target, with room for all of them to move."""
    low, high = target_mm.min(axis=0), target_mm.max(axis=0)
    return (
        organs_mm.min(axis=0).clip(low - AROUND_TARGET_MM, low - 12) - 8,
        organs_mm.max(axis=0).clip(high + 12, high + AROUND_TARGET_MM) + 8,
    )


def _require_in_view(view: View, target_mm: Floats, least: float) -> None:
    if (seen := float(view.sees(*target_mm.T).mean())) < least:
        raise InputError(
            f"Today's image misses {100 * (1 - seen):.0f}% of the target. Acquire it again around the target."
        )


def _shows_all(view: View, points_mm: dict[str, Floats], targets_mm: Floats) -> bool:
    """The slices that beams cross, and nearly all of each organ."""
    ends = targets_mm + np.array([[[0, 0, -BEAMS_MM]], [[0, 0, BEAMS_MM]]])
    return bool(view.sees(*ends.T).all()) and all(view.sees(*p.T).mean() > 0.85 for p in points_mm.values())
