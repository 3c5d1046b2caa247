"""Another reference plan for a case: by another model, on other beams, or from a chosen fluence."""

from collections.abc import Sequence

from reopt.arrays import Floats
from reopt.case import Case, make_case
from reopt.errors import InputError
from reopt.protocol.schema import Protocol
from reopt_service.contract.results import Result
from reopt_service.store.ledger import Row
from reopt_service.store.records import CaseRecord
from reopt_service.store.store import Entry
from reopt_service.workflow.cases import keep_case, reference_result
from reopt_service.workflow.context import Call, Context


def replanned(
    case_id: str, record: CaseRecord, protocol: Protocol, call: Call, fluence: Floats | None = None
) -> tuple[Case, Result]:
    """Nothing is stored."""
    if record.imported and protocol.beams != record.protocol.beams:
        raise InputError("This case's dose matrix was imported, so its beams cannot change.")
    solver, watch = call.solver(), call.stopwatch()
    case = make_case(record.anatomy, protocol, record.machine, solver, watch, fluence=fluence)
    return case, reference_result(case_id, case, solver, watch)


def replan(
    context: Context, case: Row, protocol: Protocol, fluence: Floats | None = None, kept: Sequence[Entry] = ()
) -> Result:
    """The plan becomes the reference, and later days keep its protocol."""
    context.store.require_untreated(case)
    planned = replanned(case.case_id, context.record(case), protocol, context.call, fluence)
    return Result.model_validate_json(keep_case(context, *planned, replaces=case, others=kept))
