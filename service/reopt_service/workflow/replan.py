"""Another reference plan. It replaces the first until a day rests on that, and then starts a phase."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from reopt import datafile
from reopt.anatomy.grid import as_point
from reopt.arrays import Floats, Point
from reopt.case import Case, make_case
from reopt.delivery.plan import Plan
from reopt.errors import InputError
from reopt.explore.variants import variant
from reopt.findings import Finding, note, review
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.machine.machine import Machine, parse_machine
from reopt.protocol.patient import centre_of
from reopt.protocol.schema import Protocol
from reopt_service.contract.requests import Replan
from reopt_service.contract.results import Phase, Result
from reopt_service.store.archive import pack
from reopt_service.store.ledger import Row
from reopt_service.store.phases import PhaseStart
from reopt_service.store.records import CaseRecord, MatchRecord, ResultRecord
from reopt_service.store.store import Entry
from reopt_service.workflow import describe
from reopt_service.workflow.cases import (
    asked_protocol,
    details_of,
    keep_case,
    reference_result,
    requested_protocol,
)
from reopt_service.workflow.context import Call, Context, cache_key
from reopt_service.workflow.course_limits import carried_limits, within_limits
from reopt_service.workflow.course_state import fractions_left
from reopt_service.workflow.integrity import require_no_hold
from reopt_service.workflow.phase_anatomy import new_anatomy
from reopt_service.workflow.stored_plan import StoredPlan
from reopt_service.workflow.summation import Deliveries

MAX_FRACTIONS = 100
FIXED_BEAMS = "This case's dose matrix was imported, so its beams cannot change."


def replan(context: Context, request: Replan) -> Result:
    if request.files and request.from_result is not None:
        raise InputError("A new plan is made on a new image or on `from_result`, and not on both.")
    if (request.roles or request.structure_set) and not request.contour_files:
        raise InputError("Roles and `structure_set` are looked for in `contour_files`. Give those too.")
    if request.fractions is not None and not 0 < request.fractions <= MAX_FRACTIONS:
        raise InputError(f"`fractions` is a number from 1 to {MAX_FRACTIONS}.")
    return Result.model_validate_json(context.once(request, lambda mark: _replan(context, request, mark)))


def replanned(
    case_id: str, record: CaseRecord, protocol: Protocol, call: Call, fluence: Floats | None = None
) -> tuple[Case, Result]:
    """On the same anatomy and machine. Nothing is stored."""
    if record.imported and protocol.beams != record.protocol.beams:
        raise InputError(FIXED_BEAMS)
    solver, watch = call.solver(), call.stopwatch()
    case = make_case(record.anatomy, protocol, record.machine, solver, watch, fluence=fluence)
    return case, reference_result(case_id, case, solver, watch)


def replace_reference(
    context: Context, case: Row, protocol: Protocol, fluence: Floats | None = None, kept: Sequence[Entry] = ()
) -> Result:
    """The plan becomes the first reference plan, and later days keep its protocol."""
    context.store.require_untreated(case)
    planned = replanned(case.case_id, context.record(case), protocol, context.call, fluence)
    return Result.model_validate_json(keep_case(context, *planned, replaces=case, others=kept))


def _replan(context: Context, request: Replan, mark: str) -> str:
    require_no_hold(context, request.case_id)  # what is left of the course is not known
    course = Deliveries(context, context.store.case(request.case_id))
    row, present = course.last.row, course.last.case
    is_phase, before = context.store.is_treated(row), asked_protocol(row, present)
    solver, watch = context.call.solver(), context.call.stopwatch()

    protocol, machine, findings = _prescription(request, before, present, is_phase)
    own_fractions = _own_fractions(request, protocol, before, course.phases, is_phase)
    found, protocol = new_anatomy(course, request, protocol, watch)
    protocol, anatomy = _following_the_target(protocol, found.anatomy, before, present), found.anatomy
    given = _kept_plan(course, request, protocol, machine)

    def plan(protocol: Protocol) -> Case:
        pinned = _at(protocol, given[0].beams[0].beam.isocenter_mm) if given else protocol
        return make_case(anatomy, pinned, machine, solver, watch, given)

    course.onward, left = found.match, own_fractions or fractions_left(course.phases)
    case, limits = (
        within_limits(course, protocol, anatomy.structures, left, plan) if is_phase else (plan(protocol), [])
    )
    findings += [*found.findings, *limits]
    change = _change(request, protocol, before, machine, present.machine, kept=bool(given))
    if is_phase:
        case = _stating(case, left)
        findings += _schedule(course.phases, protocol, before, left, change)
    result = describe.with_findings(reference_result(request.case_id, case, solver, watch), findings)
    if not is_phase:
        return keep_case(context, case, result, request_id=request.request_id, mark=mark, replaces=row)
    details = dict(details_of(case, result)) | {"protocol_toml": datafile.to_toml(protocol)}
    start = PhaseStart(
        **details, number=course.phases[-1].number + 1, change=change, own_fractions=own_fractions
    )
    return _keep_phase(course, case, result, start, found.match, request.request_id, mark)


def _stating(case: Case, fractions: int) -> Case:
    """A record-and-verify system allows as many fractions as the RTPLAN states."""
    assert case.made
    plan, outcome = case.made
    return replace(case, made=(replace(plan, context=replace(plan.context, fractions=fractions)), outcome))


def _keep_phase(
    course: Deliveries,
    case: Case,
    result: Result,
    start: PhaseStart,
    match: MatchRecord,
    request_id: str,
    mark: str,
) -> str:
    context, row, result = course.context, course.last.row, result.model_copy(update={"phase": start.number})
    record, caller = ResultRecord.of(case.reference, case.anatomy.structures, "interior"), context.call.caller
    answer = context.store.add_phase(
        row,
        context.result_entry(result, record, request_id, mark),
        [
            Entry("phase", lambda _: start.model_dump_json(), pack(CaseRecord.of(case)), caller),
            Entry("match", lambda _: "{}", pack(match), caller),
        ],
        [each.number for each in course.given],
    )
    context.cache.drop(cache_key(row.key, row.reference))
    context.cache.put(
        cache_key(row.key, Result.model_validate_json(answer).fraction), replace(case, made=None)
    )
    context.call.on_delivery(row.case_id)  # the dose so far is summed anew, on this anatomy
    return answer


def _prescription(
    request: Replan, before: Protocol, present: CaseRecord, is_phase: bool
) -> tuple[Protocol, Machine, list[Finding]]:
    """A protocol always names a machine, so that name does not move a patient to another."""
    protocol, findings = before, list[Finding]()
    machine = parse_machine(request.machine_toml) if request.machine_toml else present.machine
    if request.protocol or request.protocol_toml:
        protocol = requested_protocol(request.protocol, request.protocol_toml)
        usual = Protocol.model_fields["machine"].default
        if not request.machine_toml and protocol.machine not in (usual, machine.name):
            text = (
                f"The protocol names the machine {protocol.machine!r}, and the case stays on "
                f"{machine.name!r}. To change that, give `machine`."
            )
            findings.append(review("input", text))
        if present.imported:
            protocol = protocol.model_copy(update={"beams": before.beams, "delivery": before.delivery})
        if is_phase:
            protocol, dropped = carried_limits(protocol, before)
            findings += dropped
    protocol = variant(protocol, request.model or None, request.beams or None)
    if present.imported and (protocol.beams != before.beams or request.machine_toml):
        raise InputError(FIXED_BEAMS)
    return protocol.model_copy(update={"machine": machine.name}), machine, findings


def _own_fractions(
    request: Replan, protocol: Protocol, before: Protocol, phases: Sequence[Phase], is_phase: bool
) -> int | None:
    """None if the phase gives those that are left."""
    if request.fractions and not is_phase:
        raise InputError(
            "`fractions` is for a later phase. In the first, the protocol says how many there are."
        )
    if request.fractions or not _is_same_dose(protocol, before):
        return request.fractions or protocol.fractions
    if fractions_left(phases) < 1:
        raise InputError(
            "All planned fractions are delivered. Say how many more are to be given, with `fractions`, "
            "or give a protocol with another prescription."
        )
    return None


def _is_same_dose(a: Protocol, b: Protocol) -> bool:
    return (a.dose_gy, a.fractions) == (b.dose_gy, b.fractions)


def _following_the_target(
    protocol: Protocol, anatomy: PlanningAnatomy, before: Protocol, present: CaseRecord
) -> Protocol:
    """An isocentre that was stated on another CT keeps its place in the target."""
    stated_mm = protocol.beams.isocenter_mm
    if not stated_mm or stated_mm != before.beams.isocenter_mm or anatomy.image is present.image:
        return protocol
    moved_mm = centre_of(anatomy.structures, protocol) - centre_of(present.structures, before)
    return _at(protocol, as_point((stated_mm + moved_mm).round(1)))


def _at(protocol: Protocol, isocenter_mm: Point) -> Protocol:
    return protocol.changed({"beams": {"isocenter_mm": isocenter_mm}}, "The isocentre")


def _kept_plan(
    course: Deliveries, request: Replan, protocol: Protocol, machine: Machine
) -> tuple[Plan, str] | None:
    """A result's own plan and its UID, if it was made for this very protocol, machine and contours."""
    if request.from_result is None or request.contour_files:
        return None
    phase = course.phase_of(request.from_result)
    stored = StoredPlan.of(course.context, request.case_id, request.from_result, "adapted")
    if any(stored.result.couch_rotation_deg or ()):  # a reference plan is for a level couch
        return None
    own, place = asked_protocol(phase.row, phase.case), (0.0, 0.0, 0.0)
    if (
        not stored.record.rtplan
        or machine != phase.case.machine
        or _at(protocol, place).model_dump() != _at(own, place).model_dump()
    ):
        return None
    return stored.leaves, stored.uid


