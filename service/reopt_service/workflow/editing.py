"""A day's contours while a person edits them. The edits are kept; the plans that follow them are not."""

from collections.abc import Mapping, Sequence

import reopt
from reopt.anatomy.structure import Structures
from reopt.daily.contours import Canvas, from_files
from reopt.day import adapt
from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt_service.contract.requests import Day, fingerprint
from reopt_service.contract.results import Result
from reopt_service.store.ledger import Row
from reopt_service.store.records import RegistrationRecord
from reopt_service.workflow import describe
from reopt_service.workflow.context import Context
from reopt_service.workflow.days import reoptimize
from reopt_service.workflow.deliveries import history
from reopt_service.workflow.edits import current_edit
from reopt_service.workflow.images import imaged_in_phase

FROM_PAGE = "page-"  # starts the request id of a result that is made of the edits


def organs_in(
    context: Context,
    case_id: str,
    registration_id: str,
    files: Sequence[Source],
    roles: Mapping[str, str],
    structure_set: str,
) -> Structures:
    """Those of a structure set that was drawn on this image."""
    row = context.store.case(case_id)
    seen = imaged_in_phase(context, row, registration_id).record
    drawn = from_files(
        files, roles, structure_set, context.loaded(row), Canvas(seen.image, seen.origin, True)
    )
    if drawn.findings:
        raise InputError(drawn.findings[0].text)
    return drawn.structures


def preview(
    context: Context, case_id: str, registration_id: str, revision: int
) -> tuple[Result, reopt.Day, RegistrationRecord]:
    row, solver, watch = context.store.case(case_id), context.call.solver(), context.call.stopwatch()
    edit, case, image = (
        current_edit(context, row, registration_id, revision),
        context.loaded(row),
        imaged_in_phase(context, row, registration_id),
    )
    context.editing.put(
        registration_id, today := context.editing.peek(registration_id) or image.anatomy(case)
    )
    day = adapt(
        case, today, edit.contours, history=history(context, row), solver=solver, watch=watch, preview=True
    )
    result = describe.timed(describe.day(case_id, day, image.summary, solver, preview=True), watch)
    return result, day, image.record


def adapt_to_edit(context: Context, case_id: str, registration_id: str, revision: int) -> Result:
    """Two who ask at once get one result."""
    row = context.store.case(case_id)
    edit, count = (
        current_edit(context, row, registration_id, revision),
        len(context.store.entries(row, "fraction")),
    )
    request_id = f"{FROM_PAGE}{fingerprint([row.key, registration_id, revision, count])}"
    return reoptimize(
        context,
        Day(case_id=case_id, registration_id=registration_id, contours=edit.contours, request_id=request_id),
        edit,
    )


def is_from_page(context: Context, case: Row, fraction: int) -> bool:
    """Or else a console sent contours of its own, or none."""
    return str(context.store.entry(case, "fraction", str(fraction)).request_id).startswith(FROM_PAGE)
