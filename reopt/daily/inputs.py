"""What a day brings, an image or contours or both, as one set of structures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.case import Case
from reopt.checks.contours import Match
from reopt.checks.outline import unused_body
from reopt.checks.shape import is_same
from reopt.daily.anatomy import DailyAnatomy, unregistered, with_marks
from reopt.daily.contours import Canvas, Drawn, Outlines, from_files, from_outlines
from reopt.daily.scheduled import Today
from reopt.errors import InputError
from reopt.findings import Finding
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.registration import SpatialRegistration
from reopt.library.anatomy import Anatomy, Files
from reopt.library.scored import DicomContext
from reopt.protocol.patient import targets_of

PLANNING_DENSITIES = "Densities and the outline are those of the planning CT."


@dataclass(frozen=True)
class DailyInputs:
    anatomy: DailyAnatomy | None  # None for contours alone
    structures: Structures
    names: Mapping[str, str]  # by role
    findings: Sequence[Finding]

    @property
    def image(self) -> Image | None:
        """On which dose is computed."""
        return self.anatomy.image if self.anatomy else None

    @property
    def seen(self) -> tuple[Image, Origin] | None:
        return (self.anatomy.seen, self.anatomy.origin) if self.anatomy else None

    @property
    def match(self) -> Match | None:
        return self.anatomy.match if self.anatomy else None

    @property
    def density_sources(self) -> str:
        return self.anatomy.density_sources if self.anatomy else PLANNING_DENSITIES

    def couch_shift_mm(self, isocenter_mm: Point) -> Point | None:
        if not (self.anatomy and self.anatomy.imaged_at_mm):
            return None
        return as_point(np.subtract(self.anatomy.imaged_at_mm, isocenter_mm).round(1) + 0.0)

    def dicom_context(self, case: Case, today: Today) -> DicomContext:
        planned = case.anatomy
        image, origin = self.seen or (planned.image, planned.origin)
        names = {**planned.roles, **self.names} if self.match else self.names
        match = SpatialRegistration.between(
            origin, today.setup.beams[0], planned.origin, case.setup.isocenter_mm
        )
        return DicomContext(
            case.protocol,
            origin,
            image,
            today.patient.structures,
            names,
            case.reference_uid,
            registration=match,
        )


def read_inputs(
    case: Case,
    today: DailyAnatomy | Anatomy | None,
    contours: Outlines | Files | None,
    roles: Mapping[str, str],
    structure_set: str,
) -> DailyInputs:
    if not isinstance(today, DailyAnatomy | Anatomy | None):
        raise InputError(
            "An image alone has no contours. Give `reopt_registration.follow(case, image)` in its place."
        )
    if not (today or contours):
        raise InputError("There is nothing to adapt to. Give today's image, its contours, or both.")
    today, names = unregistered(today, case) if isinstance(today, Anatomy) else (today, {})
    canvas = (
        Canvas(today.seen, today.origin, True)
        if today
        else Canvas(case.anatomy.image, case.anatomy.origin, False)
    )
    if isinstance(contours, Mapping):
        drawn = from_outlines(contours, case, canvas)
    else:
        drawn = from_files(contours, roles, structure_set, case, canvas) if contours else Drawn()
    today = with_marks(today, drawn.isocenters_mm) if today and drawn.isocenters_mm else today
    findings = [*drawn.findings, *_unused_body(drawn, today, case), *_carried_over(today, drawn)]
    structures = {**today.structures, **drawn.structures} if today else drawn.structures
    return DailyInputs(today, structures, names | drawn.names, findings)


def _unused_body(drawn: Drawn, today: DailyAnatomy | None, case: Case) -> Iterator[Finding]:
    """Only an image says what lies within an outline."""
    known = today.structures if today else case.anatomy.structures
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
