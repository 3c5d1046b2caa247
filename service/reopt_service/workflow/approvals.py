"""Approving one exact plan."""

from reopt.errors import InputError
from reopt_service.contract.errors import Conflict, NotAllowed
from reopt_service.contract.results import Choice, Event
from reopt_service.store.ledger import Details
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.day_names import day_of
from reopt_service.workflow.stored_plan import StoredPlan


def approve_fraction(
    context: Context,
    case_id: str,
    fraction: int,
    plan: Choice,
    acknowledge: bool = False,
    findings_seen: int | None = None,
    refuse_unseen: bool = False,
) -> Event:
    """`refuse_unseen` is for a caller who saw the result when it was made, and cannot count its findings."""
    if not context.call.may_approve:
        raise NotAllowed(f"{context.call.caller!r} may not approve: that needs the approving role.")
    stored = StoredPlan.of(context, case_id, fraction, plan)
    if not stored.record.rtplan:
        raise InputError(
            "This plan has no MU, for its dose model is not calibrated. So it cannot be approved."
        )
    with context.store.ledger(stored.row, writing=True) as ledger:
        result = (state := CourseState(ledger)).result(fraction)
        if obstacle := state.obstacle(result):
            raise Conflict(obstacle)
        if findings_seen not in (None, len(result.findings)):
            raise Conflict("There is a new finding on this plan. Look at it first.")
        if refuse_unseen and (unseen := state.reviews_unseen_by(context.call.caller, result)):
            advice = f"To accept these too, give `acknowledge` and `findings_seen` {len(result.findings)}."
            raise Conflict("\n".join([f"Since result {fraction} was made:", *unseen, advice]))
        if (doubts := result.to_acknowledge(plan)) and not acknowledge:
            raise InputError("\n".join(["Approval must `acknowledge` these:", *doubts]))
        details = Details(
            monte_carlo=state.monte_carlo(result, stored.plan),
            verification_required=context.verify == "require",
        )
        texts = {"plan_uid": stored.uid, "text": "\n".join(doubts), "basis": state.basis(result)}
        row = ledger.add("approved", fraction, plan, day_of(result), context.call.caller, details, **texts)
        return CourseState(ledger).event(row)
