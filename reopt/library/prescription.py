"""What to plan: the protocol and the machine, with whatever a clinic's plan or an imported matrix settles."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from reopt import datafile
from reopt.delivery.plan import Plan
from reopt.dose.imported import Imported
from reopt.errors import InputError
from reopt.formats import takeover
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.rtplan_in import ForeignPlan, read_rtplan
from reopt.formats.intake import catalog_of, choose
from reopt.library.anatomy import Anatomy, as_sources
from reopt.library.planning_anatomy import PlanningAnatomy, as_drawn, assign_roles, left_out
from reopt.machine import machine as machines
from reopt.machine.machine import Machine, load_machine
from reopt.protocol.remarks import remarks
from reopt.protocol.schema import Protocol, load_protocol

Named = str | PathLike[str]  # a built-in name, or a file


def prescribe(
    anatomy: Anatomy,
    protocol: Named | Protocol,
    machine: Named | Machine | None,
    beams_from: Named,
    keep_segments: bool,
) -> tuple[PlanningAnatomy, Protocol, Machine, tuple[Plan, str] | None]:
    """The last is the clinic's plan and its UID, if its segments are kept."""
    if keep_segments and not beams_from:
        raise InputError("To keep a plan's segments, name that plan with `beams_from`.")
    protocol, machine = loaded(protocol, machine)
    if anatomy.imported and (machine or beams_from):
        raise InputError("A dose matrix brings its own beams, so `machine` and `beams_from` have no use.")
    whole, protocol = protocol, as_drawn(anatomy, protocol)
    planning, given = assign_roles(anatomy, protocol), None
    omitted = left_out(anatomy, whole, planning.roles.values())
    planning = replace(planning, findings=(*planning.findings, *omitted, *remarks(whole)))
    if anatomy.imported:
        protocol, machine = _with_beams_of(anatomy.imported, protocol), anatomy.imported.machine
    elif beams_from:
        foreign, schedule = takeover.for_the_course(_foreign(anatomy.catalog, beams_from), protocol)
        own, protocol = protocol, takeover.with_beams_of(foreign, protocol, anatomy.scan)
        machine = machine or takeover.machine_of(foreign, anatomy.catalog) or _built_in(protocol.machine)
        given = (takeover.as_given(foreign, machine), foreign.uid) if keep_segments else None
        image, boli = takeover.with_boli_of(foreign, anatomy.catalog, planning.image, keep_segments)
        findings = (
            *planning.findings,
            *schedule,
            *takeover.not_taken(foreign, own, machine, anatomy.scan),
            *boli,
        )
        planning = replace(planning, image=image, findings=findings)
    machine = machine or _built_in(protocol.machine)
    return planning, protocol.model_copy(update={"machine": machine.name}), machine, given


def loaded(protocol: Named | Protocol, machine: Named | Machine | None) -> tuple[Protocol, Machine | None]:
    """A machine file that a protocol file names is looked for beside it."""
    if not isinstance(protocol, Protocol):
        folder, protocol = (
            Path(protocol).parent,
            load_protocol(protocol if isinstance(protocol, str) else Path(protocol)),
        )
        if not machine and protocol.machine not in datafile.built_in(machines.FOLDER):
            machine = folder / protocol.machine
    if machine is None or isinstance(machine, Machine):
        return protocol, machine
    return protocol, load_machine(machine if isinstance(machine, str) else Path(machine))


def _built_in(name: str) -> Machine:
    """A protocol may come from another computer, so the name in it is never taken for a path."""
    if name not in (names := datafile.built_in(machines.FOLDER)):
        raise InputError(
            f"The machine {name!r} is not built in ({', '.join(names)}). Give its file, as `machine`."
        )
    return load_machine(name)


def _foreign(catalog: Catalog, wanted: Named) -> ForeignPlan:
    if not isinstance(wanted, str):
        catalog, wanted = catalog_of(as_sources(wanted)), ""
    return read_rtplan(choose(catalog, catalog.of_kind("RTPLAN"), wanted, "plan", "`beams_from`"))


def _with_beams_of(imported: Imported, protocol: Protocol) -> Protocol:
    angles = {
        key: tuple(getattr(beam, key) for beam in imported.beams)
        for key in ("gantry_deg", "collimator_deg", "couch_deg")
    }
    beams = protocol.beams.model_validate(angles | {"isocenter_mm": imported.beams[0].isocenter_mm})
    delivery = protocol.delivery.model_copy(update={"max_mu_per_gy": None})
    return protocol.model_copy(
        update={"beams": beams, "delivery": delivery, "machine": imported.machine.name}
    )
