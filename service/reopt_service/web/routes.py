"""What the pages of cases and courses ask of the workflow."""

from typing import Any

from pydantic import BaseModel

from reopt.arrays import Floats
from reopt.datafile import built_in
from reopt.errors import InputError
from reopt.explore.pareto import ParetoSet
from reopt.library.inspection import inspect_files
from reopt.protocol.schema import DEFAULT_PROTOCOL, FOLDER, load_protocol, parse_protocol
from reopt_service.contract.requests import NewCase
from reopt_service.report.page import page
from reopt_service.web import day, treatment
from reopt_service.web.asked import HTML, STATIC, Asked, Content, Route
from reopt_service.workflow.trade_off import explore, stored_set, use_as_reference
from reopt_service.workflow.workflow import Workflow


def _home(workflow: Workflow, asked: Asked) -> Content:
    protocols = {name: (FOLDER / f"{name}.toml").read_text("utf-8") for name in built_in(FOLDER)}
    return Content(HTML, page(STATIC / "home.js", {"protocols": protocols, "default": DEFAULT_PROTOCOL}))


def _report(workflow: Workflow, asked: Asked) -> Content:
    return Content(
        HTML, workflow.export_fraction(asked.case_id, asked.result_number, ["report.html"])[0].content
    )


def _protocol(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    protocol = parse_protocol(asked.form.protocol_toml)
    optional = [
        "body",
        *protocol.optional,
        *(name for name in protocol.target_doses_gy if name in protocol.structures),
    ]
    return {
        "roles": [{"role": role, "needed": role in protocol.roles} for role in (*protocol.roles, *optional)],
        "summary": (
            f"Valid: {protocol.dose_gy:g} Gy in {protocol.fractions}, {len(protocol.goals)} goals, "
            + (
                f"{len(protocol.beams.arcs)} arc(s)."
                if protocol.beams.arcs
                else f"{len(protocol.beams.angles)} beams."
            )
        ),
    }


def _create(workflow: Workflow, asked: Asked) -> BaseModel:
    form = asked.form
    return workflow.create_case(
        NewCase(case_id=form.case_id, files=asked.files, protocol_toml=form.protocol_toml, roles=form.roles)
    )


def _blend(found: ParetoSet | None, shares: Floats | None = None) -> dict[str, Any]:
    return found.described(found.first if shares is None else shares) if found else {}


def _navigate(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    if not (found := stored_set(workflow, asked.case_id)):
        raise InputError("This case's trade-offs have not been explored yet.")
    form = asked.form
    return _blend(found, found.navigate(form.now_gy, form.organ, form.wanted_gy, form.locked))


ROUTES = (
    day.ROUTES
    | treatment.ROUTES
    | {
        ("GET", "/api/pareto"): Route(
            "immediate", lambda workflow, asked: _blend(stored_set(workflow, asked.case_id))
        ),
        ("POST", "/api/pareto"): Route(
            "planning", lambda workflow, asked: _blend(explore(workflow, asked.case_id))
        ),
        ("POST", "/api/navigate"): Route("immediate", _navigate),
        ("POST", "/api/reference"): Route(
            "planning", lambda workflow, asked: use_as_reference(workflow, asked.case_id, asked.form.shares)
        ),
        ("GET", "/"): Route("immediate", _home),
        ("GET", "/report"): Route("planning", _report),
        ("GET", "/api/cases"): Route(
            "immediate", lambda workflow, asked: workflow.list_cases(0, asked.query.get("page_token", ""))
        ),
        ("GET", "/api/case"): Route("immediate", lambda workflow, asked: workflow.get_case(asked.case_id)),
        ("GET", "/api/course"): Route("planning", lambda workflow, asked: workflow.get_course(asked.case_id)),
        ("POST", "/api/protocol"): Route("immediate", _protocol),
        ("POST", "/api/inspect"): Route(
            "planning", lambda _, asked: inspect_files(asked.files, load_protocol())
        ),
        ("POST", "/api/cases"): Route("planning", _create),
    }
)
