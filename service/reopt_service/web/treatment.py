"""What the pages ask about one plan of a result: to verify, approve, send, download or record it."""

import io
import zipfile
from collections.abc import Iterable
from typing import Any, cast

from pydantic import BaseModel

from reopt.formats.sources import Source
from reopt_service.contract.errors import Conflict
from reopt_service.contract.requests import SecondImage
from reopt_service.contract.results import Choice
from reopt_service.web.asked import Asked, Content, Route
from reopt_service.workflow.export import zip_name
from reopt_service.workflow.stored_plan import StoredPlan
from reopt_service.workflow.workflow import Workflow

DOWNLOADED = ("rtplan.dcm", "rtdose.dcm", "rtstruct.dcm", "reg.dcm", "result.json")


def _named_plan(workflow: Workflow, asked: Asked) -> Choice:
    """After a restore, or in a case made anew, a number can mean another plan than the page shows."""
    plan, uid = asked.form.plan, asked.form.plan_uid
    if uid and uid != StoredPlan.of(workflow, asked.case_id, asked.result_number, plan).uid:
        raise Conflict(
            f"The plan on this page is not the {plan} plan of result {asked.result_number}. "
            "Load the page again."
        )
    return plan


def _verify(workflow: Workflow, asked: Asked) -> BaseModel:
    return workflow.verify_fraction(asked.case_id, asked.result_number, _named_plan(workflow, asked))


def _difference(workflow: Workflow, asked: Asked) -> Content:
    plan = cast(Choice, asked.query.get("plan", "adapted"))
    (picture,) = workflow.export_fraction(asked.case_id, asked.result_number, ["difference.png"], plan)
    return Content("image/png", picture.content)


def _approve(workflow: Workflow, asked: Asked) -> BaseModel:
    form, plan = asked.form, _named_plan(workflow, asked)
    return workflow.approve_fraction(
        asked.case_id, asked.result_number, plan, form.acknowledge, form.findings_seen
    )


def _send(workflow: Workflow, asked: Asked) -> BaseModel:
    return workflow.send_fraction(asked.case_id, asked.result_number, plan_uid=asked.form.plan_uid)


def _position(workflow: Workflow, asked: Asked) -> BaseModel:
    form, number = asked.form, asked.result_number
    return workflow.verify_position(
        SecondImage(
            case_id=asked.case_id,
            fraction=number,
            files=asked.files,
            series=form.series,
            plan_uid=form.plan_uid,
        )
    )


def _download(workflow: Workflow, asked: Asked) -> Content:
    """Through the gate."""
    case_id, number = asked.case_id, asked.result_number
    exported = workflow.export_approved_plan(case_id, number, plan_uid=asked.form.plan_uid, names=DOWNLOADED)
    name = zip_name(workflow.get_fraction(case_id, number), exported.event.plan, approved=True)
    return _zipped(exported.files, name)


def _export_for_review(workflow: Workflow, asked: Asked) -> Content:
    """Without `plan`: the adapted one, and the scheduled one in a folder if that is recommended."""
    case_id, number = asked.case_id, asked.result_number
    result, plan = workflow.get_fraction(case_id, number), cast(Choice, asked.query.get("plan", "adapted"))

    def files_of(plan: Choice, folder: str = "") -> list[Source]:
        names = list(DOWNLOADED)
        if result.monitor_units is None:
            names[:2] = ["dose.npz"] if plan == "scheduled" else ["fluence.npz", "dose.npz"]
        files = workflow.export_fraction(case_id, number, names, plan)
        return [Source(folder + file.name, file.content) for file in files]

    files = files_of(plan)
    if "plan" not in asked.query and result.recommended == "scheduled":
        files += files_of("scheduled", "scheduled/")
    return _zipped(files, zip_name(result, plan, approved=False))


def _zipped(files: Iterable[Source], name: str) -> Content:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file in files:
            archive.writestr(file.name, file.content)
    return Content("application/zip", buffer.getvalue(), name)


def _deliver(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    form, plan = asked.form, _named_plan(workflow, asked)
    count = workflow.record_delivery(asked.case_id, asked.result_number, plan, form.date, form.reason)
    return {"delivered": count}


def _withdraw(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    form = asked.form
    count = workflow.withdraw_delivery(asked.case_id, asked.result_number, form.plan, form.reason, form.date)
    return {"delivered": count}


ROUTES = {
    ("POST", "/api/verify"): Route("planning", _verify, outlives_page=True),
    ("GET", "/api/difference"): Route("immediate", _difference),
    ("POST", "/api/approve"): Route("immediate", _approve),
    ("POST", "/api/send"): Route("couch", _send, outlives_page=True),
    ("POST", "/api/position"): Route("couch", _position),
    ("POST", "/api/download"): Route("couch", _download),
    ("GET", "/download"): Route("reading", _export_for_review),
    ("POST", "/api/deliver"): Route("immediate", _deliver),
    ("POST", "/api/withdraw"): Route("immediate", _withdraw),
}
