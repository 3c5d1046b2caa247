"""A day's contours while a person edits them. The edits are kept; the plans that follow them are not."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reopt.anatomy.structure import Structures
from reopt.errors import InputError
from reopt.formats.sources import Source
from reopt.library.contours import Canvas, from_files
from reopt.library.day import AdaptedDay, adapt
from reopt_service.contract.errors import Conflict
from reopt_service.contract.requests import Contours, Day, fingerprint
from reopt_service.contract.results import Result
from reopt_service.store.ledger import Row
from reopt_service.store.records import RegistrationRecord
from reopt_service.workflow import describe
from reopt_service.workflow.context import Context
from reopt_service.workflow.days import reoptimize
from reopt_service.workflow.deliveries import history
from reopt_service.workflow.images import imaged

FROM_PAGE = "page-"  # starts the request id of a result that is made of the edits
Flat = dict[str, list[list[float]]]  # by role: outlines, each x, y, z of one point after another


@dataclass(frozen=True)
class Edit:
    revision: int
    caller: str
    flat: Flat  # of the roles that were touched

    @property
    def contours(self) -> Contours:
        return {
            role: [np.reshape(each, (-1, 3)) for each in outlines] for role, outlines in self.flat.items()
        }


def current_edit(context: Context, case: Row, registration_id: str, expected: int | None = None) -> Edit:
    context.store.entry(case, "registration", registration_id)
    with context.store.ledger(case) as ledger:
        return _unless_changed(ledger.edit(registration_id), expected)


def save_edit(context: Context, case_id: str, registration_id: str, flat: Flat, revision: int) -> int:
    """`revision` is the one that the caller started from. Returns the next."""
    case = context.store.case(case_id)
    context.store.entry(case, "registration", registration_id)
    if unknown := flat.keys() - (json.loads(case.details)["roles"].keys() - {"body"}):
        raise InputError(f"The case has no drawn role {min(unknown)[:50]!r} to edit.")
    if any(
        len(each) % 3 or not (np.abs(each) < 1e4).all() for outlines in flat.values() for each in outlines
    ):
        raise InputError("An outline must list x, y and z for each of its points, in mm.")
    with context.store.ledger(case, writing=True) as ledger:
        _unless_changed(ledger.edit(registration_id), revision)
        ledger.replace_edit(registration_id, revision + 1, context.call.caller, json.dumps(flat))
    return revision + 1


def organs_in(context: Context, case_id: str, registration_id: str, files: Sequence[Source]) -> Structures:
    """Those of a structure set that was drawn on this image."""
    row = context.store.case(case_id)
    seen = imaged(context, row, registration_id).record
    drawn = from_files(files, {}, "", context.loaded(row), Canvas(seen.image, seen.origin, True))
    if drawn.findings:
        raise InputError(drawn.findings[0].text)
    return drawn.structures


def preview(
    context: Context, case_id: str, registration_id: str, revision: int
) -> tuple[Result, AdaptedDay, RegistrationRecord]:
    row, solver, watch = context.store.case(case_id), context.call.solver(), context.call.stopwatch()
    edit, case, image = (
        current_edit(context, row, registration_id, revision),
        context.loaded(row),
        imaged(context, row, registration_id),
    )
    day = adapt(
        case, image.anatomy(case), edit.contours, history=history(context, row), solver=solver, watch=watch
    )
    return describe.timed(describe.day(case_id, day, image.summary, solver), watch), day, image.record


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
        revision,
    )


def is_from_page(context: Context, case: Row, fraction: int) -> bool:
    """Or else a console sent contours of its own, or none."""
    return str(context.store.entry(case, "fraction", str(fraction)).request_id).startswith(FROM_PAGE)


def _unless_changed(row: Row | None, expected: int | None) -> Edit:
    edit = Edit(row.revision, row.caller, json.loads(row.contours)) if row else Edit(0, "", {})
    if expected not in (None, edit.revision):
        raise Conflict(
            f"{edit.caller or 'Somebody'} has edited these contours meanwhile. "
            "Load the page again to see them."
        )
    return edit
