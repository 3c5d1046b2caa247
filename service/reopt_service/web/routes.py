"""What the pages of cases and courses ask of the workflow."""

from typing import Any

from pydantic import BaseModel

from reopt.arrays import Floats
from reopt.datafile import built_in, to_toml
from reopt.errors import InputError
from reopt.library.inspection import inspect_files
from reopt.machine import machine as machines
from reopt.protocol.schema import DEFAULT_PROTOCOL, FOLDER, load_protocol, parse_protocol
from reopt_service.contract.requests import NewCase, Replan
from reopt_service.report.page import page
from reopt_service.web import day, treatment
from reopt_service.web.asked import HTML, STATIC, Asked, Content, Form, Route
from reopt_service.workflow.trade_off import TradeOffs, explore, trade_offs, use_as_reference
from reopt_service.workflow.workflow import Workflow

PAGE_SIZE = 25  # cases


def _home(workflow: Workflow, asked: Asked) -> Content:
    protocols = {name: (FOLDER / f"{name}.toml").read_text("utf-8") for name in built_in(FOLDER)}
    data = {"protocols": protocols, "default": DEFAULT_PROTOCOL, "machines": built_in(machines.FOLDER)}
    return Content(HTML, page(STATIC / "home.js", data))


def _report(workflow: Workflow, asked: Asked) -> Content:
    is_reference = asked.query.get("result") == "reference"  # of the last phase
    number = workflow.store.case(asked.case_id).reference if is_reference else asked.result_number
    return Content(HTML, workflow.export_fraction(asked.case_id, number, ["report.html"])[0].content)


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


def _cases(workflow: Workflow, asked: Asked) -> BaseModel:
    return workflow.list_cases(PAGE_SIZE, asked.query.get("page_token", ""), asked.query.get("search", ""))


def _inspect(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    return inspect_files(asked.files, load_protocol())


def _create(workflow: Workflow, asked: Asked) -> BaseModel:
    form = asked.form
    return workflow.create_case(
        NewCase(
            case_id=form.case_id,
            files=asked.files,
            protocol_toml=form.protocol_toml,
            machine_toml=_machine_toml(form),
            roles=form.roles,
            series=form.series,
            structure_set=form.structure_set,
            beams_from=form.beams_from,
            keep_segments=form.keep_segments,
            solver=form.solver,
        )
    )


def _replan(workflow: Workflow, asked: Asked) -> BaseModel:
    form = asked.form
    return workflow.replan(
        Replan(
            case_id=asked.case_id,
            protocol_toml=form.protocol_toml,
            machine_toml=_machine_toml(form),
            files=asked.files[form.contour_count :],
            series=form.series,
            contour_files=asked.files[: form.contour_count],
            structure_set=form.structure_set,
            roles=form.roles,
            from_result=form.from_result,
            fractions=form.fractions,
        )
    )


def _machine_toml(form: Form) -> str:
    if form.machine not in ("", *built_in(machines.FOLDER)):  # a name is never taken for a path here
        raise InputError(f"The machine {form.machine[:100]!r} is not built in.")
    return to_toml(machines.load_machine(form.machine)) if form.machine else form.machine_toml


def _delete(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    workflow.delete_case(asked.case_id)
    return {}


def _blend(found: TradeOffs | None, shares: Floats | None = None) -> dict[str, Any]:
    if not found:
        return {}
    described = found.plans.described(found.reference_shares if shares is None else shares)
    return described | {"reference_gy": found.plans.at(found.reference_shares)}


def _explore(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    return _blend(explore(workflow, asked.case_id))


def _navigate(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    if not (found := trade_offs(workflow, asked.case_id)):
        raise InputError("This case's trade-offs have not been explored yet.")
    form = asked.form
    return _blend(found, found.plans.navigate(form.now_gy, form.organ, form.wanted_gy, form.locked))


def _adopt(workflow: Workflow, asked: Asked) -> BaseModel:
    return use_as_reference(workflow, asked.case_id, asked.form.shares)


def _job(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    return asked.jobs.of(workflow.call.caller, asked.query.get("name", "")).described()


def _cancel(workflow: Workflow, asked: Asked) -> dict[str, Any]:
    asked.jobs.of(workflow.call.caller, asked.query.get("name", "")).cancelled = True
    return {}


ROUTES = {
    **day.ROUTES,
    **treatment.ROUTES,
    ("GET", "/"): Route("immediate", _home),
    ("GET", "/report"): Route("reading", _report),
    ("GET", "/api/cases"): Route("immediate", _cases),
    ("GET", "/api/case"): Route("immediate", lambda workflow, asked: workflow.get_case(asked.case_id)),
    ("GET", "/api/course"): Route("long reading", lambda workflow, asked: workflow.get_course(asked.case_id)),
    ("POST", "/api/protocol"): Route("immediate", _protocol),
    ("POST", "/api/inspect"): Route("long reading", _inspect),
    ("POST", "/api/cases"): Route("planning", _create, outlives_page=True),
    ("POST", "/api/replan"): Route("planning", _replan, outlives_page=True),
    ("POST", "/api/delete"): Route("immediate", _delete),
    ("GET", "/api/pareto"): Route(
        "immediate", lambda workflow, asked: _blend(trade_offs(workflow, asked.case_id))
    ),
    ("POST", "/api/pareto"): Route("planning", _explore, outlives_page=True),
    ("POST", "/api/navigate"): Route("immediate", _navigate),
    ("POST", "/api/reference"): Route("planning", _adopt, outlives_page=True),
    ("GET", "/api/job"): Route("immediate", _job),
    ("POST", "/api/cancel"): Route("immediate", _cancel),
}
