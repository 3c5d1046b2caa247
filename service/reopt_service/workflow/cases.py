"""Making, listing and removing cases."""

import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from reopt import datafile
from reopt.case import Case, plan
from reopt.errors import InputError
from reopt.findings import Finding, review
from reopt.fluence.closest import Solver
from reopt.library.anatomy import read
from reopt.machine.machine import parse_machine
from reopt.protocol.schema import DEFAULT_PROTOCOL, FOLDER, Protocol, load_protocol, parse_protocol
from reopt.stopwatch import Stopwatch
from reopt_service.contract.errors import Damaged
from reopt_service.contract.requests import NewCase
from reopt_service.contract.results import CaseDetails, CasePage, CaseSummary, Result
from reopt_service.store.archive import pack
from reopt_service.store.ledger import Ledger, Row, now
from reopt_service.store.records import CaseRecord, ResultRecord
from reopt_service.store.store import Entry
from reopt_service.workflow import describe, gate
from reopt_service.workflow.context import Context, cache_key, nbytes, require_id
from reopt_service.workflow.course_state import CourseState
from reopt_service.workflow.integrity import hold_on, holds, require_no_hold
from reopt_service.workflow.later_findings import completed
from reopt_service.workflow.record_checks import (
    after_their_phase,
    against_the_second_image,
    counted_twice,
    far_apart,
    never_left,
)

MAX_PAGE = 1000


def create_case(context: Context, request: NewCase) -> Result:
    require_id("case id", request.case_id)

    def create(mark: str) -> str:
        context.store.require_free(request.case_id)
        solver, watch = context.call.solver(request.solver), context.call.stopwatch()
        protocol = requested_protocol(request.protocol, request.protocol_toml)
        protocol.wanted_roles(request.roles)
        case = plan(
            read(
                request.files,
                request.roles,
                series=request.series,
                structure_set=request.structure_set,
                watch=watch,
            ),
            protocol,
            machine=parse_machine(request.machine_toml) if request.machine_toml else None,
            beams_from=request.beams_from,
            keep_segments=request.keep_segments,
            solver=solver,
            watch=watch,
        )
        result = reference_result(request.case_id, case, solver, watch)
        return keep_case(context, case, result, request.solver, request.request_id, mark)

    return Result.model_validate_json(context.once(request, create))


def reference_result(case_id: str, case: Case, solver: Solver, watch: Stopwatch) -> Result:
    assert case.made
    return describe.timed(describe.result(case_id, *case.made, case.findings, solver), watch)


def keep_case(
    context: Context,
    case: Case,
    result: Result,
    solver: str = "interior",
    request_id: str = "",
    mark: str = "",
    replaces: Row | None = None,
    others: Sequence[Entry] = (),
) -> str:
    """Returns the reference plan's result, as it was stored."""
    if replaces:  # its folder would go, and with it what is left of the lost work
        require_no_hold(context, replaces.case_id)
    entry = context.result_entry(
        result, ResultRecord.of(case.reference, case.anatomy.structures, solver), request_id, mark
    )
    key = context.store.add_case(
        result.case_id,
        result.patient_id,
        details_of(case, result).model_dump_json(),
        pack(CaseRecord.of(case)),
        [entry, *others],
        replaces,
        result.patient_name,
    )
    if replaces:
        context.cache.drop(cache_key(replaces.key, 0))
    context.cache.put(cache_key(key, 0), replace(case, made=None))
    return entry.answer("0")


def details_of(case: Case, result: Result) -> CaseDetails:
    return CaseDetails(
        summary=CaseSummary(
            case_id=result.case_id,
            patient_id=result.patient_id,
            patient_name=result.patient_name,
            protocol=result.protocol,
            status=result.status,
            created_at=now(),
        ),
        roles=case.anatomy.roles,
        frame_of_reference_uid=result.frame_of_reference_uid,
        series_uid=case.anatomy.origin.series_uid,
        protocol_toml=datafile.to_toml(case.protocol),
        machine_toml=datafile.to_toml(case.machine),
        fractions=[],
    )


def asked_protocol(case: Row, record: CaseRecord) -> Protocol:
    """With its limits for the whole course. The record of a later phase has what was left of them."""
    if not case.reference:
        return record.protocol
    text = CaseDetails.model_validate_json(case.details).protocol_toml
    return datafile.validate(Protocol, tomllib.loads(text), "The stored protocol")


