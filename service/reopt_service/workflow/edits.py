"""The saved edits of a day's contours."""

import json
from dataclasses import dataclass, replace

import numpy as np

from reopt.errors import InputError
from reopt_service.contract.errors import Conflict
from reopt_service.contract.requests import Contours
from reopt_service.contract.results import Registration
from reopt_service.store.ledger import Row
from reopt_service.workflow.context import Context
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.integrity import require_no_hold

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
    return edit_on(context, case, _image(context, case, registration_id), expected)


def edit_on(context: Context, case: Row, image: Registration, expected: int | None = None) -> Edit:
    """The image need not be stored yet. Edits of an earlier phase may be of roles that this one lacks."""
    with context.store.ledger(case) as ledger:
        edit = _unless_changed(ledger.edit(CourseState(ledger).edits_id(image)), expected)
    return replace(edit, flat={role: each for role, each in edit.flat.items() if role in _roles(case)})


def save_edit(context: Context, case_id: str, registration_id: str, flat: Flat, revision: int) -> int:
    """`revision` is the one that the caller started from. Returns the next. A retry changes nothing."""
    case = context.store.case(case_id)
    image = _image(context, case, registration_id)
    if unknown := flat.keys() - _roles(case):
        raise InputError(f"The case has no drawn role {min(unknown)[:50]!r} to edit.")
    if any(
        len(each) % 3 or not (np.abs(each) < 1e4).all() for outlines in flat.values() for each in outlines
    ):
        raise InputError("An outline must list x, y and z for each of its points, in mm.")
    require_no_hold(context, case_id)  # new revisions would take the numbers of lost ones, and hide them
    with context.store.ledger(case, writing=True) as ledger:
        saved = ledger.edit(edits_id := CourseState(ledger).edits_id(image))
        if _unless_changed(saved, None) == Edit(revision + 1, context.call.caller, flat):
            return revision + 1
        _unless_changed(saved, revision)
        ledger.replace_edit(edits_id, revision + 1, context.call.caller, json.dumps(flat))
    return revision + 1


def _roles(case: Row) -> set[str]:
    return set(json.loads(case.details)["roles"]) - {"body"}


def _image(context: Context, case: Row, registration_id: str) -> Registration:
    return Registration.model_validate_json(context.store.entry(case, "registration", registration_id).answer)


def _unless_changed(row: Row | None, expected: int | None) -> Edit:
    edit = Edit(row.revision, row.caller, json.loads(row.contours)) if row else Edit(0, "", {})
    if expected not in (None, edit.revision):
        raise Conflict(
            f"{edit.caller or 'Somebody'} has edited these contours meanwhile. "
            "Load the page again to see them."
        )
    return edit
