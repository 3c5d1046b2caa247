"""One of a stored result's two plans, with what exporting and verifying it need."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Image
from reopt.arrays import Floats
from reopt.delivery.plan import Plan
from reopt.delivery.techniques import set_up
from reopt.dose.correction import UNCORRECTED, Correction
from reopt.dose.medium import Medium
from reopt.dose.positioning import medium_of
from reopt.errors import InputError
from reopt.formats.dicom.bundle import Bundle
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.registration import SpatialRegistration
from reopt.formats.dicom.rtplan_in import read_rtplan
from reopt.formats.sources import Source
from reopt.kernels import one_blas_thread
from reopt.library.scored import DicomContext
from reopt.machine.couch import LEVEL
from reopt.protocol.patient import derive
from reopt_service.contract.results import Choice, Result
from reopt_service.store.ledger import Row
from reopt_service.store.records import CaseRecord, Dose, RegistrationRecord, ResultRecord
from reopt_service.workflow.context import Context
from reopt_service.workflow.images import imaged


@dataclass(frozen=True)
class StoredPlan:
    context: Context
    row: Row  # the case, in the result's phase
    result: Result
    record: ResultRecord
    scheduled: bool

    @classmethod
    def of(cls, context: Context, case_id: str, fraction: int, plan: Choice) -> "StoredPlan":
        """A reference plan answers to either name."""
        if plan not in ("adapted", "scheduled"):
            raise InputError("Name the adapted or the scheduled plan.")
        result, record = context.result(row := context.store.case(case_id, fraction), fraction)
        return cls(context, row, result, record, scheduled=plan == "scheduled" and not result.is_reference)

    @property
    def dose(self) -> Dose:
        return (
            self.record.scheduled_dose if self.scheduled and self.record.scheduled_dose else self.record.dose
        )

    @property
    def plan(self) -> Choice:
        return "scheduled" if self.scheduled else "adapted"

    @property
    def uid(self) -> str:
        return self.result.uid_of(self.plan)

    @cached_property
    def case(self) -> CaseRecord:
        return self.context.record(self.row)

    @cached_property
    def image(self) -> RegistrationRecord | None:
        return (
            imaged(self.context, self.row, self.record.registration_id).record
            if self.record.registration_id
            else None
        )

    @cached_property
    def leaves(self) -> Plan:
        """As they are exported. Only a plan with MU has them here."""
        if self.scheduled:
            return self._placed(self.case.reference)
        return read_rtplan(Catalog.of([Source("rtplan.dcm", self.record.rtplan)]).files[0]).on(
            self.case.machine
        )

    @property
    def computed_on(self) -> Image:
        return (self.image.deformed or self.image.image) if self.image else self.case.image

    @cached_property
    def medium(self) -> Medium:
        structures = self.record.structures if self.image else self.case.structures
        return medium_of(self.computed_on, structures, self.case.protocol, self.case.machine)

    @property
    def gy_on_medium(self) -> Floats:
        grid = self.medium.grid
        return (
            self.dose.gy
            if grid == self.dose.grid
            else self.dose.grid.interpolate(self.dose.gy, grid.centres_mm())
        )

    @cached_property
    def bundle(self) -> Bundle:
        if not self.record.registration_id:
            return self._in_todays_frame()
        planning = self.case
        beam = self._placed(planning.reference).beams[0].beam
        match = SpatialRegistration.between(
            self.record.origin, beam, planning.origin, planning.warm_start.isocenter_mm
        )
        return replace(self._in_todays_frame(), registration=match)

    def _placed(self, plan: Plan) -> Plan:
        rotation_deg = self.result.couch_rotation_deg or LEVEL
        return plan.at(as_point(np.array(self.result.isocenter_mm)), as_point(np.array(rotation_deg)))

    def _in_todays_frame(self) -> Bundle:
        """The scheduled plan is written and checked when it is asked for, and is the same every time."""
        record, result = self.record, self.result
        made = record.made or f"{datetime.fromisoformat(result.created_at):%Y%m%d%H%M%S}"
        if not (self.scheduled and record.rtplan):
            parts = (
                record.origin,
                record.structures,
                record.structure_set_uid,
                record.rtplan,
                result.plan_uid,
                record.dose_uid,
            )
            return Bundle(
                *parts, made, result.roles, one_fraction=not result.is_reference, boli=self.computed_on.boli
            )
        case = self.case
        sitting = DicomContext(
            case.protocol,
            record.origin,
            case.image,
            record.structures,
            result.roles,
            case.reference_uid,
            record.structure_set_uid,
            made,
            boli=self.computed_on.boli,
        )
        moved = self._placed(case.reference)
        matrix_gy = self._scheduled_correction().taken_from(self.gy_on_medium)
        return sitting.checked("scheduled", moved, case.machine, self.medium, matrix_gy, limits=False)[0]

    def _scheduled_correction(self) -> Correction:
        """Only the check needs it, so it is computed again and not stored."""
        case, structures = self.case, self.record.structures
        if case.dose_engine == "pencil beam":
            return UNCORRECTED
        if not self.image:
            medium = (loaded := self.context.loaded(self.row)).setup.medium
            targets = derive(structures, case.protocol, medium.grid, medium.body).target_voxels
            return loaded.final_dose.correction.without(medium.gas_among(targets))
        beam = self._placed(case.reference).beams[0].beam
        setup, _ = set_up(
            self.computed_on,
            structures,
            case.protocol,
            case.machine,
            beam.isocenter_mm,
            couch_rotation_deg=beam.couch_rotation_deg,
        )
        with one_blas_thread():
            return case.reference.on(setup).final_dose(setup, case.protocol.fractions).correction
