"""The rules for taking over a clinic's plan: its beams, its machine, and perhaps its segments."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from reopt import datafile
from reopt.anatomy.image import Image
from reopt.delivery.plan import Plan
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.formats.dicom.catalog import Catalog, text
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.rtplan_in import ForeignBeam, ForeignPlan
from reopt.machine import machine as machines
from reopt.machine.machine import Machine, load_machine, parse_machine
from reopt.protocol.schema import UID_PATTERN, Protocol

SAME_ISOCENTER_MM = 0.1
WINDOW_MU = 1.8  # over those of segments
DARK_DEG = 10.0  # a shorter stretch without MU is an optimizer's choice, and no avoided sector


def machine_of(plan: ForeignPlan, catalog: Catalog) -> Machine | None:
    """A file of the machine's name among the input, or the built-in one of that name."""
    name = plan.beams[0].machine
    if fitted := [source for source in catalog.others if source.name.rpartition("/")[2] == f"{name}.toml"]:
        return parse_machine(fitted[0].content)
    return load_machine(name) if name in datafile.built_in(machines.FOLDER) else None


def for_the_course(plan: ForeignPlan, protocol: Protocol) -> tuple[ForeignPlan, list[Finding]]:
    """A day's plan holds one fraction of the protocol's, and then stands for all of them."""
    count = protocol.fractions
    whole = replace(
        plan,
        fractions=count,
        prescriptions_gy=tuple(count * gy for gy in plan.prescriptions_gy),
        dose_references=tuple((uid, count * gy) for uid, gy in plan.dose_references),
    )
    if plan.fractions != 1 or count == 1 or not plan.prescriptions_gy or _other_prescription(whole, protocol):
        return plan, []
    return whole, [
        note("input", f"The plan {plan.label!r} is for one fraction, and is taken for all {count}.")
    ]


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
    if not scan.anonymous:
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
        "has more than one isocentre": any(
            math.dist(beam.isocenter_mm, beams[0].isocenter_mm) > SAME_ISOCENTER_MM for beam in beams
        ),
        "is in another frame of reference than the CT": not scan.anonymous
        and plan.frame_uid not in ("", scan.origin.frame_uid),
        f"is not for a patient lying {scan.image.position}"
        + " (which was only assumed)" * scan.anonymous: any(
            beam.position != scan.image.position for beam in beams
        ),
        "states no number of fractions": not plan.fractions,
    }
    if found := [cause for cause, holds in causes.items() if holds]:
        raise InputError(f"The plan {plan.label!r} {found[0]}, so its beams cannot be taken over.")
    keys = "gantry_deg", "collimator_deg", "couch_deg"
    fields = dict.fromkeys(
        tuple(getattr(beam, key) for key in keys) for beam in beams
    )  # a wide one has parts
    angles = {key: [field[n] for field in fields] for n, key in enumerate(keys)}
    angles = {"arcs": [_arc(beam) for beam in plan.beams]} if "arc" in techniques else angles
    changes: dict[str, Any] = {
        "fractions": plan.fractions,
        "beams": angles | {"isocenter_mm": beams[0].isocenter_mm},
    }
    changes["dose_reference_uids"] = _dose_reference_uids(plan, protocol)
    if "sliding window" in techniques:
        changes["delivery"] = _as_windows(protocol)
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


