"""From today's image and contours to a checked plan."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np

from reopt import planning
from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image, outline_body
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.checks import couch_shift
from reopt.checks.contours import Match
from reopt.checks.course import History, course_findings, out_of_date, planning_ct_again
from reopt.checks.density import contents
from reopt.checks.outline import unused_body
from reopt.checks.shape import is_same
from reopt.errors import InputError, SolverError
from reopt.findings import Finding, note, reported, review
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.registration import SpatialRegistration
from reopt.formats.intake import missing_slices
from reopt.heartbeat import watched
from reopt.kernels import one_blas_thread
from reopt.library.anatomy import Anatomy, Files
from reopt.library.case import Case
from reopt.library.contours import Canvas, Drawn, Outlines, from_drawing, from_files, from_outlines
from reopt.library.scored import ScoredPlan, Sitting
from reopt.optimize.closest import Solver
from reopt.protocol.patient import targets_of
from reopt.stopwatch import Stopwatch

PLANNING_DENSITIES = "Densities and the outline are those of the planning CT."


@dataclass(frozen=True, repr=False)
class DailyAnatomy:
    """Today's patient, in the frame of today's image."""

    origin: Origin
    seen: Image
    image: Image  # for dose: the one that was seen, or one that the planning CT fills in
    structures: Structures
    match: Match | None  # None if it was not registered
    density_sources: str
    findings: tuple[Finding, ...]
    imaged_at_mm: Point | None  # the point that lay at the machine's isocentre, if that is known

    def __repr__(self) -> str:
        volumes = ", ".join(f"{role} {each.volume_cc:.0f} cc" for role, each in self.structures.items())
        return "\n".join([*map(str, self.findings), f"Today: {volumes}. {self.density_sources}"])


@dataclass(frozen=True, repr=False)
class AdaptedDay:
    recommended: Literal["adapted", "scheduled", "neither"]
    reason: str
    findings: tuple[Finding, ...]  # those for review first
    adapted: ScoredPlan
    scheduled: ScoredPlan  # the reference plan, on today's anatomy
    couch_shift_mm: Point | None  # (left, posterior, superior), where the patient's position is known
    density_sources: str
    depth_changes_mm: tuple[float, ...]  # by beam, against planning
    volume_ratios: Mapping[str, float]  # of the contours that were used, against planning
    drawn: Structures  # as they came, before any margin was grown
    outcome: planning.Outcome

    def export(
        self, folder: str | PathLike[str], plan: Literal["adapted", "scheduled"] = "adapted"
    ) -> list[Path]:
        """Write one plan's rtplan.dcm and rtdose.dcm, for one fraction, and rtstruct.dcm.

        An image with a frame of reference of its own also gets reg.dcm, its match to the planning frame.
        """
        if plan not in ("adapted", "scheduled"):
            raise InputError(f"`plan` is 'adapted' or 'scheduled', not {plan!r}.")
        return (self.adapted if plan == "adapted" else self.scheduled).export(folder)

    def __repr__(self) -> str:
        lines = [
            *map(str, self.findings),
            f"Recommended: {self.recommended}. {self.reason} {self.density_sources}",
        ]
        return "\n".join([*lines, repr(self.scheduled), repr(self.adapted)])


class NoAdaptedPlan(SolverError):
    def __init__(self, message: str, scheduled: ScoredPlan) -> None:
        super().__init__(message)
        self.scheduled = scheduled


def adapt(
    case: Case,
    today: DailyAnatomy | Anatomy | None = None,
    contours: Outlines | Files | None = None,
    *,
    roles: Mapping[str, str] | None = None,
    structure_set: str = "",
    history: History | None = None,
    solver: Solver | None = None,
    watch: Stopwatch | None = None,
) -> AdaptedDay:
    """Re-optimize for today, and score the reference plan beside it.

    `today` is what `reopt_registration.follow` found, or another anatomy with its own contours. `contours`
    replace its structures role by role. Without `today` they are in the planning frame, and all are needed.
    """
    if not isinstance(today, DailyAnatomy | Anatomy | None):
        raise InputError(
            "An image alone has no contours. Give `reopt_registration.follow(case, image)` in its place."
        )
    if not (today or contours):
        raise InputError("There is nothing to adapt to. Give today's image, its contours, or both.")
    with watched(watch) as watch, one_blas_thread():
        with watch.stage("read"):
            today, names = _unregistered(today, case) if isinstance(today, Anatomy) else (today, {})
            canvas = (
                Canvas(today.seen, today.origin, True)
                if today
                else Canvas(case.cast.image, case.cast.origin, False)
            )
            if isinstance(contours, Mapping):
                drawn = from_outlines(contours, case, canvas)
            else:
                drawn = (
                    from_files(contours, roles or {}, structure_set, case, canvas) if contours else Drawn()
                )
        today = _with_marks(today, drawn.isocenters_mm) if today and drawn.isocenters_mm else today
        findings = [*drawn.findings, *_unused_body(drawn, today, case), *_carried_over(today, drawn)]
        findings += course_findings(
            history or History(), case.protocol.fractions, (today.seen, today.origin) if today else None
        )
        structures = {**today.structures, **drawn.structures} if today else drawn.structures
        return _adapted(case, today, structures, names | drawn.names, findings, solver or Solver(), watch)


def as_todays(scan: Scan, case: Case) -> tuple[Scan, list[Finding]]:
    """The image as this patient's, or a refusal."""
    if case.cast.imported:
        raise InputError(
            "This case's dose matrix was imported, and cannot follow an image. Adapt it to contours alone."
        )
    planned = case.cast.origin
    if scan.anonymous:
        origin = scan.origin.model_copy(update={"tags": planned.tags})
        scan = replace(scan, origin=origin, image=replace(scan.image, position=case.cast.image.position))
    if scan.unplaced:
        assumed = note(
            "input",
            "The image does not say how the patient lies. "
            f"It is taken to be {case.cast.image.position}, as at planning.",
        )
        scan = replace(
            scan,
            image=replace(scan.image, position=case.cast.image.position),
            findings=(*scan.findings, assumed),
        )
    planned.require_patient("Today's image", scan.origin.patient_id)
    if scan.image.position != (position := case.cast.image.position):
        raise InputError(f"The patient lies {scan.image.position} today, and lay {position} at planning.")
    return scan, [
        *scan.findings,
        *out_of_date(scan.origin.known_dates, planned.known_dates, "the planning CT"),
        *planning_ct_again(scan, case.cast.image, planned),
    ]


