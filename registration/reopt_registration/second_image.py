"""A second image, just before treatment: go, shift the couch, or adapt again."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.arrays import Floats, Point
from reopt.case import Case
from reopt.checks import couch_shift
from reopt.checks.position import ACTION_LEVEL_MM, anatomy_changed, dose_lost, on_tissue
from reopt.delivery.plan import Plan
from reopt.delivery.techniques import set_up
from reopt.dose.correction import UNCORRECTED
from reopt.errors import InputError
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import Scorecard, score
from reopt.findings import Finding, note, review
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.registration import connection
from reopt.kernels import one_blas_thread
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.machine.couch import LEVEL
from reopt.protocol.patient import centre_of
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
from reopt_registration.deformation import Deformation
from reopt_registration.follow import follow
from reopt_registration.planned import Planned

Verdict = Literal["go", "shift", "adapt"]
SEEN_DEG = 1.0  # a smaller rotation may be lost in the match
UNMARKED = note(
    "registration",
    "No isocentre is marked in the second image. It is taken to share the first one's coordinates, with the "
    "day's couch shift made, so that the machine's isocentre lies at the plan's.",
)


@dataclass(frozen=True)
class Approved:
    """A plan, on the day's first image."""

    plan: Plan
    anatomy: PlanningAnatomy  # with the image that was seen, and the contours that the plan was made for
    computed_on: Image
    isocenter_mm: Point
    couch_shift_mm: Point | None
    couch_rotation_deg: Point
    dvhs: Mapping[str, Dvh]


@dataclass(frozen=True)
class Position:
    verdict: Verdict
    causes: tuple[str, ...]  # of a verdict to adapt
    couch_shift_mm: Point  # that would bring the target to its place, from where the patient lies now
    rotation_deg: float
    scorecard: Scorecard  # after that shift, unless the verdict is to go
    protocol: Protocol  # with the goals that were asked
    findings: tuple[Finding, ...]


def check_position(
    case: Case, approved: Approved, scan: Scan, checkpoint: Callable[[], None], watch: Stopwatch
) -> Position:
    first, protocol = approved.anatomy, case.protocol
    if scan.image.digest == first.image.digest:
        raise InputError("This is the day's first image again. Send the one that was taken just now.")
    machine_mm, findings = _machines_isocenter(scan, approved)
    seen = replace(first, image=replace(first.image, assigned=approved.computed_on.assigned))
    densities = None if approved.computed_on is first.image else approved.computed_on
    with one_blas_thread(), watch.stage("register"):
        side = Planned(first.image, first.structures, protocol.drawn_targets(first.structures), densities)
    try:
        now = follow(replace(case, anatomy=seen), scan, checkpoint=checkpoint, watch=watch, side=side)
    except InputError as error:
        raise InputError(_of_the_first_image(str(error))) from None
    findings += [
        replace(each, text=_of_the_first_image(each.text))
        for each in now.findings
        if each != couch_shift.SHARED_FRAME
    ]
    before_mm, centre_mm = centre_of(first.structures, protocol), centre_of(now.structures, protocol)
    wanted_mm = as_point((approved.isocenter_mm + centre_mm - before_mm).round(1))
    shift_mm = np.subtract(machine_mm, wanted_mm).round(1) + 0.0
    bones = Deformation(now.registration.deformation.rigid)
    pushed_mm = float(np.linalg.norm(bones.to_planning(centre_mm[None])[0] - before_mm))
    changes = tuple(
        anatomy_changed((first.image, first.structures), (scan.image, now.structures), pushed_mm, protocol)
    )
    rotation_deg = now.registration.checks.rotation_deg
    turn_deg, unturned = _rotation_to_come(approved, rotation_deg, scan)
    findings += unturned
    asked = on_tissue(protocol, first.structures)

    def scored(isocenter_mm: Point) -> tuple[Scorecard, tuple[str, ...]]:
        setup, patient = set_up(
            now.image, now.structures, protocol, case.machine, isocenter_mm, watch, turn_deg
        )
        with one_blas_thread(), watch.stage("score"):
            setup = setup.holding(UNCORRECTED) if case.setup.held else setup
            card = score(
                approved.plan.on(setup).course_dose(setup, protocol.fractions), patient.tissues, asked
            )
        return card, (*changes, *dose_lost(card, approved.dvhs, asked))

    may_stay = not changes and np.linalg.norm(shift_mm) <= ACTION_LEVEL_MM
    card, causes = scored(machine_mm if may_stay else wanted_mm)
    if may_stay and causes:
        may_stay, (card, causes) = False, scored(wanted_mm)
    findings += [
        *couch_shift.shift_findings(as_point(shift_mm)),
        *_like_the_days_shift(shift_mm, approved, scan),
    ]
    verdict: Verdict = "adapt" if causes else "go" if may_stay else "shift"
    return Position(verdict, causes, as_point(shift_mm), rotation_deg, card, asked, tuple(findings))


