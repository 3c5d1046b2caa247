"""What has been delivered, and its dose on the planning anatomy."""

from collections.abc import Iterable, Iterator

from reopt.checks.course import History
from reopt.errors import InputError
from reopt.evaluate.accumulate import Accumulation, followed, received
from reopt.planning import Case
from reopt_registration.by_contours import match_contours
from reopt_registration.deformation import Deformation
from reopt_service.contract.results import Choice, Course, Result
from reopt_service.store.records import FractionRecord
from reopt_service.store.store import Row
from reopt_service.workflow import describe
from reopt_service.workflow.cases import get_fraction
from reopt_service.workflow.context import Context
from reopt_service.workflow.images import imaged

ALPHA_BETA_GY = 3.0


def record_delivery(context: Context, case_id: str, fraction: int, plan: Choice) -> int:
    result = get_fraction(context, case_id, fraction)
    if not fraction or plan not in ("adapted", "scheduled"):
        raise InputError("A delivery names a day's fraction, from 1, and its adapted or its scheduled plan.")
    session = f"image {result.registration.series_uid}" if result.registration else f"fraction {fraction}"
    return context.store.add_delivery(
        context.store.case(case_id), fraction, session, plan, context.call.caller, result.fractions_planned
    )


def history(context: Context, case: Row) -> History:
    given = sorted(context.store.deliveries(case), key=lambda row: row.created_at)
    if not (last := next((row for row in reversed(given) if row.session.startswith("image")), None)):
        return History(len(given))
    found = Result.model_validate_json(
        context.store.entry(case, "fraction", str(last.fraction)).answer
    ).registration
    assert found
    return History(
        len(given),
        found.image_dates or imaged(context, case, found.registration_id).record.origin.known_dates,
    )


def get_course(context: Context, case_id: str) -> Course:
    case = context.store.case(case_id)

    def given() -> Iterator[tuple[FractionRecord, str, Deformation | None]]:
        for row in context.store.deliveries(case):
            context.call.checkpoint()
            _, record = context.fraction(case, row.fraction)
            image = imaged(context, case, record.registration_id) if record.registration_id else None
            yield record, row.plan, image.record.deformation if image else None

    return _accumulated(context.loaded(case).prepared, given())


def _accumulated(case: Case, given: Iterable[tuple[FractionRecord, str, Deformation | None]]) -> Course:
    """Each fraction with the plan that was given, and its image's deformation if it had an image."""
    protocol, tissues = case.protocol, case.patient.tissues
    points = {name: followed(tissue) for name, tissue in tissues.items() if tissue.samples_mm is not None}
    ratios = {name: protocol.alpha_beta_gy.get(name, ALPHA_BETA_GY) for name in points}
    total, count, by_contours = Accumulation({name: cc for name, (_, cc) in points.items()}, ratios), 0, 0
    for record, plan, deformation in given:
        dose = record.scheduled_dose if plan == "scheduled" and record.scheduled_dose else record.dose
        count, by_contours = count + 1, by_contours + (deformation is None)
        to_today, gy = (
            (deformation or match_contours(case.structures, record.drawn)).to_today,
            dose.gy / protocol.fractions,
        )
        total.add({name: received(places, to_today, dose.grid, gy) for name, (places, _) in points.items()})
    warnings = [
        f"Part of '{name}' lay outside some day's image, and counts as without dose on that day."
        for name in sorted(total.incomplete)
    ]
    if by_contours:
        warnings.append(
            f"{by_contours} fraction(s) had no image. Their dose is mapped by matching the contours alone."
        )
    return Course(
        fractions_delivered=count,
        fractions_planned=protocol.fractions,
        dvhs=describe.dvhs(total.dvhs()),
        eqd2_dvhs=describe.dvhs(total.dvhs(eqd2=True)),
        alpha_beta_gy=ratios,
        warnings=warnings,
    )
