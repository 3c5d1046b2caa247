"""Judging a registration without knowing the truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from reopt.anatomy.structure import Structure
from reopt.anatomy.view import View
from reopt.arrays import Floats
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt_registration.body import Body
from reopt_registration.rigid import BoneMatch

# Correlations of the bones. A poor image matches its own patient less well, and another one no better.
BONES_SURE, BONES_LEAST, BONES_LEAST_IF_POOR = 0.9, 0.8, 0.68
UNEVEN_HU, NOISY_HU = 90.0, 45.0
TURNED_DEG = 5.0
LEAST_SECOND_BEST_RATIO, LEAST_SURROUNDINGS = 1.06, 0.7
EDGE_MM = 3.0  # a doubt about the target's edge that matters
IN_VIEW = 0.98  # of a structure
NEAR_TARGET_MM = 15.0
SKIN_CHANGE_MM = 5.0  # 2% of a beam's dose


@dataclass(frozen=True)
class Checks:
    bone_correlation: float
    rotation_deg: float
    similarity_rigid: float  # the correlation of the target and its rim, under the match on bone
    similarity: float  # and as the target was carried
    least_jacobian: float
    inconsistency_mm: float
    shading_hu: float
    volume_ratios: dict[str, float]


def identity(bones: BoneMatch) -> list[Finding]:
    """Refuses bones that are not the patient's, and says whether it suspects the image or who is in it."""
    flaws = {
        f"its soft tissue varies by {bones.unevenness_hu:.0f} HU from place to place": bones.unevenness_hu
        > UNEVEN_HU,
        f"its noise is {bones.noise_hu:.0f} HU": bones.noise_hu > NOISY_HU,
    }
    poor = " and ".join(flaw for flaw, holds in flaws.items() if holds)
    least, match = BONES_LEAST_IF_POOR if poor else BONES_LEAST, f"correlation {bones.correlation:.2f}"
    if bones.correlation < least:
        suspicion = (
            f"The image is too poor to tell whether this is another patient: {poor}. Acquire it again."
            if poor
            else "The image is clear, so it shows another patient, or misses the target."
        )
        raise InputError(
            f"The bones in today's image do not match the planning CT's around the target ({match}, and "
            f"{least} is needed). {suspicion}"
        )
    if bones.correlation >= BONES_SURE:
        return []
    suspicion = (
        f"This looks like a poor image of the right patient: {poor}. Check the match on the bones."
        if poor
        else "The image is clear, so it may show another patient. Check who this is."
    )
    return [review("registration", f"The bones match loosely ({match}). {suspicion}")]


def target_doubts(
    role: str, checks: Checks, second_best_ratio: float, halves_apart_mm: float
) -> list[Finding]:
    doubts = {
        "another place matches it almost as well": second_best_ratio < LEAST_SECOND_BEST_RATIO,
        f"its halves, matched alone, end {halves_apart_mm:.1f} mm from it": halves_apart_mm > 1.5 * EDGE_MM,
        f"matching it there and back misses by {checks.inconsistency_mm:.1f} mm": checks.inconsistency_mm
        > EDGE_MM / 2,
    }
    causes = "; ".join(doubt for doubt, holds in doubts.items() if holds)
    text = f"'{role}' may be {EDGE_MM:g} mm or more off: {causes}. Check its contour on today's image."
    return [review("registration", text, role)] if causes else []


def tissue_doubts(surroundings: float) -> list[Finding]:
    text = (
        f"The tissue around the target is unlike the planning CT's, even as it was deformed (correlation "
        f"{surroundings:.2f}). Check the organs' contours on today's image."
    )
    return [review("registration", text)] if surroundings < LEAST_SURROUNDINGS else []


def rotation_doubts(rotation_deg: float) -> list[Finding]:
    text = f"The patient is turned by {rotation_deg:.1f} degrees, which no couch shift corrects."
    return [review("registration", f"{text} Check the setup.")] if rotation_deg > TURNED_DEG else []


def out_of_view(role: str, points_mm: Floats, targets: Sequence[Structure], view: View) -> Iterator[Finding]:
    """`points_mm` fill the organ. What is guessed far from every target gets little dose, and is ordinary."""
    unseen = points_mm[~view.sees(*points_mm.T)]
    if len(unseen) > (1 - IN_VIEW) * len(points_mm):
        apart_mm = (np.linalg.norm(unseen - unseen.clip(*each.box_mm), axis=1).min() for each in targets)
        near = min(apart_mm) < NEAR_TARGET_MM
        yield (review if near else note)(
            "outline",
            f"{100 * len(unseen) / len(points_mm):.0f}% of '{role}' is out of today's view, where its shape "
            f"is a guess.{' That is close to a target: check it, or scan further.' * int(near)}",
            role,
        )


def skin_doubts(body: Body) -> list[Finding]:
    """The skin that was assumed is tested against the skin that was seen."""
    if body.skin_seen > 0.98:
        return []
    text = (
        f"{100 * (1 - body.skin_seen):.0f}% of the skin around the target is out of today's view. "
        "There the outline is the planning CT's."
    )
    if abs(body.skin_change_mm) <= SKIN_CHANGE_MM:
        return [note("outline", text, "body")]
    change = f"{abs(body.skin_change_mm):.0f} mm {'out' if body.skin_change_mm > 0 else 'in'}wards"
    advice = (
        f"But the skin that is seen has moved {change}, so the rest may have too. Scan the whole outline."
    )
    return [review("outline", f"{text} {advice}", "body")]
