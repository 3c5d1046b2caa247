"""What the page of a treatment day asks of the workflow, from the image to a result."""

from typing import Any

import numpy as np
from pydantic import BaseModel

from reopt.anatomy.outlines import simplified
from reopt.anatomy.structure import Structures
from reopt.checks.shape import is_same
from reopt.kernels import together
from reopt_service.contract.requests import DailyImage
from reopt_service.report import volumes
from reopt_service.report.page import page
from reopt_service.store.ledger import Row
from reopt_service.store.records import RegistrationRecord
from reopt_service.web.asked import HTML, STATIC, Asked, Content, Route
from reopt_service.workflow import editing, edits
from reopt_service.workflow.images import imaged
from reopt_service.workflow.workflow import Workflow

VOXELS = 6_000_000
AROUND_MM = np.array([25.0, 25.0, 20.0])  # the organs


def _page(workflow: Workflow, asked: Asked) -> Content:
    workflow.store.case(asked.case_id)
    destination = workflow.node and workflow.node.destination
    data = {"may_approve": workflow.call.may_approve, "destination": destination and destination.ae_title}
    return Content(HTML, page(STATIC / "today.js", data))


def _image(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    row, name = workflow.store.case(asked.case_id), asked.registration_id
    edit = edits.current_edit(workflow, row, name)
    shown = workflow.shown.get(name, lambda: _as_registered(workflow, row, name), workflow.call.checkpoint)
    return shown | {"revision": edit.revision, "edits": edit.flat}


def _as_registered(workflow: Workflow, row: Row, registration_id: str) -> dict[str, Any]:
    image = imaged(workflow, row, registration_id)
    with workflow.store.ledger(row) as ledger:
        references = {each.number: reference for reference, each in ledger.phases.items()}
    case = workflow.record(workflow.store.case(row.case_id, references.get(image.summary.phase, 0)))
    record = image.record
    carried = {role: each for role, each in record.structures.items() if role != "body"}
    target = case.protocol.drawn_targets(carried)[0]
    packed, planned = together(
        lambda: volumes.images(case, record, _box(record), VOXELS),
        lambda: volumes.planned_contours(case, record),
    )
    return {
        "registration": image.summary.model_dump(),
        "volumes": packed,
        "slices_mm": (record.deformed or record.image).slices_mm.tolist(),
        "target": "ctv" if "ctv" in carried else target,
        "centre_mm": carried[target].centroid_mm.tolist(),
        "carried": _flat(carried),
        "body": _flat({"body": simplified(record.structures["body"], 0.5)}, decimals=2),
        "planned": _flat(planned, decimals=2),
    }


def _preview(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    result, day, record = editing.preview(workflow, asked.case_id, asked.registration_id, asked.form.revision)
    doses = {"adapted": volumes.dose(day.adapted.grid, day.adapted.dose_gy, _box(record))}
    grown = _changed(day.outcome.patient.structures, day.drawn)
    return {"result": result.model_dump(), "drawn": {}, "grown": _flat(grown, decimals=2), "doses": doses}


def _stored(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    row = workflow.store.case(asked.case_id)
    result, record = workflow.result(row, asked.result_number)
    image = imaged(workflow, row, record.registration_id).record
    plans = {"adapted": record.dose, "scheduled": record.scheduled_dose or record.dose}
    return {
        "result": result.model_dump(),
        "drawn": _flat(_changed(record.drawn, image.structures)),
        "grown": _flat(_changed(record.structures, record.drawn), decimals=2),
        "doses": {name: volumes.dose(each.grid, each.gy, _box(image)) for name, each in plans.items()},
        "from_page": editing.is_from_page(workflow, row, asked.result_number),
    }


def _changed(now: Structures, before: Structures) -> Structures:
    same = {role for role in before if role in now and is_same(now[role], before[role])}
    return {role: each for role, each in now.items() if role not in (*same, "body")}


def _flat(structures: Structures, decimals: int | None = None) -> edits.Flat:
    """What can be edited is not rounded, so that what nobody touches comes back as it went."""
    return {
        role: [
            (each if decimals is None else each.round(decimals)).ravel().tolist() for each in own.contours()
        ]
        for role, own in structures.items()
    }


def _box(image: RegistrationRecord) -> volumes.Box:
    """From skin to skin, over the slices of the organs."""
    corners = np.array(
        [each.box_mm for role, each in image.structures.items() if role != "body" and not each.is_empty]
    )
    low, high = corners[:, 0].min(axis=0) - AROUND_MM, corners[:, 1].max(axis=0) + AROUND_MM
    skin_low, skin_high = image.structures["body"].box_mm
    return np.r_[skin_low[:2] - 15, max(low[2], skin_low[2])], np.r_[
        skin_high[:2] + 15, min(high[2], skin_high[2])
    ]


def _register(workflow: Workflow, asked: Asked) -> BaseModel:
    request = DailyImage(case_id=asked.case_id, files=asked.files, series=asked.form.series)
    return workflow.register_image(request).registration


def _contours(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    chosen = asked.form.roles, asked.form.structure_set
    return _flat(editing.organs_in(workflow, asked.case_id, asked.registration_id, asked.files, *chosen))


def _saved_edit(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    edit = edits.current_edit(workflow, workflow.store.case(asked.case_id), asked.registration_id)
    return {"revision": edit.revision, "caller": edit.caller, "contours": edit.flat}


def _edit(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    form = asked.form
    return {
        "revision": edits.save_edit(
            workflow, asked.case_id, asked.registration_id, form.contours, form.revision
        )
    }


def _adapt(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    asked.made(
        result := editing.adapt_to_edit(workflow, asked.case_id, asked.registration_id, asked.form.revision)
    )
    return {"fraction": result.fraction}


ROUTES = {
    ("GET", "/day"): Route("immediate", _page),
    ("POST", "/api/image"): Route("couch", _register),
    ("GET", "/api/image"): Route("reading", _image),
    ("POST", "/api/contours"): Route("couch", _contours),
    ("GET", "/api/edit"): Route("immediate", _saved_edit),
    ("POST", "/api/edit"): Route("immediate", _edit),
    ("POST", "/api/preview"): Route("couch", _preview),
    ("POST", "/api/result"): Route("couch", _adapt),
    ("GET", "/api/result"): Route("reading", _stored),
}
