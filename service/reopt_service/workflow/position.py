"""The second image of a day, on which the approved plan is scored just before it is given."""

from typing import Any, cast

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.errors import InputError
from reopt.findings import reported
from reopt.library.anatomy import read_image
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt_registration.second_image import Approved, Position, check_position
from reopt_service.contract.errors import Conflict
from reopt_service.contract.requests import SecondImage
from reopt_service.contract.results import PositionCheck, shift_in_words
from reopt_service.store.ledger import Details, Row, now
from reopt_service.workflow import describe, gate
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.day_names import day_of
from reopt_service.workflow.stored_plan import StoredPlan
from reopt_service.workflow.summation import report_of


def verify_position(context: Context, request: SecondImage) -> PositionCheck:
    """The verdict is an event. The image is not kept."""
    case, watch = context.store.case(request.case_id), context.call.stopwatch()
    with context.store.ledger(case) as ledger:
        approval = _approval(CourseState(ledger), request)
    stored = StoredPlan.of(context, request.case_id, request.fraction, approval.plan)
    result, approved = stored.result, _approved(stored)
    scan = read_image(request.files, series=request.series, watch=watch)
    found = check_position(context.loaded(stored.row), approved, scan, context.call.checkpoint, watch)

    with context.store.ledger(case, writing=True) as ledger:
        has_left = any(row.session == day_of(result) and Details.of(row).plan_left for row in ledger.events)
        check = PositionCheck(
            fraction=result.fraction,
            plan=stored.plan,
            plan_uid=stored.uid,
            verdict=found.verdict,
            reason=_reason(found, has_left),
            couch_shift_mm=list(found.couch_shift_mm),
            rotation_deg=round(found.rotation_deg, 1),
            goals=describe.goals(found.scorecard, found.protocol),
            series_uid=scan.origin.series_uid,
            created_at=now(),
            seconds=watch.seconds()["total"],
            **cast(dict[str, Any], reported(found.findings)),
        )
        about = result.fraction, stored.plan, day_of(result), context.call.caller
        ledger.add("position", *about, Details(position=check), plan_uid=stored.uid, text=check.reason)
        # What the image showed stays on record. But it must not say "go" to a plan that has lapsed meanwhile.
        in_force = CourseState(ledger).approval
    if not in_force or in_force.plan_uid != stored.uid:
        raise Conflict(
            f"The approval of result {result.fraction} has lapsed while the image was matched. Look again."
        )
    return check


def _approval(state: CourseState, request: SecondImage) -> Row:
    result = state.result(request.fraction)
    if not result.registration:
        raise InputError(
            f"Result {result.fraction} was made without an image, so there is no first one to match."
        )
    if cause := gate.why_not_approved(state, result):
        raise Conflict(f"A second image is for the approved plan. {cause}")
    assert state.approval
    if request.plan_uid not in ("", state.approval.plan_uid):
        raise Conflict(
            f"That is not the approved plan, which is {result.name_of(state.approval.plan)}. Look again."
        )
    return state.approval


def _approved(stored: StoredPlan) -> Approved:
    result, record, image = stored.result, stored.record, stored.image
    assert image
    structures = {**record.drawn, "body": record.structures["body"]}
    return Approved(
        stored.leaves,
        PlanningAnatomy(image.image, image.origin, result.roles, structures, ()),
        stored.computed_on,
        as_point(np.array(result.isocenter_mm)),
        as_point(np.array(result.couch_shift_mm)) if result.couch_shift_mm else None,
        as_point(np.array(result.couch_rotation_deg or (0, 0, 0))),
        report_of(result.score_of(stored.plan), stored.case.protocol).dvhs,
    )


def _reason(found: Position, has_left: bool) -> str:
    if found.verdict == "go":
        off_mm = np.linalg.norm(found.couch_shift_mm)
        return f"Go: the target is {off_mm:.1f} mm from its place, and the plan holds as the patient lies."
    if found.verdict == "shift":
        return (
            f"Shift the couch: {shift_in_words(found.couch_shift_mm)}, from where they lay for the second "
            "image. The plan holds after that."
        )
    warning = " A plan of this day has left already: do not treat with it." * has_left
    return f"Adapt again, since no couch shift is enough: {'; '.join(found.causes)}.{warning}"
