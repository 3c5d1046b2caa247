"""Registering a day's image, and keeping what was found."""

import uuid
from dataclasses import dataclass
from typing import Any, cast

from reopt.case import Case
from reopt.checks.contours import Match
from reopt.daily.anatomy import DailyAnatomy
from reopt.findings import reported
from reopt.formats.dicom.rtstruct import write_rtstruct
from reopt.library.anatomy import read_image
from reopt.stopwatch import Stopwatch
from reopt_registration import follow
from reopt_service.contract.errors import Conflict
from reopt_service.contract.requests import DailyImage, Registered
from reopt_service.contract.results import Registration
from reopt_service.store.archive import pack, unpack
from reopt_service.store.ledger import Row
from reopt_service.store.phases import phase_of
from reopt_service.store.records import RegistrationRecord
from reopt_service.store.store import Entry
from reopt_service.workflow.context import Context


@dataclass(frozen=True)
class Imaged:
    summary: Registration
    record: RegistrationRecord

    def anatomy(self, case: Case) -> DailyAnatomy:
        record, summary = self.record, self.summary
        planned_mm = None if summary.couch_shift_mm is None else case.setup.isocenter_mm
        return DailyAnatomy(
            origin=record.origin,
            seen=record.image,
            image=record.deformed or record.image,
            structures=record.structures,
            match=Match(record.deformation.rigid, record.structures),
            density_sources=summary.density_sources or f"Densities are those of the {summary.density}.",
            findings=tuple(summary.findings),
            imaged_at_mm=record.imaged_at_mm or planned_mm,
        )

    def entry(self, caller: str, request_id: str = "", mark: str = "") -> Entry:
        answer, name = self.summary.model_dump_json(), self.summary.registration_id
        return Entry("registration", lambda _: answer, pack(self.record), caller, name, request_id, mark)


def register_image(context: Context, request: DailyImage) -> Registered:
    case, made = context.store.case(request.case_id), []

    def register(mark: str) -> str:
        made.append(registered(context, request, case, context.call.stopwatch()))
        if not request.request_id and (latest := _latest_if_same(context, case, made[0].summary)):
            return latest.model_dump_json()
        return context.store.add_entries(case, [made[0].entry(context.call.caller, request.request_id, mark)])

    summary = Registration.model_validate_json(context.once(request, register))
    record = (
        made[0] if made and made[0].summary == summary else imaged(context, case, summary.registration_id)
    ).record
    context.images.put(summary.registration_id, record)
    contours = {role: structure.contours() for role, structure in record.structures.items()}
    return Registered(summary, contours, write_rtstruct(record.structures, record.origin))


def _latest_if_same(context: Context, case: Row, new: Registration) -> Registration | None:
    """An image that is brought again, with nothing new about it, stays one image."""
    for row in context.store.entries(case, "registration")[-1:]:
        latest = Registration.model_validate_json(row.answer)
        if latest == new.model_copy(update={"registration_id": row.name, "seconds": latest.seconds}):
            return latest
    return None


def registered(context: Context, request: DailyImage, row: Row, watch: Stopwatch) -> Imaged:
    case = context.loaded(row)
    scan = read_image(request.files, series=request.series, watch=watch)
    today = follow(case, scan, checkpoint=context.call.checkpoint, watch=watch)
    found, target, shift_mm = today.registration, case.protocol.main_target(today.structures), None
    if today.imaged_at_mm:
        offset_mm = case.anatomy.structures[target].centroid_mm - case.setup.isocenter_mm
        shift_mm = (
            (offset_mm + today.imaged_at_mm - today.structures[target].centroid_mm).round(1) + 0.0
        ).tolist()
    summary = Registration(
        registration_id=uuid.uuid4().hex,
        method=found.method,
        density=found.density,
        density_sources=found.density_sources,
        frame_of_reference_uid=today.origin.frame_uid,
        couch_shift_mm=shift_mm,
        series_uid=today.origin.series_uid,
        image_dates=today.origin.known_dates,
        image_digest=today.seen.digest,
        phase=phase_of(row),
        seconds=watch.seconds()["register"],
        **vars(found.checks),
        **cast(dict[str, Any], reported(today.findings)),
    )
    deformed = None if today.image is today.seen else today.image
    record = RegistrationRecord(
        today.origin, today.seen, deformed, today.structures, found.deformation, today.imaged_at_mm
    )
    return Imaged(summary, record)


def imaged_in_phase(context: Context, case: Row, registration_id: str) -> Imaged:
    """For a new plan. Its match and contours are of one phase's planning anatomy."""
    image = imaged(context, case, registration_id)
    if image.summary.phase != phase_of(case):
        raise Conflict(
            f"That image was registered in phase {image.summary.phase}, and the case is in phase "
            f"{phase_of(case)}. Register it again: its edits are kept."
        )
    return image


def imaged(context: Context, case: Row, registration_id: str) -> Imaged:
    row = context.store.entry(case, "registration", registration_id)
    record = context.images.get(
        registration_id, lambda: unpack(RegistrationRecord, context.store.read(case, row))
    )
    return Imaged(Registration.model_validate_json(row.answer), record)