def imaged_at(scan: Scan, case: Case) -> tuple[Point | None, list[Finding]]:
    """Where nothing marks it, a patient in the planning frame is taken to lie at the planned isocentre."""
    if not scan.isocenters_mm and scan.origin.frame_uid == case.cast.origin.frame_uid:
        return case.prepared.setup.isocenter_mm, [couch_shift.SHARED_FRAME]
    return couch_shift.agreed(scan.isocenters_mm)


def _with_marks(today: DailyAnatomy, marks_mm: Sequence[Point]) -> DailyAnatomy:
    """An isocentre that is marked with the contours replaces one that was only assumed."""
    assumed = couch_shift.SHARED_FRAME in today.findings
    earlier_mm = [today.imaged_at_mm] if today.imaged_at_mm and not assumed else []
    imaged_at_mm, doubts = couch_shift.agreed([*marks_mm, *earlier_mm])
    findings = [each for each in today.findings if each != couch_shift.SHARED_FRAME]
    return replace(today, imaged_at_mm=imaged_at_mm, findings=(*findings, *doubts))


def _adapted(
    case: Case,
    daily: DailyAnatomy | None,
    drawn: Structures,
    names: Mapping[str, str],
    findings: list[Finding],
    solver: Solver,
    watch: Stopwatch,
) -> AdaptedDay:
    today = planning.meet(
        case.prepared, drawn, daily.image if daily else None, watch, daily.match if daily else None
    )
    origin, image = (daily.origin, daily.seen) if daily else (case.cast.origin, case.cast.image)
    used, names = today.patient.structures, {**case.cast.roles, **names} if daily and daily.match else names
    registration = SpatialRegistration.between(
        origin, today.setup.isocenter_mm, case.cast.origin, case.prepared.setup.isocenter_mm
    )
    sitting = Sitting(
        case.protocol, origin, image, used, names, case.reference_uid, registration=registration
    )
    scheduled = ScoredPlan("scheduled", sitting, today.setup, today.scheduled, own_segments=False)
    try:
        adaptation = planning.adapt(case.prepared, today, solver, watch)
        adapted = ScoredPlan("adapted", sitting, today.setup, adaptation.adapted.delivered)
        with watch.stage("check"):
            _ = adapted.checked
    except SolverError as error:
        missed = len(today.scheduled.scorecard.missed)
        standing = f"misses {missed} goal(s)" if missed else "meets every goal"
        raise NoAdaptedPlan(
            f"No adapted plan could be had: {error}. The scheduled plan {standing} today.", scheduled
        ) from error

    shift_mm = None
    if daily:
        if daily.imaged_at_mm:
            shift_mm = as_point(np.subtract(daily.imaged_at_mm, today.setup.isocenter_mm).round(1) + 0.0)
        findings += couch_shift.shift_findings(shift_mm)
    planned = case.cast.structures
    return AdaptedDay(
        recommended=adaptation.recommended,
        reason=adaptation.reason,
        findings=reported([*findings, *adaptation.adapted.findings])["findings"],
        adapted=adapted,
        scheduled=scheduled,
        couch_shift_mm=shift_mm,
        density_sources=daily.density_sources if daily else PLANNING_DENSITIES,
        depth_changes_mm=today.depth_changes_mm,
        volume_ratios={
            role: used[role].volume_cc / planned[role].volume_cc for role in planned if role != "body"
        },
        drawn=drawn,
        outcome=adaptation.adapted,
    )


