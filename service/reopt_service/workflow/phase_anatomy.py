"""The anatomy on which a case is planned again: its own, a new CT's, or a day's."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from reopt.anatomy.structure import Structures
from reopt.checks.couch_shift import SHARED_FRAME
from reopt.daily.contours import Canvas, from_files
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.formats.dicom.catalog import listed
from reopt.formats.intake import catalog_of, find_drawing
from reopt.library.anatomy import Anatomy, read_image
from reopt.library.planning_anatomy import PlanningAnatomy, as_drawn, assign_roles
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch
from reopt_registration import follow
from reopt_service.contract.requests import Replan
from reopt_service.store.records import MatchRecord, Step
from reopt_service.workflow.images import imaged
from reopt_service.workflow.summation import Deliveries

ABOUT_ANATOMY = ("outline", "contour", "registration", "density")


@dataclass(frozen=True)
class NewAnatomy:
    anatomy: PlanningAnatomy
    match: MatchRecord  # to the present one
    findings: tuple[Finding, ...] = ()  # about this change. Those of `anatomy` go with it into later phases


def new_anatomy(
    course: Deliveries, request: Replan, protocol: Protocol, watch: Stopwatch
) -> tuple[NewAnatomy, Protocol]:
    """In the roles of the protocol, which loses the optional ones that this patient lacks."""
    protocol.wanted_roles(request.roles)
    if request.files:
        found, protocol = _on_a_new_ct(course, request, protocol, watch)
    else:
        number, own = request.from_result, NewAnatomy(course.last.case.anatomy, MatchRecord())
        found = own if number is None else _of_a_result(course, number)
        if request.contour_files:
            found = _redrawn(found, course, request, protocol)
    anatomy = found.anatomy
    protocol = protocol.without([role for role in protocol.optional if role not in anatomy.structures])
    if missing := [role for role in protocol.roles if role not in anatomy.structures]:
        raise InputError(
            f"The protocol {protocol.name!r} needs {listed(missing)}, which the case does not have. "
            "Give a structure set, as `contour_files`."
        )
    known = {"body", *protocol.roles, *protocol.structures}
    structures = {role: each for role, each in anatomy.structures.items() if role in known}
    roles = {role: name for role, name in anatomy.roles.items() if role in structures}
    findings = *found.findings, *_unused_recipes(structures, protocol, course.last.case.protocol)
    return NewAnatomy(replace(anatomy, structures=structures, roles=roles), found.match, findings), protocol


def _on_a_new_ct(
    course: Deliveries, request: Replan, protocol: Protocol, watch: Stopwatch
) -> tuple[NewAnatomy, Protocol]:
    """The images alone say where tissue has gone: a new contour may be a new decision, like a boost's."""
    context, before = course.context, course.last.case.anatomy
    scan = read_image(request.files, series=request.series, watch=watch)
    today = follow(context.loaded(course.last.row), scan, checkpoint=context.call.checkpoint, watch=watch)
    findings = [each for each in today.findings if each != SHARED_FRAME]
    match = MatchRecord((Step(today.registration.deformation),))

    if request.contour_files and today.registration.density == "daily image" and not scan.anonymous:
        with watch.stage("read"):
            catalog = catalog_of(request.contour_files)
            drawing = find_drawing(catalog, request.structure_set, scan.origin.series_uid, scan.image)
            scan.origin.require_patient("The structure set", drawing.patient_id)
            known = {*protocol.roles, *protocol.optional, *protocol.structures, "body"}
            roles = {r: name for r, name in before.roles.items() if name in drawing.names and r in known}
            drawn = Anatomy(scan, drawing, roles | dict(request.roles), catalog)
        needed = [*protocol.roles, *(role for role in before.structures if role in known - {"body"})]
        if all(role in drawn.roles or drawing.has(role) for role in needed):
            own = assign_roles(drawn, protocol := as_drawn(drawn, protocol))
            return NewAnatomy(own, match, (*findings, *_lost_densities(before, own))), protocol

    sources = note("density", today.density_sources.replace("today's", "the new"))
    carried = PlanningAnatomy(today.image, today.origin, before.roles, today.structures, (sources,))
    found = NewAnatomy(carried, match, tuple(findings))
    found = _redrawn(found, course, request, protocol) if request.contour_files else found
    if undrawn := [
        r for r, each in today.structures.items() if found.anatomy.structures[r] is each and r != "body"
    ]:
        text = (
            f"Nobody has drawn {listed(undrawn)} on the new CT: registration has carried them there. "
            "Check them, or give a structure set as `contour_files`. One that lies among the image's files "
            "is not used."
        )
        found = replace(found, findings=(*found.findings, review("contour", text)))
    return found, protocol


def _of_a_result(course: Deliveries, number: int) -> NewAnatomy:
    context = course.context
    result, record = context.result(course.last.row, number)
    phase = course.phase_of(number)
    anatomy, match = phase.case.anatomy, course.back_to(phase).then(phase.to_day(record)).inverse
    if result.is_reference:
        return NewAnatomy(anatomy, match)
    structures = {**record.drawn, "body": record.structures["body"]}
    anatomy = replace(anatomy, structures=structures, roles={**anatomy.roles, **result.roles})
    if record.registration_id:
        image = imaged(context, phase.row, record.registration_id).record
        sources = note("density", f"The anatomy is that of result {number}. {result.density_sources}")
        anatomy = replace(
            anatomy, image=image.deformed or image.image, origin=image.origin, findings=(sources,)
        )
    return NewAnatomy(anatomy, match, tuple(each for each in result.reviews if each.code in ABOUT_ANATOMY))


def _redrawn(found: NewAnatomy, course: Deliveries, request: Replan, protocol: Protocol) -> NewAnatomy:
    """Role by role, as on a day."""
    anatomy = found.anatomy
    case = replace(course.context.loaded(course.last.row), anatomy=anatomy, protocol=protocol)
    roles, canvas = dict(request.roles), Canvas(anatomy.image, anatomy.origin, True)
    drawing = find_drawing(
        catalog_of(request.contour_files), request.structure_set, anatomy.origin.series_uid, anatomy.image
    )
    for role in set(protocol.optional) - {*anatomy.structures, *roles}:
        with suppress(InputError):  # no structure plays it
            roles |= drawing.match([role], {}, body=False)
    drawn = from_files(request.contour_files, roles, request.structure_set, case, canvas)
    anatomy = replace(
        anatomy, structures={**anatomy.structures, **drawn.structures}, roles={**anatomy.roles, **drawn.names}
    )
    return NewAnatomy(anatomy, found.match, (*found.findings, *drawn.findings))


def _lost_densities(before: PlanningAnatomy, now: PlanningAnatomy) -> Iterator[Finding]:
    if lost := {each.name for each in before.image.assigned} - {each.name for each in now.image.assigned}:
        text = f"{listed(sorted(lost))} had a density on the last planning CT, and none on the new one."
        yield review("density", text)


def _unused_recipes(drawn: Structures, protocol: Protocol, before: Protocol) -> Iterator[Finding]:
    for name, recipe in protocol.structures.items():
        if name in drawn and recipe != before.structures.get(name):
            text = f"'{name}' is drawn in this case, so the protocol's new way of deriving it is not used."
            yield review("input", text, name)
