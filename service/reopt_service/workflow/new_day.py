"""From today's image and contours to a checked plan."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reopt import planning
from reopt.arrays import Floats
from reopt.errors import InputError, SolverError
from reopt.evaluate.patient import Structures
from reopt.evaluate.surprises import shift_surprises
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.registration import connection
from reopt.formats.intake import catalog_of, find_scan, missing_slices
from reopt.optimize.closest import Solver
from reopt.stopwatch import Stopwatch
from reopt_registration import register
from reopt_registration.deformation import Deformation
from reopt_service.errors import NoPlan
from reopt_service.requests import DailyImage
from reopt_service.results import Registration
from reopt_service.store.records import CaseRecord, Dose, RegistrationRecord
from reopt_service.workflow import describe
from reopt_service.workflow.contours import require_patient
from reopt_service.workflow.release import Released, release

MATCH_DOUBTFUL_MM = 3.0  # between a registration object and our own match of the bones
COUCH_DOUBTFUL_MM = 30.0


@dataclass(frozen=True)
class Loaded:
    case_id: str
    record: CaseRecord
    case: planning.Case

    @property
    def nbytes(self) -> int:
        medium = self.case.setup.medium
        return self.case.setup.matrix.nbytes + self.record.image.hu.nbytes + 3 * medium.density.nbytes


@dataclass(frozen=True)
class Imaged:
    summary: Registration
    record: RegistrationRecord


def register_day(
    request: DailyImage, case: CaseRecord, checkpoint: Callable[[], None], watch: Stopwatch
) -> Imaged:
    with watch.stage("read"):
        catalog = catalog_of(request.files)
        scan = find_scan(catalog, request.series)
        if scan.anonymous:
            scan = replace(
                scan,
                origin=scan.origin.model_copy(update={"tags": case.origin.tags}),
                image=replace(scan.image, position=case.image.position),
            )
        require_patient("Today's image", scan.origin.patient_id, case.origin)
        same_frame = scan.origin.frame_uid == case.origin.frame_uid
        given = (
            None
            if same_frame
            else connection(catalog.of_kind("REG"), scan.origin.frame_uid, case.origin.frame_uid)
        )
    return register_scan(scan, given, case, checkpoint, watch)


def register_scan(
    scan: Scan, given: Floats | None, case: CaseRecord, checkpoint: Callable[[], None], watch: Stopwatch
) -> Imaged:
    """`given` is what a registration object says of the two frames."""
    if case.imported:
        raise InputError(
            "This case's dose matrix was imported, and cannot follow an image. Adapt it to contours alone."
        )
    with watch.stage("register"):
        target = case.protocol.main_target(case.structures)
        found = register(case.image, case.structures, scan.image, target, given, checkpoint)
    planned_mm, today_mm = case.structures[target].centroid_mm, found.structures[target].centroid_mm
    warnings = [*scan.warnings, *missing_slices(scan.image, found.structures[target]), *found.warnings]
    if (
        given is not None
        and (apart := np.linalg.norm((given - found.deformation.rigid) @ np.r_[today_mm, 1]))
        > MATCH_DOUBTFUL_MM
    ):
        warnings.append(
            f"Review the registration: the bones match {apart:.1f} mm from where the registration "
            "object puts them."
        )
    summary = Registration(
        registration_id=uuid.uuid4().hex,
        method=found.method,
        density=found.density,
        frame_of_reference_uid=scan.origin.frame_uid,
        couch_shift_mm=_rounded(planned_mm - today_mm)
        if scan.origin.frame_uid == case.origin.frame_uid
        else None,
        series_uid=scan.origin.series_uid,
        **vars(found.checks),
        warnings=warnings,
        seconds=watch.seconds()["register"],
    )
    deformed = None if found.image is scan.image else found.image
    return Imaged(
        summary, RegistrationRecord(scan.origin, scan.image, deformed, found.structures, found.deformation)
    )


def adapt_day(
    loaded: Loaded, drawn: Structures, imaged: Imaged | None, solver: Solver, watch: Stopwatch
) -> Released:
    case, protocol = loaded.case, loaded.case.protocol
    image, origin, warnings = None, loaded.record.origin, []
    if imaged:
        image, origin, target = (
            imaged.record.deformed or imaged.record.image,
            imaged.record.origin,
            protocol.main_target(case.structures),
        )
        against_bone_mm = Deformation(imaged.record.deformation.rigid).to_planning(
            drawn[target].centroid_mm[None]
        )[0]
        moved_mm = float(np.linalg.norm(against_bone_mm - case.structures[target].centroid_mm))
        warnings = [*imaged.summary.warnings, *shift_surprises(target, moved_mm, protocol)]
    today = planning.meet(case, drawn, image, watch)
    scheduled = describe.score(today.scheduled, protocol, case.setup.is_calibrated)
    try:
        adaptation = planning.adapt(case, today, solver, watch)
        with watch.stage("check"):
            released = release(
                adaptation.adapted,
                protocol,
                origin,
                drawn,
                solver,
                loaded.case_id,
                loaded.record.reference_uid,
            )
    except SolverError as error:
        kind = type(error) if isinstance(error, NoPlan) else NoPlan
        standing = (
            "meets every goal"
            if scheduled.status == "met"
            else f"misses {sum(not g.met for g in scheduled.goals)} goal(s)"
        )
        raise kind(
            f"No adapted plan could be had: {error}. The scheduled plan {standing} today.", scheduled
        ) from error

    shift_mm = np.subtract(case.setup.isocenter_mm, today.setup.isocenter_mm)
    known = imaged is not None and imaged.summary.couch_shift_mm is not None
    if known and np.linalg.norm(shift_mm) > COUCH_DOUBTFUL_MM:
        warnings.append(f"The couch shift is {np.linalg.norm(shift_mm):.0f} mm. Check the patient's setup.")
    changes = {
        "scheduled": scheduled,
        "recommended": adaptation.recommended,
        "warnings": [*warnings, *released.result.warnings],
        "couch_shift_mm": _rounded(shift_mm) if known else None,
        "registration": imaged.summary if imaged else None,
        "density": imaged.summary.density if imaged else "planning CT",
    }
    record = replace(
        released.record,
        registration_id=imaged.summary.registration_id if imaged else "",
        scheduled_dose=Dose.of(today.setup.medium.grid, today.scheduled.dose_gy),
    )
    return Released(released.result.model_copy(update=changes), record)


def _rounded(vector_mm: Floats) -> list[float]:
    return (vector_mm.round(1) + 0.0).tolist()
