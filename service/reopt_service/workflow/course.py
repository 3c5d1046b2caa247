"""The dose delivered so far, on the planning anatomy, and the course that it is heading for."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from reopt.arrays import Floats
from reopt.case import Case
from reopt.checks.shape import is_same
from reopt.evaluate.course import CourseDose, Report
from reopt.evaluate.dvh import Dvh
from reopt.findings import Finding, note, reported, review
from reopt_registration.by_contours import match_contours
from reopt_service.contract.results import Course, Result, Score
from reopt_service.store.ledger import Row
from reopt_service.store.records import RegistrationRecord, ResultRecord
from reopt_service.workflow import describe
from reopt_service.workflow.cases import course_findings
from reopt_service.workflow.context import Context
from reopt_service.workflow.images import imaged


def get_course(context: Context, case_id: str) -> Course:
    row = context.store.case(case_id)
    with context.store.ledger(row) as ledger:
        given = ledger.deliveries
    case = context.loaded(row)
    protocol, tissues = case.protocol, case.patient.tissues
    course, by_contours = (
        CourseDose(protocol, tissues, case.reference_gy, _report(context.result(row, 0)[0])),
        0,
    )
    for delivery in given:
        context.call.checkpoint()
        result, record = context.result(row, delivery.fraction)
        image = imaged(context, row, record.registration_id).record if record.registration_id else None
        dose, score = record.dose, cast(Score | Result, result)
        if delivery.plan != "adapted" and record.scheduled_dose and result.scheduled:
            dose, score = record.scheduled_dose, result.scheduled
        course.add(_to_today(case, record, image), dose.grid, dose.gy, _report(score))
        by_contours += bool(delivery.fraction and not image)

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
    case: Case, record: ResultRecord, image: RegistrationRecord | None
) -> Callable[[Floats], Floats]:
    """By the registration, if there was one, and from its contours on to those that a person drew."""
    carried = image.structures if image else case.anatomy.structures
    first = image.deformation.to_today if image else lambda points: points
    if all(is_same(each, carried.get(role, each)) for role, each in record.drawn.items() if role != "body"):
        return first
    then = match_contours(carried, record.drawn).to_today
    return lambda points: then(first(points))
