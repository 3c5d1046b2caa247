"""Carrying the planning contours to today's image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from reopt.anatomy.image import SKIN_HU, Image, outline_body
from reopt.anatomy.structure import Structure, Structures
from reopt.anatomy.view import View, find_view
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, reported
from reopt.kernels import on_all_cores, one_blas_thread
from reopt_registration import doubts
from reopt_registration.body import BEAMS_MM, Body, Density, todays_body
from reopt_registration.deformable import Deformed, is_compact, register_soft_tissue
from reopt_registration.deformation import Deformation, mapped
from reopt_registration.doubts import Checks
from reopt_registration.offset import without_offset
from reopt_registration.planned import Planned
from reopt_registration.rigid import BoneMatch, bone_map, register_bones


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
    densities: Image | None = None,
) -> Registration:
    """Bones, soft tissue and the targets, and then the body. `guess` maps today's frame to the planned.

    The match is centred on `target`. With `other_targets` it decides how much of the patient the image has to
    show. `densities`, in the frame of `planning`, takes that image's place in filling in today's for dose.
    """
    with one_blas_thread():
        planned = Planned(planning, structures, [target, *other_targets], densities)
    return register_to(planned, today, guess, checkpoint)


def register_to(
    planned: Planned, today: Image, guess: Floats | None = None, checkpoint: Callable[[], None] = lambda: None
) -> Registration:
    """As `register`, with a planning side that serves every day."""
    structures, inner, target = planned.structures, planned.inner, planned.targets[0]
    today, findings = _admitted(today, planned.image)
    with one_blas_thread():
        view = find_view(today)
        now = view.cleared(today), view
        bones = register_bones(planned.skeleton, now, guess)
        findings += [*doubts.identity(bones), *doubts.rivalry(bones)]
        to_today = np.linalg.inv(bones.matrix)
        _require_in_view(view, mapped(to_today, inner[target]), 0.5)

        in_view = [
            role
            for role, *_ in planned.pieces
            if role == planned.pieces[0][0] or view.sees(*mapped(to_today, inner[role]).T).all()
        ]
        deformed = register_soft_tissue(
            planned.working,
            now,
            bones.matrix,
            planned.box_mm(to_today),
            {role: structures[role] for role in in_view},
            [structures[role] for role in planned.targets],
            checkpoint,
        )
        maps = _maps(planned, bones, deformed)
        points = {role: maps[role].to_today(inner[role]) for role in planned.soft}
        _require_in_view(view, points[target], doubts.IN_VIEW)

        checkpoint()
        targets = [structures[r].moved((points[r] - inner[r]).mean(axis=0)) for r in planned.targets]
        whole = _shows_all(view, points, np.vstack([points[role] for role in planned.targets]))
        body = todays_body(planned.body, now, deformed.deformation, targets, whole)
        todays = _carried(structures, maps, body)

    first = next(iter(deformed.pieces.values()))
    checks = Checks(
        bones.correlation,
        float(np.degrees(np.arccos(np.clip((np.trace(bones.matrix[:3, :3]) - 1) / 2, -1, 1)))),
        first.similarity_before,
        first.similarity,
        deformed.least_jacobian,
        first.inconsistency_mm,
        body.shading_hu,
        {role: todays[role].volume_cc / structures[role].volume_cc for role in planned.soft},
    )
    findings += doubts.rotation_doubts(checks.rotation_deg) + doubts.skin_doubts(body)
    findings += doubts.tissue_doubts(deformed)
    for role, match in deformed.pieces.items():
        findings += doubts.target_doubts(role, match)
    for role in planned.soft:
        findings += doubts.out_of_view(role, points[role], targets, view, is_target=role in planned.targets)
    return Registration(
        method="deformable" if deformed.is_deformable else "rigid",
        deformation=deformed.deformation,
        structures=todays,
        image=body.image,
        density=body.density,
        density_sources=body.sources,
        checks=checks,
        **reported(findings),
    )


def _admitted(today: Image, planning: Image) -> tuple[Image, list[Finding]]:
    if today.position != planning.position:
        raise InputError(f"The patient lies {today.position} today, and lay {planning.position} at planning.")
    today, findings = without_offset(today)
    if np.mean((thin := today.hu[:, ::4, ::4]) > SKIN_HU) < 0.005 or np.ptp(thin) < 200:
        raise InputError("Today's image is blank: it shows no tissue. Acquire it again.")
    return today, findings


def _maps(planned: Planned, bones: BoneMatch, deformed: Deformed) -> dict[str, Deformation]:
    """What carries each structure: a compact target's affine map, a bone's rigid one, or the field."""
    maps = dict.fromkeys(planned.soft, deformed.deformation)
    for piece in planned.pieces:
        if piece[0] in deformed.pieces and is_compact(planned.structures[piece[0]]):
            maps |= dict.fromkeys(piece, deformed.pieces[piece[0]].affine)
    for role, samples in planned.bones.items():
        maps[role] = bone_map(samples, bones, deformed.deformation)
    return maps


def _carried(structures: Structures, maps: dict[str, Deformation], body: Body) -> dict[str, Structure]:
    def carry(role: str) -> Structure:
        if role == "body":
            return outline_body(body.image)
        return maps[role].carry(structures[role], body.image.slices_mm)

    roles = sorted(structures, key=lambda role: role != "body")  # the slowest first
    carried = dict(zip(roles, on_all_cores(carry, roles), strict=True))
    return {role: carried[role] for role in structures}


def _require_in_view(view: View, target_mm: Floats, least: float) -> None:
    if (seen := float(view.sees(*target_mm.T).mean())) < least:
        raise InputError(
            f"Today's image misses {100 * (1 - seen):.0f}% of the target. Acquire it again around the target."
        )


def _shows_all(view: View, points_mm: dict[str, Floats], targets_mm: Floats) -> bool:
    """The slices that beams cross, and nearly all of each organ."""
    ends = targets_mm + np.array([[[0, 0, -BEAMS_MM]], [[0, 0, BEAMS_MM]]])
    return bool(view.sees(*ends.T).all()) and all(view.sees(*p.T).mean() > 0.85 for p in points_mm.values())
