"""What arrived for one patient: is it whole, whose case is it, and what becomes of its plan?"""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pydicom

from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog, DicomFile, text
from reopt.formats.dicom.packed import decimals
from reopt.formats.dicom.rtstruct import read_rtstruct
from reopt.formats.sources import Source, read_sources
from reopt_service.contract.errors import Undelivered
from reopt_service.contract.requests import DailyImage, Day, fingerprint
from reopt_service.contract.results import CaseDetails, Registration, Result
from reopt_service.node.inbox import broke_off
from reopt_service.workflow.gate import why_held
from reopt_service.workflow.workflow import Workflow


def adapt_and_hand_over(
    folder: Path, workflow: Workflow, made: Callable[[Result], None]
) -> tuple[str, str | None]:
    """The outcome, and why the day waits for a person, if it does."""
    if broke_off(folder):
        raise InputError("The series is incomplete: its transfer broke off. Send all of it again.")
    files = read_sources(folder)
    patient_id = text(pydicom.dcmread(io.BytesIO(files[0].content)), "PatientID")
    made(result := workflow.reoptimize(day_from(files, patient_id, workflow)))
    # Of a day that is sent again, that is the stored answer, without what has been found since.
    result = workflow.get_fraction(result.case_id, result.fraction)
    if not (cause := why_held(result)):
        if result.recommended == "scheduled":
            return "scheduled", None
        try:
            workflow.hand_over(result.case_id, result.fraction)
        except (InputError, Undelivered) as error:
            cause = str(error).rstrip(".")
        else:
            return "sent", None
    return (
        "held",
        f"Result {result.fraction} of {result.case_id!r} is stored, and was not sent on: {cause}.",
    )


def day_from(files: Sequence[Source], patient_id: str, workflow: Workflow) -> Day:
    cases = workflow.store.cases_of(patient_id) if patient_id else []
    if len(cases) != 1:
        raise InputError(
            f"{len(cases)} cases belong to this patient, and exactly one must. "
            "Adapt by hand with `reopt adapt`."
        )
    case, catalog = cases[0], Catalog.of(files)
    catalog.require_whole()
    series, sets = catalog.series(), catalog.of_kind("RTSTRUCT")
    if len(series) > 1 or len(sets) > 1 or not (series or sets):
        raise InputError(
            "One daily series, one structure set, or one of each can be adapted, and this is none of those."
        )
    drawing, image, registration_id = read_rtstruct(sets[0]) if sets else None, None, ""
    others = [file.source for file in catalog.of_kind("REG")]
    if series:
        ((uid, slices),) = series.items()
        if drawing and drawing.series_uid not in ("", uid):
            raise InputError("The structure set was drawn on another series than the one that came with it.")
        _require_complete(slices, drawing.image_uids if drawing else frozenset())
        image = DailyImage(
            case_id=case.case_id, files=[*{file.name: file.source for file in slices}.values(), *others]
        )
    elif drawing:
        known = [
            Registration.model_validate_json(row.answer)
            for row in workflow.store.entries(case, "registration")
        ]
        registration_id = next(
            (r.registration_id for r in reversed(known) if r.series_uid == drawing.series_uid), ""
        )
        if not registration_id and drawing.series_uid not in (
            "",
            CaseDetails.model_validate_json(case.details).series_uid,
        ):
            raise InputError(
                "The structure set was drawn on an image that has not arrived. Send the two together."
            )
    phase_key = f"{case.key} {case.reference}" if case.reference else case.key
    return Day(
        case_id=case.case_id,
        image=image,
        registration_id=registration_id,
        contour_files=[sets[0].source, *others] if sets else (),
        # Sent twice, it is one result.
        request_id=f"dicom-{fingerprint([phase_key, registration_id, *files])}",
    )


def _require_complete(slices: Sequence[DicomFile], drawn_on: frozenset[str]) -> None:
    """DICOM does not say where a series ends, so every hint that it gives is used."""
    with slices[0].reading():
        gaps = np.diff(np.unique([decimals(file.dataset, "ImagePositionPatient")[2] for file in slices]))
        numbers = {int(text(file.dataset, "InstanceNumber") or 0) for file in slices}
        stated = int(text(slices[0].dataset, "ImagesInAcquisition") or 0)
    hints = {
        "its structure set refers to slices that did not arrive": bool(
            drawn_on - {file.uid for file in slices}
        ),
        f"it has {len(slices)} of the {stated} slices that it states": len(slices) < stated,
        "its slices' numbers do not run on from 1": len(numbers) > 1
        and (min(numbers) > 1 or max(numbers) - min(numbers) >= len(numbers)),
        "its slices are unevenly spaced": not len(gaps) or gaps.max() > 1.5 * gaps.min(),
    }
    if found := [hint for hint, holds in hints.items() if holds]:
        raise InputError(f"The series is incomplete: {found[0]}. Send all of it again.")
