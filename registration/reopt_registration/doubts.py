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
from reopt_registration.deformable import Deformed, TargetMatch
from reopt_registration.rigid import BoneMatch

# Correlations of the bones. A poor image matches its own patient less well, and another one no better.
BONES_SURE, BONES_LEAST, BONES_LEAST_IF_POOR = 0.9, 0.8, 0.68
LEAST_LEAD, SURE_LEAD = 0.02, 0.08  # of a match's score over its best rival's
UNEVEN_HU, NOISY_HU = 90.0, 45.0
TURNED_DEG = 5.0
LEAST_SECOND_BEST_RATIO, LEAST_SURROUNDINGS = 1.06, 0.7
EDGE_MM = 3.0  # a doubt about the target's edge that matters
IN_VIEW, TARGET_IN_VIEW = 0.98, 0.99  # of a structure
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
    working = bones.today.working
    flaws = {
        f"its soft tissue varies by {working.unevenness_hu:.0f} HU from place to place": working.unevenness_hu
        > UNEVEN_HU,
        f"its noise is {working.noise_hu:.0f} HU": working.noise_hu > NOISY_HU,
    }
    poor = " and ".join(flaw for flaw, holds in flaws.items() if holds)
    # Bones that match fairly as a whole, and well in slabs, have moved apart.
    correlation = bones.in_slabs if bones.correlation >= BONES_LEAST_IF_POOR else bones.correlation
    least, match = BONES_LEAST_IF_POOR if poor else BONES_LEAST, f"correlation {correlation:.2f}"
    if correlation < least:
        suspicion = (
            f"The image is too poor to tell whether this is another patient: {poor}. Acquire it again."
            if poor
            else "The image is clear, so it shows another patient, or misses the target."
        )
        raise InputError(
            f"The bones in today's image do not match the planning CT's around the target ({match}, and "
            f"{least} is needed). {suspicion}"
        )
    if correlation >= BONES_SURE:
        return []
    suspicion = (
        f"This looks like a poor image of the right patient: {poor}. Check the match on the bones."
        if poor
        else "The image is clear, so it may show another patient. Check who this is."
    )
    return [review("registration", f"The bones match loosely ({match}). {suspicion}")]


def rivalry(bones: BoneMatch) -> list[Finding]:
    """Refuses a match that another, such as one on the next vertebra, ties with."""
    rival = f"Another match of the bones, {bones.rival_mm:.0f} mm away, is"
    if bones.lead < LEAST_LEAD:
        raise InputError(
            f"{rival} as good as the best, and skin and soft tissue do not tell which is right. Acquire a "
            "longer image."
        )
    text = f"{rival} almost as good. Check that like bone lies on like."
    return [review("registration", text)] if bones.lead < SURE_LEAD else []


def target_doubts(role: str, match: TargetMatch) -> list[Finding]:
    apart_mm, miss_mm = match.halves_apart_mm, match.inconsistency_mm
    doubts = {
        "another place matches it almost as well": match.second_best_ratio < LEAST_SECOND_BEST_RATIO,
        f"its halves, matched alone, end {apart_mm:.1f} mm from it": apart_mm > 1.5 * EDGE_MM,
        f"matching it there and back misses by {miss_mm:.1f} mm": miss_mm > EDGE_MM / 2,
    }
    causes = "; ".join(doubt for doubt, holds in doubts.items() if holds)
    text = f"'{role}' may be {EDGE_MM:g} mm or more off: {causes}. Check its contour on today's image."
    return [review("registration", text, role)] if causes else []


def tissue_doubts(deformed: Deformed) -> Iterator[Finding]:
    if deformed.surroundings < LEAST_SURROUNDINGS:
        yield review(
            "registration",
            f"The tissue around the target is unlike the planning CT's, even as it was deformed (correlation "
            f"{deformed.surroundings:.2f}). Check the organs' contours on today's image.",
        )
    if not deformed.is_deformable:
        yield review(
            "registration",
            "The organs are matched on bone alone, because following them folds tissue over itself. "
            f"'{next(iter(deformed.pieces))}' is matched on itself. Edit the contours.",
        )


def rotation_doubts(rotation_deg: float) -> list[Finding]:
    text = f"The patient is turned by {rotation_deg:.1f} degrees."
    return [review("registration", f"{text} Check the setup.")] if rotation_deg > TURNED_DEG else []


def out_of_view(
    role: str, points_mm: Floats, targets: Sequence[Structure], view: View, is_target: bool
) -> Iterator[Finding]:
    """`points_mm` fill the organ. What is guessed far from every target gets little dose, and is ordinary."""
    unseen = points_mm[~view.sees(*points_mm.T)]
    share = len(unseen) / len(points_mm)
    text = f"{share:.0%} of '{role}' is out of today's view, where its shape is a guess."
    if is_target and share > 1 - TARGET_IN_VIEW:
        yield review("outline", f"{text} It is a target: check it, or scan further.", role)
    elif share > 1 - IN_VIEW:
        apart_mm = (np.linalg.norm(unseen - unseen.clip(*each.box_mm), axis=1).min() for each in targets)
        if min(apart_mm) < NEAR_TARGET_MM:
            yield review("outline", f"{text} That is close to a target: check it, or scan further.", role)
        else:
            yield note("outline", text, role)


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
