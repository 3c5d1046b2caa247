"""The dose delivered so far, on the latest planning anatomy, and the course that it is heading for."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise
from typing import Any, cast

import numpy as np

from reopt.anatomy.image import filled, largest_part
from reopt.evaluate.course import CourseDose
from reopt.evaluate.scorecard import Scorecard
from reopt.findings import Finding, note, reported, review
from reopt.protocol.patient import derive
from reopt.protocol.schema import Protocol
from reopt_service.contract.results import Course, Gap
from reopt_service.workflow import describe
from reopt_service.workflow.cases import asked_protocol, course_findings
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import fractions_in_all, fractions_left, prescribed_gy
from reopt_service.workflow.summation import Deliveries, report_of

WEEKEND_DAYS = 2


def accumulate(context: Context, case_id: str) -> None:
    """Keeps each delivery's share, so that nobody who asks for the course waits for one."""
    _summed(Deliveries(context, context.store.case(case_id)))


def get_course(context: Context, case_id: str) -> Course:
    deliveries = Deliveries(context, row := context.store.case(case_id))
    (course, protocol, shown), given, phases = _summed(deliveries), deliveries.given, deliveries.phases
    left, total_gy, dates = fractions_left(phases), prescribed_gy(phases), [each.date for each in given]
    so_far, projected = (course.so_far(left), course.projected(left)) if given else (None, None)

    incomplete = [name for name in shown if name in course.total.incomplete]
    findings = [*course_findings(context, row), *_assumptions(deliveries, incomplete)]
    findings += _limits_and_scale(projected, protocol, total_gy) if projected else ()
    physical, eqd2 = (
        {name: dvh for name, dvh in course.total.dvhs(flag).items() if name in shown}
        for flag in (False, True)
    )
    return Course(
        fractions_delivered=len(given),
        fractions_planned=fractions_in_all(phases),
        dvhs=describe.dvhs(physical),
        eqd2_dvhs=describe.dvhs(eqd2),
        alpha_beta_gy={name: protocol.alpha_beta_of(name) for name in shown},
        goals_so_far=describe.goals(so_far, protocol) if so_far else [],
        goals_projected=describe.goals(projected, protocol) if projected else [],
        phases=phases,
        prescription_gy=total_gy,
        dates=dates,
        gaps=[
            Gap(after=a, before=b, days=days)
            for a, b in pairwise(dates)
            if (days := _days_between(a, b) - 1) > WEEKEND_DAYS
        ],
        overall_days=_days_between(dates[0], dates[-1]) + 1 if dates else 0,
        **cast(dict[str, Any], reported(findings)),
    )


def _summed(deliveries: Deliveries) -> tuple[CourseDose, Protocol, list[str]]:
    """With the last phase's protocol, and the structures that have a histogram to show."""
    phase = deliveries.last
    (result, record), drawn = phase.reference, phase.case.structures
    protocol, grid, reference_gy = asked_protocol(phase.row, phase.case), record.dose.grid, record.dose.gy
    tissues = derive(drawn, protocol, grid, largest_part(filled(drawn["body"].mask(grid)))).tissues
    earlier_gy = deliveries.earlier_gy(tissues["body"], protocol.dose_gy)
    expected_gy = None if earlier_gy is None else np.maximum(earlier_gy, reference_gy)
    course = CourseDose(protocol, tissues, reference_gy, report_of(result, protocol), expected_gy)
    deliveries.add_to(course, protocol, tissues)
    return course, protocol, [name for name, tissue in tissues.items() if tissue.samples_mm is not None]


def _days_between(first: str, second: str) -> int:
    return (date.fromisoformat(second) - date.fromisoformat(first)).days


def _limits_and_scale(projected: Scorecard, protocol: Protocol, total_gy: float) -> Iterator[Finding]:
    for each in projected.goals:
        if each.goal.whole_course and not each.acceptable:
            text = (
                f"The course is heading for {each.value:.1f} {each.goal.criterion.limit.unit} in its limit "
                f"'{each.goal}'. Plan the rest again."
            )
            yield review("course", text, each.goal.structure)
    if abs(total_gy - protocol.dose_gy) > 0.005:
        text = (
            f"The phases add up to {total_gy:g} Gy, and the last protocol is for {protocol.dose_gy:g} Gy. "
            "Its goals are scored on the sum scaled to that, except those for the whole course."
        )
        yield note("course", text)


def _assumptions(deliveries: Deliveries, incomplete: Sequence[str]) -> Iterator[Finding]:
    given = deliveries.given
    results = [deliveries.results[each.fraction] for each in given]
    if others := sum(delivery.plan == "neither" for delivery in given):
        text = (
            f"{others} fraction(s) were given with a plan from elsewhere, whose dose is unknown. "
            "They count with the scheduled plan's."
        )
        yield review("course", text)
    for name in incomplete:
        text = f"Part of '{name}' lay outside some day's image, and counts with its planned dose on that day."
        yield note("course", text, name)
    if by_contours := sum(not (each.is_reference or each.registration) for each in results):
        text = f"{by_contours} fraction(s) had no image. Their dose is mapped by matching the contours alone."
        yield note("course", text)
    if unadapted := sum(each.is_reference for each in results):
        text = f"{unadapted} fraction(s) were not adapted. They count with the reference plan's dose."
        yield note("course", text)
