"""The dose delivered so far, on the planning anatomy, and the course that it is heading for."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from reopt.anatomy.image import filled, largest_part
from reopt.anatomy.structure import Structures
from reopt.arrays import Floats
from reopt.checks.shape import is_same
from reopt.evaluate.course import CourseDose, Report, Share
from reopt.evaluate.dvh import Dvh
from reopt.findings import Finding, note, reported, review
from reopt.formats.dicom.origin import VERSION
from reopt.protocol.patient import derive
from reopt_registration.by_contours import match_contours
from reopt_service.contract.results import Course, Result, Score
from reopt_service.store import derived
from reopt_service.store.archive import pack, unpack
from reopt_service.store.ledger import Row
from reopt_service.store.records import RegistrationRecord, ResultRecord
from reopt_service.workflow import describe
from reopt_service.workflow.cases import course_findings
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.images import imaged


class _Planned:
    """A case's planning anatomy and reference dose, from the store alone: no matrix is traced."""

    def __init__(self, context: Context, case_id: str) -> None:
        self.context, self.row = context, context.store.case(case_id)
        with context.store.ledger(self.row) as ledger:
            self.given, state = ledger.deliveries, CourseState(ledger)
            self.files = {number: row.blob for number, row in state.rows.items()}
            self.without_image = {n for n, result in state.results.items() if n and not result.registration}
        case, (result, record) = context.record(self.row), context.result(self.row, 0)
        self.protocol, self.drawn, grid = case.protocol, case.structures, record.dose.grid
        body = largest_part(filled(self.drawn["body"].mask(grid)))
        self.tissues = derive(self.drawn, self.protocol, grid, body).tissues
        self.course = CourseDose(self.protocol, self.tissues, record.dose.gy, _report(result))

    def share(self, delivery: Row) -> Share:
        """Following a day's anatomy takes seconds, so it is done once and kept with the case."""
        self.context.call.checkpoint()
        scheduled = delivery.plan != "adapted"
        basis = f"{VERSION} {self.course.digest} {self.files[delivery.fraction]} {scheduled}"
        name, folder = (
            hashlib.sha256(basis.encode()).hexdigest(),
            self.context.store.blobs.folder / self.row.key,
        )
        content = self.context.shares.get(
            name,
            lambda: derived.kept(folder, name, lambda: pack(self._followed(delivery.fraction, scheduled))),
            self.context.call.checkpoint,
        )
        return unpack(Share, content)

    def _followed(self, number: int, scheduled: bool) -> Share:
        result, record = self.context.result(self.row, number)
        image = (
            imaged(self.context, self.row, record.registration_id).record if record.registration_id else None
        )
        dose, score = record.dose, cast(Score | Result, result)
        if scheduled and record.scheduled_dose and result.scheduled:
            dose, score = record.scheduled_dose, result.scheduled
        return self.course.share(_to_today(self.drawn, record, image), dose.grid, dose.gy, _report(score))


def accumulate(context: Context, case_id: str) -> None:
    """Keeps each delivery's share, so that nobody who asks for the course waits for one."""
    planned = _Planned(context, case_id)
    for delivery in planned.given:
        planned.share(delivery)


def get_course(context: Context, case_id: str) -> Course:
    planned = _Planned(context, case_id)
    row, given, protocol, tissues, course = (
        planned.row,
        planned.given,
        planned.protocol,
        planned.tissues,
        planned.course,
    )
    for delivery in given:
        course.add(planned.share(delivery))
    by_contours = sum(delivery.fraction in planned.without_image for delivery in given)

    shown = [name for name, tissue in tissues.items() if tissue.samples_mm is not None]
    incomplete = [name for name in shown if name in course.total.incomplete]
    findings = [*course_findings(context, row), *_assumptions(given, by_contours, incomplete)]
    physical, eqd2 = (
        {name: dvh for name, dvh in course.total.dvhs(flag).items() if name in shown}
        for flag in (False, True)
    )
    return Course(
        fractions_delivered=len(given),
        fractions_planned=protocol.fractions,
        dvhs=describe.dvhs(physical),
        eqd2_dvhs=describe.dvhs(eqd2),
        alpha_beta_gy={name: protocol.alpha_beta_of(name) for name in shown},
        goals_so_far=describe.goals(course.so_far(), protocol) if given else [],
        goals_projected=describe.goals(course.projected(), protocol) if given else [],
        **cast(dict[str, Any], reported(findings)),
    )


def _report(score: Score | Result) -> Report:
    dvhs = {
        dvh.structure: Dvh(
            np.array(dvh.dose_gy[1:]), dvh.volume_cc * np.array(dvh.volume_percent[1:]) / 100, dvh.mean_gy
        )
        for dvh in score.dvhs
    }
    return Report([goal.value for goal in score.goals], dvhs)


def _assumptions(given: Sequence[Row], by_contours: int, incomplete: Sequence[str]) -> Iterator[Finding]:
    if others := sum(delivery.plan == "neither" for delivery in given):
        text = (
            f"{others} fraction(s) were given with a plan from elsewhere, whose dose is unknown. "
            "They count with the scheduled plan's."
        )
        yield review("course", text)
    for name in incomplete:
        text = f"Part of '{name}' lay outside some day's image, and counts with its planned dose on that day."
        yield note("course", text, name)
    if by_contours:
        text = f"{by_contours} fraction(s) had no image. Their dose is mapped by matching the contours alone."
        yield note("course", text)
    if unadapted := sum(not delivery.fraction for delivery in given):
        text = f"{unadapted} fraction(s) were not adapted. They count with the reference plan's dose."
        yield note("course", text)


def _to_today(
    planned: Structures, record: ResultRecord, image: RegistrationRecord | None
) -> Callable[[Floats], Floats]:
    """By the registration, if there was one, and from its contours on to those that a person drew."""
    carried = image.structures if image else planned
    first = image.deformation.to_today if image else lambda points: points
    if all(is_same(each, carried.get(role, each)) for role, each in record.drawn.items() if role != "body"):
        return first
    then = match_contours(carried, record.drawn).to_today
    return lambda points: then(first(points))
