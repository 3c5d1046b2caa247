"""The rules for taking over a clinic's plan: its beams, its machine, and perhaps its segments."""

from reopt import datafile
from reopt.delivery.plan import Plan
from reopt.dose import machine as machines
from reopt.dose.machine import Machine, load_machine, parse_machine
from reopt.errors import InputError
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.rtplan_in import ForeignPlan
from reopt.protocol.schema import Protocol


def machine_of(plan: ForeignPlan, catalog: Catalog) -> Machine | None:
    """A file of the machine's name among the input, or the built-in one of that name."""
    name = plan.beams[0].machine
    if fitted := [source for source in catalog.others if source.name.rpartition("/")[2] == f"{name}.toml"]:
        return parse_machine(fitted[0].content)
    return load_machine(name) if name in datafile.built_in(machines.FOLDER) else None


def as_given(plan: ForeignPlan, machine: Machine) -> Plan:
    given = plan.on(machine)
    if plan.beams[0].machine != machine.name:
        raise InputError(
            f"The plan's MU are those of {plan.beams[0].machine!r}, and mean nothing on {machine.name!r}. "
            "Fit a machine file of that name to its measurements, and give it as `machine`."
        )
    return given


def with_beams_of(plan: ForeignPlan, protocol: Protocol, scan: Scan) -> Protocol:
    scan.origin.require_patient(f"The plan {plan.label!r}", plan.patient_id)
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
