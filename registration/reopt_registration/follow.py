"""From a case and today's image to the anatomy that `reopt.adapt` takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reopt.anatomy.image import Image
from reopt.arrays import Floats
from reopt.case import Case
from reopt.checks.contours import Match
from reopt.daily.anatomy import DailyAnatomy, as_todays, imaged_at
from reopt.errors import InputError
from reopt.findings import reported, review
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.registration import connection
from reopt.formats.intake import missing_slices
from reopt.heartbeat import watched
from reopt.kernels import one_blas_thread
from reopt.library.anatomy import Anatomy
from reopt.protocol.patient import targets_of
from reopt.stopwatch import Stopwatch
from reopt_registration.deformation import Deformation
from reopt_registration.planned import Planned
from reopt_registration.register import Registration, register_to
from reopt_registration.simulate import Day

HARD = 1.3  # a density
MATCH_DOUBTFUL_MM = 3.0  # between a registration object and our own match of the bones


@dataclass(frozen=True, repr=False)
class Followed(DailyAnatomy):
    registration: Registration


def follow(
    case: Case,
    image: Scan | Anatomy | Day,
    *,
    checkpoint: Callable[[], None] = lambda: None,
    watch: Stopwatch | None = None,
    side: Planned | None = None,
) -> Followed:
    """Carry the planning contours to today's image, and find its body.

    An anatomy or a simulated day gives only its image. `side` is the planning side, if not the case's own.
    """
    image = image.scan(case.anatomy.origin) if isinstance(image, Day) else image
    if not isinstance(image, Scan | Anatomy):
        raise InputError(f"An image is what `reopt.read_image` gives, not a {type(image).__name__}.")
    scan, findings = as_todays(image.scan if isinstance(image, Anatomy) else image, case)
    planned, frames = case.anatomy, (scan.origin.frame_uid, case.anatomy.origin.frame_uid)
    target = case.protocol.main_target(planned.structures)
    given = None if frames[0] == frames[1] else connection(scan.registrations, *frames)
    with watched(watch) as watch, watch.stage("register"):
        found = register_to(side or case.derived(_planned), scan.image, given, checkpoint)
    imaged_at_mm, doubts = imaged_at(scan, case)
    findings += [*missing_slices(scan.image, targets_of(found.structures, case.protocol)), *doubts]
    findings += found.findings
    rigid, place = found.deformation.rigid, np.r_[found.structures[target].centroid_mm, 1]
    if given is not None and (apart_mm := np.linalg.norm((given - rigid) @ place)) > MATCH_DOUBTFUL_MM:
        text = (
            f"The bones match {apart_mm:.1f} mm from where the registration object puts them. "
            "Check the match."
        )
        findings.append(review("registration", text))
    return Followed(
        origin=scan.origin,
        seen=scan.image,
        image=_with_assigned(found, planned.image, place[:3], frames[0] == frames[1]),
        structures=found.structures,
        match=Match(rigid, found.structures),
        density_sources=found.density_sources,
        findings=reported(findings)["findings"],
        imaged_at_mm=imaged_at_mm,
        registration=found,
    )


def _planned(case: Case) -> Planned:
    structures = case.anatomy.structures
    first, *others = case.protocol.drawn_targets(structures)
    targets = [first, *(role for role in others if role not in case.expected.scraps)]
    with one_blas_thread():
        return Planned(case.anatomy.image, structures, targets)


def _with_assigned(found: Registration, planning: Image, target_mm: Floats, same_frame: bool) -> Image:
    """Soft tissue follows the deformation, and what is hard the bones. The couch stays with the room.

    In another frame the room is not known. The couch is then put under the patient, and is not turned.
    """
    rigid, carried = Deformation(found.deformation.rigid), []
    for each in planning.assigned:
        if each.kind == "couch":
            structure = (
                each.structure
                if same_frame
                else each.structure.moved(target_mm - rigid.to_planning(target_mm[None])[0])
            )
        else:
            soft = each.kind == "tissue" and (each.density or 0) < HARD
            structure = (found.deformation if soft else rigid).carry(each.structure, found.image.slices_mm)
        carried += [] if structure.is_empty else [replace(each, structure=structure)]
    return replace(found.image, assigned=tuple(carried)) if carried else found.image
