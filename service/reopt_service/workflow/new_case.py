"""From a clinic's files to a case and its checked reference plan."""

from dataclasses import dataclass, replace

from reopt import datafile, planning
from reopt.anatomy.image import outline_body
from reopt.delivery.plan import Plan
from reopt.dose import machine as machines
from reopt.dose.machine import Machine, load_machine, parse_machine
from reopt.errors import InputError
from reopt.evaluate.patient import derive
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.rtplan_in import ForeignPlan, read_rtplan
from reopt.formats.intake import catalog_of, choose, find_drawing, find_scan, missing_slices, no_image
from reopt.formats.masks import images_among
from reopt.formats.workspace import workspaces_among
from reopt.optimize.closest import Solver
from reopt.protocol import schema
from reopt.protocol.schema import Protocol, load_protocol, parse_protocol
from reopt.stopwatch import Stopwatch
from reopt_service.requests import NewCase
from reopt_service.store.records import CaseRecord
from reopt_service.workflow.contours import (
    Anatomy,
    other_frame,
    read_structures,
    require_patient,
    wanted_roles,
)
from reopt_service.workflow.own_matrix import read_own_matrix, with_beams_of
from reopt_service.workflow.release import Released, release


@dataclass(frozen=True)
class Planned:
    case: planning.Case
    record: CaseRecord
    reference: Released


def plan_case(request: NewCase, solver: Solver, watch: Stopwatch) -> Planned:
    with watch.stage("read"):
        protocol = requested_protocol(request.protocol, request.protocol_toml)
        catalog = catalog_of(request.files)
        if not catalog.series() and (workspaces := workspaces_among(catalog.others)):
            (scan, names, structures, warnings), imported = read_own_matrix(request, workspaces, protocol)
            protocol, machine = with_beams_of(imported, protocol), imported.machine
        else:
            (scan, names, structures, warnings), imported = read_anatomy(request, catalog, protocol), None
            protocol, machine, given = _beams(request, protocol, catalog, scan)

    teaching = protocol.single_slice or protocol.dose_model != "pencil-beam"
    if teaching and (imported or given):
        raise InputError(
            "A single slice or a teaching dose model cannot take an imported matrix or given segments."
        )
    if imported:
        setup = imported.setup(structures["body"])
        patient = derive(structures, protocol, imported.grid, setup.medium.body)
        case, outcome = planning.plan_on(setup, patient, structures, protocol, solver, watch)
    else:
        case, outcome = planning.plan(scan.image, structures, protocol, machine, solver, watch, given)
    with watch.stage("check"):
        outcome = replace(outcome, warnings=(*warnings, *outcome.warnings))
        reference = release(outcome, protocol, scan.origin, structures, solver, request.case_id)
    result = reference.result.model_copy(update={"roles": names, "seconds": seconds(watch)})
    record = CaseRecord(
        protocol,
        machine,
        scan.image,
        scan.origin,
        names,
        structures,
        case.reference,
        result.plan_uid,
        case.warm_start,
        tuple(warnings),
        imported,
    )
    return Planned(case, record, replace(reference, result=result))


def read_anatomy(request: NewCase, catalog: Catalog, protocol: Protocol) -> Anatomy:
    if not catalog.series() and not images_among(catalog.others):
        raise no_image(catalog)
    drawing = find_drawing(catalog, request.structure_set, request.series)
    scan = find_scan(catalog, request.series, drawing.series_uid)
    names = drawing.match(wanted_roles(protocol, request.roles), request.roles)
    if not scan.anonymous:
        require_patient("The structure set", drawing.patient_id, scan.origin)
        if frame := other_frame(drawing, names, scan.origin):
            raise InputError(
                f"The structure set is in the frame of reference {frame}, "
                f"and the CT in {scan.origin.frame_uid}. "
                "Export the CT that it was drawn on."
            )
    structures = read_structures(drawing, names, scan.image)
    warnings = [*scan.warnings, *missing_slices(scan.image, structures[protocol.main_target(structures)])]
    if "body" not in structures:
        structures["body"] = outline_body(scan.image)
        warnings.append("No body contour was found, so the skin was outlined from the CT.")
    if "ptv" in protocol.structures and "ptv" not in names and drawing.has("ptv"):
        warnings.append(
            "A drawn PTV goes unused: the protocol grows its own. To use it, give --roi ptv=NAME."
        )
    return Anatomy(scan, names, structures, warnings)