def _unregistered(anatomy: Anatomy, case: Case) -> tuple[DailyAnatomy, dict[str, str]]:
    if anatomy.imported:
        raise InputError("A day's anatomy is an image with contours, and this is a dose matrix.")
    scan, findings = as_todays(anatomy.scan, case)
    drawing = replace(anatomy.drawing, patient_id=None) if scan.anonymous else anatomy.drawing
    drawn = from_drawing(
        drawing, anatomy.catalog, anatomy.roles, case, Canvas(scan.image, scan.origin, False)
    )
    structures = {
        **drawn.structures,
        "body": drawn.structures.get("body") or drawn.body or outline_body(scan.image),
    }
    imaged_at_mm, doubts = imaged_at(scan, case)
    findings += missing_slices(scan.image, targets_of(structures, case.protocol))
    findings += [*contents(scan.image, structures, case.protocol), *doubts]
    image = replace(scan.image, assigned=drawing.assigned(scan.image.slices_mm))
    if lost := {each.name for each in case.cast.image.assigned} - {each.name for each in image.assigned}:
        findings.append(
            review(
                "density",
                f"The density that {min(lost)!r} had at planning is not in today's anatomy. "
                "Register the image, which carries it.",
            )
        )
    sources = "Densities are those of today's image, taken as they are."
    daily = DailyAnatomy(
        scan.origin, scan.image, image, structures, None, sources, tuple(findings), imaged_at_mm
    )
    return daily, drawn.names


def _unused_body(drawn: Drawn, today: DailyAnatomy | None, case: Case) -> Iterator[Finding]:
    """Only an image says what lies within an outline."""
    known = today.structures if today else case.cast.structures
    sent = drawn.body or (None if today else drawn.structures.get("body"))
    if sent and not is_same(sent, known["body"]):
        yield unused_body(sent, known["body"], targets_of(known, case.protocol), imaged=bool(today))


def _carried_over(today: DailyAnatomy | None, drawn: Drawn) -> list[Finding]:
    """A doubt about a carried contour goes with that contour, once a person has replaced it."""
    if not today:
        return []
    edited = {
        role for role, each in drawn.structures.items() if not is_same(each, today.structures.get(role, each))
    }
    return [each for each in today.findings if not (each.code == "registration" and each.structure in edited)]