def _change(
    request: Replan, protocol: Protocol, before: Protocol, machine: Machine, old: Machine, kept: bool
) -> str:
    same_dose, rest = _is_same_dose(protocol, before), {"beams", "machine", "goals", "dose_gy", "fractions"}
    changes = {
        "a new planning CT": bool(request.files),
        f"the anatomy{' and plan' * kept} of result {request.from_result}": request.from_result is not None,
        "new contours": bool(request.contour_files),
        f"the machine {machine.name}": machine != old,
        f"{protocol.dose_gy:g} Gy in {protocol.fractions}": not same_dose,
        "other goals": [g.model_dump() for g in protocol.goals] != [g.model_dump() for g in before.goals],
        "other beams": _at(protocol, (0, 0, 0)).beams != _at(before, (0, 0, 0)).beams,
        "other settings": protocol.model_dump(exclude=rest) != before.model_dump(exclude=rest),
    }
    text = ", ".join(change for change, holds in changes.items() if holds) or "planned again as it was"
    return f"{text[0].upper()}{text[1:]}."


def _schedule(
    phases: Sequence[Phase], protocol: Protocol, before: Protocol, left: int, change: str
) -> Iterator[Finding]:
    """A new prescription may have been meant as the course's, if the old one is not finished."""
    count, fraction_gy = (
        sum(each.fractions_delivered for each in phases),
        protocol.dose_gy / protocol.fractions,
    )
    given_gy = sum(each.fractions_delivered * each.fraction_gy for each in phases)
    text = (
        f"Phase {phases[-1].number + 1} begins. {change} It gives {left} x {fraction_gy:.3g} Gy "
        f"after {count} delivered fraction(s), so the course comes to {given_gy + left * fraction_gy:.4g} Gy "
        f"in {count + left}."
    )
    if (
        count
        and fractions_left(phases)
        and left == protocol.fractions
        and not _is_same_dose(protocol, before)
    ):
        yield review(
            "course", f"{text} If those count towards the new prescription, plan again with `fractions`."
        )
    else:
        yield note("course", text)
