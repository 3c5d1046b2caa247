"""What the store has lost, and the hold that this puts on a case's plans."""

from collections.abc import Sequence

from reopt_service.contract.errors import Conflict, NotAllowed
from reopt_service.contract.results import Loss, StoreCheck
from reopt_service.workflow.context import Context

NAMED = 5  # losses in one message


def check_store(context: Context, accept: str = "") -> StoreCheck:
    """Reads every file. `accept` is the id of a case whose losses a person has seen, and accepts."""
    if accept:
        _accept(context, accept)
    found = context.store.check(checksums=True, checkpoint=context.call.checkpoint)
    return StoreCheck(losses=[each.loss for each in found])


def hold_on(context: Context, case_id: str) -> str:
    """Why no plan of this case may leave, if that is so."""
    if not (losses := [each.loss for each in context.store.check_case(case_id) if not each.loss.accepted]):
        return ""
    return (
        f"The case {case_id!r} is on hold, because its record is incomplete. {_listed(losses)} "
        f"Restore the store, or see the rest with `reopt check` and accept the loss with `--accept`."
    )


def require_no_hold(context: Context, case_id: str) -> None:
    if hold := hold_on(context, case_id):
        raise Conflict(hold)


def holds(context: Context) -> list[str]:
    """Of the cases in which a loss has been seen since the store was opened, and is not accepted yet."""
    return list(filter(None, (hold_on(context, case_id) for case_id in sorted(context.store.incomplete))))


def _accept(context: Context, case_id: str) -> None:
    if not context.call.may_approve:
        raise NotAllowed(f"{context.call.caller!r} may not accept a loss: that needs the approving role.")
    found = context.store.check_case(case_id, checksums=True)
    if not found:
        context.store.case(case_id)  # refuses an id that is unknown
    if (new := [each for each in found if not each.loss.accepted]) and context.store.has_case(case_id):
        with context.store.ledger(context.store.case(case_id), writing=True) as ledger:
            text = "\n".join(each.loss.text for each in new)
            ledger.add("accepted", 0, "neither", "", context.call.caller, text=text)
    for each in new:
        each.accept()


def _listed(losses: Sequence[Loss]) -> str:
    more = f" And {len(losses) - NAMED} more." if len(losses) > NAMED else ""
    return " ".join(loss.text for loss in losses[:NAMED]) + more