def get_case(context: Context, case_id: str) -> CaseDetails:
    case, hold = context.store.case(case_id), hold_on(context, case_id)
    with context.store.ledger(case) as ledger:
        state = CourseState(ledger)
        summaries = [
            each.model_copy(
                update={"refusal": gate.refusal(context, state, gate.Request(case_id, each.fraction), hold)}
            )
            for each in state.summaries()
        ]
        course = {
            "fractions": summaries,
            "patient_name": state.results[max(state.results)].patient_name,
            "images": state.images(),
            "events": state.events(),
            "findings": _course_findings(ledger, hold),
            "hold": hold,
            "phases": state.phases(),
        }
    return CaseDetails.model_validate_json(case.details).model_copy(
        update=course | {"summary": _summary(case)}
    )


def page_of(details: CaseDetails, page_size: int, page_token: str) -> CaseDetails:
    """With some of its results, or with all if no size is given."""
    if page_size < 0 or not (page_token or "0").isdecimal() or len(page_token) > 9:
        raise InputError("A page holds one result or more, and its token comes from the page before.")
    left = [each for each in details.fractions if each.fraction >= int(page_token or 0)]
    size = page_size or len(left)
    token = str(left[size].fraction) if len(left) > size else ""
    return details.model_copy(update={"fractions": left[:size], "next_page_token": token})


def course_findings(context: Context, case: Row) -> list[Finding]:
    """About the record of deliveries."""
    hold = hold_on(context, case.case_id)
    with context.store.ledger(case) as ledger:
        return _course_findings(ledger, hold)


def _course_findings(ledger: Ledger, hold: str) -> list[Finding]:
    return [
        *([review("course", hold)] if hold else []),
        *counted_twice(ledger),
        *far_apart(ledger),
        *never_left(ledger),
        *after_their_phase(ledger),
        *against_the_second_image(ledger),
    ]


def list_cases(context: Context, page_size: int = 0, page_token: str = "", search: str = "") -> CasePage:
    if not 0 <= page_size <= MAX_PAGE or not page_token.isprintable():
        raise InputError(f"A page holds at most {MAX_PAGE} cases, and its token comes from the page before.")
    size = page_size or 100
    rows = context.store.cases_after(page_token, size + 1, search[:300])
    return CasePage(
        cases=[_summary(row) for row in rows[:size]],
        next_page_token=rows[size - 1].case_id if len(rows) > size else "",
        warnings=holds(context),
    )


def _summary(case: Row) -> CaseSummary:
    summary = CaseDetails.model_validate_json(case.details).summary
    return summary.model_copy(update={"patient_name": case.patient_name})


def load_case(context: Context, case_id: str) -> int:
    loaded = context.loaded(context.store.case(case_id))
    _ = loaded.reference_gy  # kept, so that no day waits for it
    return nbytes(loaded)


def delete_case(context: Context, case_id: str) -> None:
    with context.store.ledger(case := context.store.case(case_id)) as ledger:
        references = 0, *ledger.phases
    context.store.delete(case)
    for reference in references:
        context.cache.drop(cache_key(case.key, reference))
    for cache in context.images, context.editing, context.shown:
        cache.clear()


def get_fraction(context: Context, case_id: str, fraction: int) -> Result:
    case = context.store.case(case_id)
    row = context.store.entry(case, "fraction", str(fraction))
    with context.store.ledger(case) as ledger:
        result = completed(row, ledger)
    if result.scheduled and result.plan_uid and not result.scheduled_plan_uid:
        with suppress(Damaged):  # up to format 0002, only the result's file has that UID
            return context.result(case, fraction)[0]
    return result


def requested_protocol(name: str, text: str) -> Protocol:
    """Requests come from other computers, so a name is never taken for a path here."""
    if name and text:
        raise InputError("Give a protocol's name or its text, not both.")
    if name and name not in (names := datafile.built_in(FOLDER)):
        raise InputError(f"The protocol {name!r} is not built in ({', '.join(names)}). Give its file's text.")
    return parse_protocol(text) if text else load_protocol(name or DEFAULT_PROTOCOL)
