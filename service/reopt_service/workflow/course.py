"""The dose delivered so far, on the planning anatomy, and the course that it is heading for."""

from collections.abc import Callable, Mapping
from typing import Any, cast

from reopt.arrays import Floats
from reopt.checks.shape import is_same
from reopt.evaluate.accumulate import Accumulation, followed, followed_where_hot, received
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.scorecard import Scorecard, judged
from reopt.findings import note, reported, review
from reopt.planning import Case
from reopt_registration.by_contours import match_contours
from reopt_service.contract.results import Course, Goal
from reopt_service.store.records import FractionRecord, RegistrationRecord
from reopt_service.workflow import describe
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import counted_twice
from reopt_service.workflow.images import imaged

ALPHA_BETA_GY = 3.0


def get_course(context: Context, case_id: str) -> Course:
    row = context.store.case(case_id)
    with context.store.ledger(row) as ledger:
        given, findings = ledger.deliveries, counted_twice(ledger)
    case = context.loaded(row).prepared
    protocol, tissues = case.protocol, case.patient.tissues
    small = [name for name, tissue in tissues.items() if tissue.samples_mm is not None]
    points = {
        name: followed(each) if name in small else followed_where_hot(each, case.reference_gy)
        for name, each in tissues.items()
    }
    ratios = {name: protocol.alpha_beta_gy.get(name, ALPHA_BETA_GY) for name in points}
    total, by_contours = Accumulation({name: cc for name, (_, cc) in points.items()}, ratios), 0
    for delivery in given:
        context.call.checkpoint()
        _, record = context.result(row, delivery.fraction)
        image = imaged(context, row, record.registration_id).record if record.registration_id else None
        dose = (
            record.scheduled_dose if delivery.plan == "scheduled" and record.scheduled_dose else record.dose
        )
        to_today, gy = _to_today(case, record, image), dose.gy / protocol.fractions
        by_contours += bool(delivery.fraction and not image)
        total.add({name: received(places, to_today, dose.grid, gy) for name, (places, _) in points.items()})

    findings += [
        review(
            "course",
            f"Part of '{name}' lay outside some day's image, and counts as without dose on that day.",
            name,
        )
        for name in sorted(total.incomplete & {*small})
    ]
    if by_contours:
        findings.append(
            note(
                "course",
                f"{by_contours} fraction(s) had no image. "
                "Their dose is mapped by matching the contours alone.",
            )
        )
    if unadapted := sum(not delivery.fraction for delivery in given):
        findings.append(
            note(
                "course",
                f"{unadapted} fraction(s) were not adapted. They count with the reference plan's dose.",
            )
        )

    def goals(dvhs: Mapping[str, Dvh]) -> list[Goal]:
        return (
            describe.goals(
                Scorecard(tuple(judged(g, dvhs[g.structure], protocol) for g in protocol.goals), dvhs),
                protocol,
            )
            if dvhs
            else []
        )

    left, grid = 1 - len(given) / protocol.fractions, case.setup.medium.grid
    planned_gy = {
        name: left * grid.interpolate(case.reference_gy, places) for name, (places, _) in points.items()
    }
    physical, eqd2 = (
        {name: dvh for name, dvh in total.dvhs(flag).items() if name in small} for flag in (False, True)
    )
    return Course(
        fractions_delivered=len(given),
        fractions_planned=protocol.fractions,
        dvhs=describe.dvhs(physical),
        eqd2_dvhs=describe.dvhs(eqd2),
        alpha_beta_gy={name: ratios[name] for name in small},
        goals_so_far=goals(total.dvhs(times=protocol.fractions / max(len(given), 1))),
        goals_projected=goals(total.dvhs(plus_gy=planned_gy)),
        **cast(dict[str, Any], reported(findings)),
    )


def _to_today(
    case: Case, record: FractionRecord, image: RegistrationRecord | None
) -> Callable[[Floats], Floats]:
    """By the registration, if there was one, and from its contours on to those that a person drew."""
    carried = image.structures if image else case.structures
    first = image.deformation.to_today if image else lambda points: points
    if all(is_same(each, carried.get(role, each)) for role, each in record.drawn.items() if role != "body"):
        return first
    then = match_contours(carried, record.drawn).to_today
    return lambda points: then(first(points))
