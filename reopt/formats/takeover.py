"""The rules for taking over a clinic's plan: its beams, its machine, and perhaps its segments."""

from collections.abc import Iterator
from typing import Any

from reopt import datafile
from reopt.delivery.plan import Plan
from reopt.errors import InputError
from reopt.findings import Finding, review
from reopt.formats.dicom.catalog import Catalog
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.rtplan_in import ForeignBeam, ForeignPlan
from reopt.machine import machine as machines
from reopt.machine.machine import Machine, load_machine, parse_machine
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
    for beam in plan.beams:
        if beam.obstacles:
            raise InputError(f"The beam {beam.name!r} of the plan {plan.label!r} {beam.obstacles[0]}.")
    scan.origin.require_patient(f"The plan {plan.label!r}", plan.patient_id)
    beams, techniques = (
        [beam.geometry for beam in plan.beams if beam.geometry],
        {beam.technique for beam in plan.beams},
    )
    causes = {
        "has no treatment beams with an isocentre": not beams or len(beams) < len(plan.beams),
        "has particle beams": "particle" in techniques,
        "mixes arcs and fixed beams": "arc" in techniques and len(techniques) > 1,
        "has beams of several machines": len({beam.machine for beam in plan.beams}) > 1,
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
    angles = {"arcs": [_arc(beam) for beam in plan.beams]} if "arc" in techniques else angles
    changes = {"fractions": plan.fractions, "beams": angles | {"isocenter_mm": beams[0].isocenter_mm}}
    changed = protocol.changed(changes, f"The plan {plan.label!r}")
    if (other := _other_prescription(plan, protocol)) and plan.fractions != protocol.fractions:
        raise InputError(other)
    if abs(protocol.fractions / changed.fractions - 1) > 0.25:
        raise InputError(
            f"The plan {plan.label!r} has {changed.fractions} fractions, which would make the protocol's "
            f"{protocol.dose_gy:g} Gy into {protocol.dose_gy / changed.fractions:.2f} Gy a day. "
            "Use a protocol written for that schedule."
        )
    return changed


def not_taken(plan: ForeignPlan, protocol: Protocol, machine: Machine) -> Iterator[Finding]:
    """What the plan asks for, and ours will not have. `protocol` is the user's own."""
    if other := _other_prescription(plan, protocol):
        yield review("input", other)
    elif plan.fractions != protocol.fractions:
        yield review(
            "input",
            f"The protocol's {protocol.dose_gy:g} Gy is given in the plan's {plan.fractions} fractions, "
            f"and not in {protocol.fractions}.",
        )
    for cause in dict.fromkeys(cause for beam in plan.beams for cause in beam.unlike(machine)):
        yield review("input", f"A beam of the plan {plan.label!r} {cause}. Only its angles are taken over.")


def _other_prescription(plan: ForeignPlan, protocol: Protocol) -> str:
    if (
        not plan.prescriptions_gy
        or abs(max(plan.prescriptions_gy) / max(protocol.dose_gy, *protocol.target_doses_gy.values()) - 1)
        <= 0.005
    ):
        return ""
    return (
        f"The plan {plan.label!r} prescribes {max(plan.prescriptions_gy):g} Gy in {plan.fractions} "
        "fractions, and the "
        f"protocol {protocol.dose_gy:g} Gy in {protocol.fractions}. Use a protocol with the plan's dose."
    )


def _arc(beam: ForeignBeam) -> dict[str, Any]:
    """One that turns back is taken once over all its angles."""
    assert beam.geometry
    clockwise = beam.gantry_deg.argmin() < beam.gantry_deg.argmax()
    low, high = float(beam.gantry_deg.min()), float(min(beam.gantry_deg.max(), beam.gantry_deg.min() + 360))
    start, stop = (round(angle, 3) % 360 for angle in ((low, high) if clockwise else (high, low)))
    angles = {"collimator_deg": beam.geometry.collimator_deg, "couch_deg": beam.geometry.couch_deg}
    return angles | {
        "start_deg": start,
        "stop_deg": stop,
        "direction": "clockwise" if clockwise else "counterclockwise",
    }
