"""Today's image as this patient's, with its contours."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from reopt.anatomy.image import Image, outline_body
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.case import Case
from reopt.checks import couch_shift
from reopt.checks.contours import Match
from reopt.checks.course import out_of_date, planning_ct_again
from reopt.checks.density import contents
from reopt.checks.scraps import with_scraps
from reopt.daily.contours import Canvas, from_drawing
from reopt.daily.traced import Memo
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.intake import missing_slices
from reopt.library.anatomy import Anatomy
from reopt.protocol.patient import targets_of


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
    memo: Memo = field(default_factory=Memo, kw_only=True, compare=False)

    def __repr__(self) -> str:
        volumes = ", ".join(f"{role} {each.volume_cc:.0f} cc" for role, each in self.structures.items())
        return "\n".join([*map(str, self.findings), f"Today: {volumes}. {self.density_sources}"])


def as_todays(scan: Scan, case: Case) -> tuple[Scan, list[Finding]]:
    """The image as this patient's, or a refusal."""
    if case.anatomy.imported:
        raise InputError(
            "This case's dose matrix was imported, and cannot follow an image. Adapt it to contours alone."
        )
    planned = case.anatomy.origin
    if scan.anonymous:
        origin = scan.origin.model_copy(update={"tags": planned.tags})
        scan = replace(scan, origin=origin, image=replace(scan.image, position=case.anatomy.image.position))
    if scan.unplaced:
        assumed = note(
            "input",
            "The image does not say how the patient lies. "
            f"It is taken to be {case.anatomy.image.position}, as at planning.",
        )
        scan = replace(
            scan,
            image=replace(scan.image, position=case.anatomy.image.position),
            findings=(*scan.findings, assumed),
        )
    planned.require_patient("Today's image", scan.origin.patient_id)
    if scan.image.position != (position := case.anatomy.image.position):
        raise InputError(f"The patient lies {scan.image.position} today, and lay {position} at planning.")
    return scan, [
        *scan.findings,
        *out_of_date(scan.origin.known_dates, planned.known_dates, "the planning CT"),
        *planning_ct_again(scan, case.anatomy.image, planned),
    ]


def imaged_at(scan: Scan, case: Case) -> tuple[Point | None, list[Finding]]:
    """Where nothing marks it, a patient in the planning frame is taken to lie at the planned isocentre."""
    if not scan.isocenters_mm and scan.origin.frame_uid == case.anatomy.origin.frame_uid:
        return case.setup.isocenter_mm, [couch_shift.SHARED_FRAME]
    return couch_shift.agreed(scan.isocenters_mm)


def with_marks(today: DailyAnatomy, marks_mm: Sequence[Point]) -> DailyAnatomy:
    """An isocentre that is marked with the contours replaces one that was only assumed."""
    assumed = couch_shift.SHARED_FRAME in today.findings
    earlier_mm = [today.imaged_at_mm] if today.imaged_at_mm and not assumed else []
    imaged_at_mm, doubts = couch_shift.agreed([*marks_mm, *earlier_mm])
    findings = [each for each in today.findings if each != couch_shift.SHARED_FRAME]
    return replace(today, imaged_at_mm=imaged_at_mm, findings=(*findings, *doubts))


def unregistered(anatomy: Anatomy, case: Case) -> tuple[DailyAnatomy, dict[str, str]]:
    if anatomy.imported:
        raise InputError("A day's anatomy is an image with contours, and this is a dose matrix.")
    scan, findings = as_todays(anatomy.scan, case)
    drawing = replace(anatomy.drawing, patient_id=None) if scan.anonymous else anatomy.drawing
    drawn = from_drawing(
        drawing, anatomy.catalog, anatomy.roles, case, Canvas(scan.image, scan.origin, False)
    )
    structures = {
        **with_scraps(case.anatomy.structures, drawn.structures, case.protocol),
        "body": drawn.structures.get("body") or drawn.body or outline_body(scan.image),
    }
    imaged_at_mm, doubts = imaged_at(scan, case)
    findings += missing_slices(scan.image, targets_of(structures, case.protocol))
    findings += [*contents(scan.image, structures, case.protocol), *doubts]
    image = replace(scan.image, assigned=drawing.assigned(scan.image.slices_mm))
    if image.boli and not case.anatomy.image.boli:
        text = f"The bolus {image.boli[0].name!r} is left out, for the reference plan has none."
        findings.append(review("density", text))
        image = replace(image, assigned=tuple(each for each in image.assigned if each.kind != "bolus"))
    if lost := {each.name for each in case.anatomy.image.assigned} - {each.name for each in image.assigned}:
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