def _machines_isocenter(scan: Scan, approved: Approved) -> tuple[Point, list[Finding]]:
    """In the second image. Without it, a match says nothing about the couch."""
    marked_mm, doubts = couch_shift.agreed(scan.isocenters_mm)
    if marked_mm:
        return marked_mm, []
    if doubts:
        raise InputError(doubts[0].text)
    if scan.anonymous or scan.origin.frame_uid == (frame_uid := approved.anatomy.origin.frame_uid):
        return approved.isocenter_mm, [UNMARKED]
    if (matrix := connection(scan.registrations, frame_uid, scan.origin.frame_uid)) is None:
        raise InputError(
            "The second image has a frame of reference of its own, and nothing says where the machine's "
            "isocentre lay in it. Send the structure set that marks it."
        )
    text = (
        "No isocentre is marked in the second image, and its registration object is taken to hold the "
        "couch's movement alone. If it is a match of the anatomy, it hides the motion: send the mark."
    )
    return as_point(matrix[:3] @ np.r_[approved.isocenter_mm, 1]), [review("registration", text)]


def _rotation_to_come(approved: Approved, seen_deg: float, scan: Scan) -> tuple[Point, list[Finding]]:
    """The day's couch rotation, unless the bones show that it has been made."""
    wanted_deg = approved.couch_rotation_deg
    if not any(wanted_deg) or seen_deg > np.linalg.norm(wanted_deg) / 2:
        return LEVEL, []
    text = (
        "The second image does not show the day's couch rotation (pitch {:.1f}, roll {:.1f}, yaw {:.1f} "
        "degrees). The plan is scored with it: check that it is made."
    ).format(*wanted_deg)
    is_sure = scan.isocenters_mm and np.linalg.norm(wanted_deg) > SEEN_DEG
    return wanted_deg, [(review if is_sure else note)("registration", text)]


def _like_the_days_shift(shift_mm: Floats, approved: Approved, scan: Scan) -> Iterator[Finding]:
    days_mm = np.array(approved.couch_shift_mm or (0, 0, 0))
    if np.linalg.norm(days_mm) <= 2 * ACTION_LEVEL_MM:
        return
    if scan.isocenters_mm and np.linalg.norm(shift_mm - days_mm) <= ACTION_LEVEL_MM:
        text = (
            "The day's couch shift seems not to have been made yet. This one includes it: make only this one."
        )
        yield review("registration", text)
    if not scan.isocenters_mm and np.linalg.norm(shift_mm + days_mm) <= ACTION_LEVEL_MM:
        text = (
            "This shift would undo the day's. If the image's coordinates are the room's and not the couch's, "
            "the patient has not moved: send the structure set that marks the isocentre."
        )
        yield review("registration", text)


def _of_the_first_image(text: str) -> str:
    """It takes the planning CT's place in the match."""
    return text.replace("the planning CT", "the first image").replace(
        "deformed planning CT", "deformed first image"
    )