def with_boli_of(
    plan: ForeignPlan, catalog: Catalog, image: Image, kept: bool
) -> tuple[Image, list[Finding]]:
    """Only a bolus that the beams name is there during treatment. `kept` tells that their MU count on it."""
    numbers = frozenset().union(*(beam.boli for beam in plan.beams))
    names = _structure_names(plan, catalog) if numbers else {}
    named = {names.get(number, f"number {number}") for number in numbers}
    drawn = {each.name for each in image.boli}
    findings = [
        note("density", f"The bolus {name!r} is left out, for no beam of the plan {plan.label!r} names it.")
        for name in sorted(drawn - named)
    ]
    causes = [f"names the bolus {name!r}, which is not drawn as one" for name in sorted(named - drawn)]
    if any(beam.boli != numbers for beam in plan.beams):
        causes.append("has a bolus in some beams only, and ours is in every beam")
    if causes and kept:
        raise InputError(f"The plan {plan.label!r} {causes[0]}. So its dose cannot be computed.")
    findings += [review("density", f"The plan {plan.label!r} {cause}.") for cause in causes]
    assigned = tuple(each for each in image.assigned if each.kind != "bolus" or each.name in named)
    return replace(image, assigned=assigned), findings


def _as_windows(protocol: Protocol) -> dict[str, Any]:
    """Leaves that cross the field with the beam on take more MU than a protocol for segments allows."""
    most = protocol.delivery.max_mu_per_gy
    if most and protocol.delivery.technique != "sliding-window":
        most *= WINDOW_MU
    return {"technique": "sliding-window", "max_mu_per_gy": most}


def not_taken(plan: ForeignPlan, protocol: Protocol, machine: Machine, scan: Scan) -> Iterator[Finding]:
    """What the plan asks for, and ours will not have. `protocol` is the user's own."""
    if scan.anonymous:
        yield review(
            "input",
            "The image names no patient and no frame of reference, so nothing shows that the plan "
            f"{plan.label!r} of patient {plan.patient_id!r} belongs to it. Check that, and its isocentre.",
        )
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
    if any(arc.avoid_deg for arc in protocol.beams.arcs):
        text = "take the place of the protocol's, whose avoided sectors no longer hold"
        yield review("input", f"The beams of the plan {plan.label!r} {text}.")
    for beam in plan.beams:
        if dark := " and ".join(f"{low:g} to {high:g}" for low, high in _dark_sectors(beam)):
            yield note("input", f"The arc {beam.name!r} has no MU from {dark} degrees. No day's plan will.")


def _structure_names(plan: ForeignPlan, catalog: Catalog) -> dict[int, str]:
    """Numbers mean something only in the plan's own structure set, or in the only one there is."""
    files = catalog.of_kind("RTSTRUCT")
    files = [file for file in files if file.uid == plan.structure_set_uid] or files
    if len(files) != 1:
        return {}
    with files[0].reading() as dataset:
        return {int(roi.ROINumber): text(roi, "ROIName") for roi in dataset.StructureSetROISequence}


def _dose_reference_uids(plan: ForeignPlan, protocol: Protocol) -> dict[str, str]:
    """Each target takes the plan's first one of its own dose, so that the record goes on summing."""
    unused, uids = dict(plan.dose_references), {}
    for target, gy in protocol.target_doses_gy.items():
        if uid := next((uid for uid, theirs in unused.items() if abs(theirs / gy - 1) <= 0.005), None):
            uids[target] = uid
            del unused[uid]
    return {target: uid for target, uid in uids.items() if re.fullmatch(UID_PATTERN, uid)}


def _dark_sectors(beam: ForeignBeam) -> list[tuple[float, float]]:
    """Where an arc passes without MU, however often it does."""
    if beam.technique != "arc":
        return []
    lit = np.sort(np.column_stack([beam.gantry_deg[:-1], beam.gantry_deg[1:]])[beam.shares > 0])
    lit = lit[lit[:, 0].argsort()]
    lows = np.r_[beam.gantry_deg.min(), np.maximum.accumulate(lit[:, 1])].round(3).tolist()
    highs = np.r_[lit[:, 0], beam.gantry_deg.max()].round(3).tolist()
    return [
        (low % 360, high % 360) for low, high in zip(lows, highs, strict=True) if DARK_DEG <= high - low < 360
    ]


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
        "avoid_deg": _dark_sectors(beam),
        "direction": "clockwise" if clockwise else "counterclockwise",
    }