def seconds(watch: Stopwatch, registered_earlier: float = 0.0) -> dict[str, float]:
    spent = {"register": 0.0} | watch.seconds()
    return spent | {stage: spent[stage] + registered_earlier for stage in ("register", "total")}


def requested_protocol(name: str, text: str) -> Protocol:
    """Requests come from other machines, so a name is never taken for a path here."""
    if name and text:
        raise InputError("Give a protocol's name or its text, not both.")
    return (
        parse_protocol(text)
        if text
        else load_protocol(
            _built_in("protocol", name or schema.DEFAULT_PROTOCOL, datafile.built_in(schema.FOLDER))
        )
    )


def _built_in(kind: str, name: str, names: list[str]) -> str:
    if name not in names:
        raise InputError(
            f"The {kind} {name!r} is not built in ({', '.join(names)}). Give its file, with --{kind}."
        )
    return name


def _beams(
    request: NewCase, protocol: Protocol, catalog: Catalog, scan: Scan
) -> tuple[Protocol, Machine, Plan | None]:
    if request.keep_segments and not request.beams_from:
        raise InputError("To keep a plan's segments, name that plan with --beams-from.")
    foreign, name = None, protocol.machine
    text: str | bytes = request.machine_toml
    if request.beams_from:
        foreign = read_rtplan(
            choose(catalog, catalog.of_kind("RTPLAN"), request.beams_from, "plan", "--beams-from")
        )
        protocol = _with_beams_of(foreign, protocol, scan)
        name = (
            foreign.beams[0].machine
            if foreign.beams[0].machine in datafile.built_in(machines.FOLDER)
            else name
        )
        fitted = [
            s.content
            for s in catalog.others
            if s.name.rpartition("/")[2] == f"{foreign.beams[0].machine}.toml"
        ]
        text = text or next(iter(fitted), "")
    if text:
        machine = parse_machine(text)
    else:
        machine = load_machine(_built_in("machine", name, datafile.built_in(machines.FOLDER)))
    given = foreign.on(machine) if foreign and request.keep_segments else None
    if foreign and given and foreign.beams[0].machine != machine.name:
        raise InputError(
            f"The plan's MU are those of {foreign.beams[0].machine!r}, and mean nothing on {machine.name!r}. "
            "Fit a machine file of that name with `reopt fit`, and give it with --machine."
        )
    return protocol.model_copy(update={"machine": machine.name}), machine, given


def _with_beams_of(plan: ForeignPlan, protocol: Protocol, scan: Scan) -> Protocol:
    require_patient(f"The plan {plan.label!r}", plan.patient_id, scan.origin)
    beams = [beam.geometry for beam in plan.beams if beam.geometry]
    causes = {
        "has no treatment beams with an isocentre": not beams or len(beams) < len(plan.beams),
        "has arcs or particle beams": any(beam.technique in ("arc", "particle") for beam in plan.beams),
        "has more than one isocentre": len({tuple(round(a, 1) for a in beam.isocenter_mm) for beam in beams})
        > 1,
        "is in another frame of reference than the CT": plan.frame_uid not in ("", scan.origin.frame_uid),
        f"is not for a patient lying {scan.image.position}": any(
            beam.position != scan.image.position for beam in beams
        ),
        "states no number of fractions": not plan.fractions,
    }
    if found := [cause for cause, holds in causes.items() if holds]:
        raise InputError(f"The plan {plan.label!r} {found[0]}, so its beams cannot be taken over.")
    angles = {
        key: [getattr(beam, key) for beam in beams] for key in ("gantry_deg", "collimator_deg", "couch_deg")
    }
    changes = {"fractions": plan.fractions, "beams": angles | {"isocenter_mm": beams[0].isocenter_mm}}
    changed = protocol.changed(changes, f"The plan {plan.label!r}")
    if (
        plan.prescription_gy
        and abs(plan.prescription_gy / protocol.dose_gy - 1) > 0.005
        and plan.fractions != protocol.fractions
    ):
        raise InputError(
            f"The plan {plan.label!r} prescribes {plan.prescription_gy:g} Gy in {plan.fractions} "
            "fractions, and the "
            f"protocol {protocol.dose_gy:g} Gy in {protocol.fractions}. Use a protocol with the plan's dose."
        )
    if abs(protocol.fractions / changed.fractions - 1) > 0.25:
        raise InputError(
            f"The plan {plan.label!r} has {changed.fractions} fractions, which would make the protocol's "
            f"{protocol.dose_gy:g} Gy into {protocol.dose_gy / changed.fractions:.2f} Gy a day. "
            "Use a protocol written for that schedule."
        )
    return changed
