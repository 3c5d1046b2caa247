"""The gate: the one rule for whether this exact plan may leave for treatment now.

It may if its approval is in force, nothing newer exists in the case (a phase included), the required checks
have passed, no second image speaks against it, its day is not yet given, and the store has lost nothing of
the case. Sending, the approved export and the DICOM node all go through `let_out`, and every attempt is an
event.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.contract.errors import Conflict, OutOfTime, message_of
from reopt_service.contract.requests import Exported
from reopt_service.contract.results import Choice, Result
from reopt_service.store.ledger import Details, Row
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.day_names import day_of
from reopt_service.workflow.integrity import hold_on
from reopt_service.workflow.stored_plan import StoredPlan
from reopt_service.workflow.verifying import verify_fraction

ONLY_CONFIRMED = "This server sends only what Monte Carlo confirms."


@dataclass(frozen=True)
class Request:
    """Without `plan_uid` or `plan`, the approval says which of the result's plans is meant."""

    case_id: str
    number: int  # of the result
    plan_uid: str = ""
    plan: Choice | None = None
    destination: str = ""  # none if the caller gets the files
    unapproved: bool = False  # the DICOM node's hand-over of an adapted plan, for the clinic to approve


def let_out(context: Context, request: Request, write: Callable[[StoredPlan], list[Source]]) -> Exported:
    """The plan's files, or a refusal. With a destination the event is "sending", for the sender to conclude.

    Monte Carlo and writing take time. So the rule is asked again afterwards, in the transaction that records
    the event.
    """
    case = context.store.case(request.case_id)
    context.store.entry(case, "fraction", str(request.number))
    try:
        hold = hold_on(context, request.case_id)
        with context.store.ledger(case) as ledger:
            state = CourseState(ledger)
            plan, must_verify = _allowed(context, state, request, hold), _must_verify(context, state, request)
        request = replace(request, plan=plan)
        if must_verify:
            _verify(context, request.case_id, request.number, plan)
        files = write(stored := StoredPlan.of(context, request.case_id, request.number, plan))
        hold = hold_on(context, request.case_id)
        with context.store.ledger(case, writing=True) as ledger:
            _allowed(context, state := CourseState(ledger), replace(request, plan_uid=stored.uid), hold)
            result = state.result(request.number)
            if _must_verify(context, state, request) and not result.verification(plan):
                raise Conflict(f"{ONLY_CONFIRMED} It has not run on this plan.")
            details = Details(
                destination=request.destination,
                arrived=[] if request.destination else [file.name for file in files],
                plan_left=bool(request.destination) or any(file.name == "rtplan.dcm" for file in files),
                monte_carlo=state.monte_carlo(result, plan),
                warnings=[each.reason for each in result.position_checks[-1:] if each.verdict == "shift"],
            )
            kind = "sending" if request.destination else "exported"
            row = ledger.add(
                kind, request.number, plan, day_of(result), context.call.caller, details, plan_uid=stored.uid
            )
            return Exported(CourseState(ledger).event(row), files, row.number)
    except Exception as error:
        record_refusal(context, case, request, message_of(error))
        raise


def refusal(context: Context, state: CourseState, request: Request, hold: str) -> str:
    """Why the plan may not leave now, or nothing. A Monte Carlo that is still to be run is no reason."""
    result = state.result(request.number)
    if cause := hold or (_why_not_unapproved if request.unapproved else why_not_approved)(state, result):
        return cause
    if result.position_checks and (last := result.position_checks[-1]).verdict == "adapt":
        return f"The second image speaks against this day's plans. {last.reason}"
    plan, uid = _meant(state, request)
    if request.plan_uid not in ("", uid) or (not result.is_reference and request.plan not in (None, plan)):
        by = f" {state.approval.caller} approved" if state.approval else " It is"
        return (
            f"That is not the plan that may leave.{by} the {plan} plan of result {request.number} ({uid}). "
            "Look again."
        )
    if _must_verify(context, state, request) and (found := result.verification(plan)) and not found.passed:
        return f"{ONLY_CONFIRMED} {found.verdict}"
    return ""


def preview(context: Context, request: Request) -> str:
    """The refusal that the request would get, without an event."""
    hold = hold_on(context, request.case_id)
    with context.store.ledger(context.store.case(request.case_id)) as ledger:
        return refusal(context, CourseState(ledger), request, hold)


def why_held(result: Result) -> str | None:
    """Why a person must look at a day before its recommended plan is used.

    The scheduled plan may be within its acceptable variations.
    """
    scheduled = result.scheduled.goals if result.scheduled and result.recommended == "scheduled" else None
    causes = {
        "neither plan is recommended": result.recommended == "neither",
        "it misses a goal": not all(goal.acceptable for goal in scheduled)
        if scheduled
        else result.status != "met",
        f"{len(result.reviews)} finding(s) are for review": bool(result.reviews),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def record_refusal(context: Context, case: Row, request: Request, cause: str) -> None:
    with context.store.ledger(case, writing=True) as ledger:
        result = (state := CourseState(ledger)).result(request.number)
        uids = {result.scheduled_plan_uid: "scheduled", result.plan_uid: "adapted"}
        named = [uids[request.plan_uid]] if request.plan_uid and request.plan_uid in uids else []
        approved = [row.plan for row in state.approvals_of(result)[-1:]]
        ledger.add(
            "refused",
            request.number,
            request.plan or (named or approved or ["neither"])[0],
            day_of(result),
            context.call.caller,
            Details(destination=request.destination),
            plan_uid=ascii(request.plan_uid[:64])[1:-1],
            text=cause,
        )


def _allowed(context: Context, state: CourseState, request: Request, hold: str) -> Choice:
    if cause := refusal(context, state, request, hold):
        raise Conflict(cause)
    return _meant(state, request)[0]


def _meant(state: CourseState, request: Request) -> tuple[Choice, str]:
    if request.unapproved or not state.approval:
        return "adapted", state.result(request.number).plan_uid
    return state.approval.plan, state.approval.plan_uid


def why_not_approved(state: CourseState, result: Result) -> str:
    if state.approval and state.approval.fraction == result.fraction:
        return ""
    if approvals := state.approvals_of(result):
        return f"The approval of result {result.fraction} has lapsed. {state.why_lapsed(approvals[-1])}"
    advice = state.obstacle(result) or "Approve one of its plans first."
    return f"Result {result.fraction} is not approved. {advice}"


def _why_not_unapproved(state: CourseState, result: Result) -> str:
    if obstacle := state.obstacle(result):
        return obstacle
    if state.approval and (state.approval.fraction, state.approval.plan) != (result.fraction, "adapted"):
        return f"{state.approval.caller} has approved another plan."
    if result.position_checks:
        return (
            f"Result {result.fraction} is of a day that has had its second image. A person must approve it."
        )
    cause = why_held(result) or (result.recommended != "adapted" and "the adapted plan is not recommended")
    return f"A person must look at result {result.fraction} first: {cause}." if cause else ""


def _must_verify(context: Context, state: CourseState, request: Request) -> bool:
    """A server's requirement goes with its approvals, also to a command that opens the store itself."""
    approval = None if request.unapproved else state.approval
    return context.verify == "require" or bool(approval and Details.of(approval).verification_required)


def _verify(context: Context, case_id: str, number: int, plan: Choice) -> None:
    try:
        found = verify_fraction(context, case_id, number, plan)
    except (OutOfTime, InputError):
        raise
    except Exception as error:
        raise Conflict(f"{ONLY_CONFIRMED} It did not finish: {message_of(error)}") from error
    if not found.passed:
        raise Conflict(f"{ONLY_CONFIRMED} {found.verdict}")
