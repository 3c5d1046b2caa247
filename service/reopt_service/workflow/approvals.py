"""Approving one exact plan, and sending what is approved."""

from reopt.errors import InputError
from reopt_service.contract.errors import Conflict, NotAllowed
from reopt_service.contract.results import Choice, Event
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState, day_of
from reopt_service.workflow.stored_plan import StoredPlan
from reopt_service.workflow.verifying import verify_fraction


def approve_fraction(
    context: Context,
    case_id: str,
    fraction: int,
    plan: Choice,
    acknowledge: bool = False,
    findings_seen: int | None = None,
) -> Event:
    if not context.call.may_approve:
        raise NotAllowed(f"{context.call.caller!r} may not approve: that needs the approving role.")
    stored = StoredPlan.of(context, case_id, fraction, plan)
    if not stored.record.rtplan:
        raise InputError(
            "This plan has no MU, for its dose model is not calibrated. So it cannot be approved."
        )
    with context.store.ledger(stored.row, writing=True) as ledger:
        result = (state := CourseState(ledger)).result(fraction)
        if later := [
            each.fraction for each in state.results[fraction + 1 :] if day_of(each) == day_of(result)
        ]:
            raise Conflict(f"Fraction {later[-1]} is a later result on the same image. Look at that one.")
        if result.edit_revision != state.revision_under(result):
            raise Conflict(
                "The contours have been edited since this plan was made. Make it again, and look at it."
            )
        if findings_seen not in (None, len(result.findings)):
            raise Conflict("There is a new finding on this plan. Look at it first.")
        goals = result.scheduled.goals if stored.scheduled and result.scheduled else result.goals
        doubts = [each.text for each in result.reviews]
        doubts += [
            f"The plan misses '{each.structure} {each.goal}'."
            for each in goals
            if not (each.met or each.acceptable)
        ]
        if doubts and not acknowledge:
            raise InputError("\n".join(["Approval must `acknowledge` these:", *doubts]))
        texts = {"plan_uid": stored.uid, "text": "\n".join(doubts), "basis": state.basis(result)}
        row = ledger.add("approved", fraction, plan, day_of(result), context.call.caller, **texts)
        return state.event(row)


def approved_plan(context: Context, case_id: str, fraction: int) -> StoredPlan:
    """Or a refusal, if it may not be sent."""
    plan = _approved(context, case_id, fraction)
    if (
        context.verify == "require"
        and not (found := verify_fraction(context, case_id, fraction, plan)).passed
    ):
        raise Conflict(f"This server sends only what Monte Carlo confirms. {found.verdict}")
    return StoredPlan.of(context, case_id, fraction, _approved(context, case_id, fraction))


def record_sending(context: Context, stored: StoredPlan, destination: str) -> Event:
    """Even if the approval has lapsed meanwhile: the plan has gone."""
    plan = "scheduled" if stored.scheduled else "adapted"
    with context.store.ledger(stored.row, writing=True) as ledger:
        row = ledger.add(
            "sent",
            stored.result.fraction,
            plan,
            day_of(stored.result),
            context.call.caller,
            plan_uid=stored.uid,
            text=destination,
        )
        return CourseState(ledger).event(row)


def _approved(context: Context, case_id: str, fraction: int) -> Choice:
    with context.store.ledger(context.store.case(case_id)) as ledger:
        (state := CourseState(ledger)).result(fraction)
        if state.approval and state.approval.fraction == fraction:
            return state.event(state.approval).plan
        if any((row.kind, row.fraction) == ("approved", fraction) for row in ledger.events):
            raise Conflict(
                f"The approval of fraction {fraction} has lapsed, because the case has changed since. "
                "Look, and approve again."
            )
        raise Conflict(f"Fraction {fraction} is not approved. Approve one of its plans first.")
