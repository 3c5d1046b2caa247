"""Sending a plan to the clinic's record, by DICOM."""

from dataclasses import replace

from reopt.errors import InputError
from reopt_service.contract.errors import Conflict, OutOfTime, Undelivered
from reopt_service.contract.requests import Transfer
from reopt_service.contract.results import Event
from reopt_service.store.ledger import Details, Row
from reopt_service.workflow import gate
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.export import files_of
from reopt_service.workflow.transfer import destination_of, store_at_destination

# The plan goes last, so that a transfer which breaks off leaves nothing that a machine could give.
SENT = ("rtstruct.dcm", "reg.dcm", "rtdose.dcm", "rtplan.dcm")
MAX_TEXT = 10_000


def send_fraction(
    context: Context,
    case_id: str,
    fraction: int,
    sent_to: str = "",
    sent_uid: str = "",
    plan_uid: str = "",
    transfer: Transfer | None = None,
) -> Event:
    """With `sent_to`, the caller has sent the plan, and may tell how that went.

    No caller chooses where the server connects.
    """
    if sent_to:
        return _record_callers_sending(context, case_id, fraction, sent_to, sent_uid, transfer)
    return _send(context, gate.Request(case_id, fraction, plan_uid))


def hand_over(context: Context, case_id: str, number: int) -> Event:
    """The adapted plan, unapproved, for the clinic's own system to approve."""
    return _send(context, gate.Request(case_id, number, unapproved=True))


def _send(context: Context, request: gate.Request) -> Event:
    case = context.store.case(request.case_id)
    try:
        request = replace(request, destination=destination_of(context.node))
    except InputError as nowhere:  # what the gate has against the plan matters more
        cause = gate.preview(context, request)
        gate.record_refusal(context, case, request, cause or str(nowhere))
        raise (Conflict(cause) if cause else nowhere) from None
    exported = gate.let_out(context, request, lambda stored: files_of(stored, SENT))
    request = replace(request, plan_uid=exported.event.plan_uid)
    context.call.on_stage("send")
    transfer = store_at_destination(exported.files, context.node, lambda: _why_stop(context, request))
    with context.store.ledger(case, writing=True) as ledger:
        began = next(row for row in ledger.events if row.number == exported.event_number)
        event = _conclude(context, CourseState(ledger), began, request.destination, transfer)
    if event.kind == "failed":
        raise Undelivered(event.text)
    return event


def _why_stop(context: Context, request: gate.Request) -> str:
    try:
        context.call.checkpoint()
    except OutOfTime as error:
        return f"{str(error).capitalize()}."
    return gate.preview(context, request)


def _record_callers_sending(
    context: Context, case_id: str, number: int, destination: str, uid: str, transfer: Transfer | None
) -> Event:
    """Even if the approval has lapsed meanwhile: the plan has gone."""
    transfer = transfer or Transfer()
    texts = (
        destination,
        transfer.failure,
        transfer.unanswered,
        transfer.commitment,
        *transfer.arrived,
        *transfer.warnings,
    )
    if not all(text.isprintable() for text in texts) or sum(map(len, texts[1:])) > MAX_TEXT:
        raise InputError("A destination, and what is told of a transfer, are short lines of text.")
    case = context.store.case(case_id)
    with context.store.ledger(case, writing=True) as ledger:
        state = CourseState(ledger)
        approvals = [row for row in state.approvals_of(state.result(number)) if row.plan_uid == uid]
        if approvals:
            begun = [
                row
                for row in ledger.history
                if (row.kind, row.plan_uid, row.caller) == ("sending", uid, context.call.caller)
            ]
            return _conclude(context, state, (begun or approvals)[-1], destination[:300], transfer)
    cause = f"That is no approved plan of result {number}."
    gate.record_refusal(
        context, case, gate.Request(case_id, number, uid, destination=destination[:300]), cause
    )
    raise Conflict(cause)


def _conclude(
    context: Context, state: CourseState, began: Row, destination: str, transfer: Transfer
) -> Event:
    """`began` is the event of the sending's beginning, or else the plan's approval."""
    details = Details(
        destination=destination,
        arrived=list(transfer.arrived),
        warnings=[*Details.of(began).warnings, *transfer.warnings],
        commitment=transfer.commitment,
        plan_left=not transfer.failure or "RTPLAN" in (*transfer.arrived, transfer.unanswered),
        monte_carlo=Details.of(began).monte_carlo,
        ends=began.number if began.kind == "sending" else None,
    )
    row = state.ledger.add(
        "failed" if transfer.failure else "sent",
        began.fraction,
        began.plan,
        began.session,
        context.call.caller,
        details,
        plan_uid=began.plan_uid,
        text=_what_arrived(transfer) if transfer.failure else destination,
    )
    return state.event(row)


def _what_arrived(transfer: Transfer) -> str:
    arrived = (
        f"It has the {', '.join(transfer.arrived)}." if transfer.arrived else "Nothing is known to be there."
    )
    if "RTPLAN" in (*transfer.arrived, transfer.unanswered):
        return f"{transfer.failure} {arrived} The RTPLAN may be there: look before anything else is sent."
    return f"{transfer.failure} {arrived} The RTPLAN is not there."
