"""The planning CT, with its structures in the roles of one protocol."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reopt.anatomy.image import Image, outline_body
from reopt.anatomy.roles import candidates
from reopt.anatomy.structure import Structures, trace
from reopt.arrays import Point
from reopt.checks.density import contents
from reopt.checks.outline import planning_outline
from reopt.delivery.techniques import set_up
from reopt.dose.imported import Imported
from reopt.dose.setup import Setup
from reopt.errors import InputError
from reopt.findings import Finding, note, review
from reopt.formats.dicom.catalog import listed
from reopt.formats.dicom.origin import Origin
from reopt.formats.intake import lost_slices, missing_slices, passed_over
from reopt.library.anatomy import Anatomy
from reopt.library.memory import require_memory
from reopt.machine.machine import Machine
from reopt.protocol.patient import Patient, derive, targets_of
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch


@dataclass(frozen=True)
class PlanningAnatomy:
    image: Image
    origin: Origin
    roles: dict[str, str]  # the name of the structure that plays each
    structures: Structures
    findings: tuple[Finding, ...]  # about the input
    imported: Imported | None = None

    def set_up(
        self,
        protocol: Protocol,
        machine: Machine,
        isocenter_mm: Point | None = None,
        watch: Stopwatch | None = None,
    ) -> tuple[Setup, Patient]:
        if self.imported:
            setup = self.imported.setup(self.structures["body"])
            return setup, derive(self.structures, protocol, setup.medium.grid, setup.medium.body)
        if isocenter_mm is None:  # a stored case has one, and has been planned
            require_memory(self.structures, protocol, machine)
        return set_up(self.image, self.structures, protocol, machine, isocenter_mm, watch)


def as_drawn(anatomy: Anatomy, protocol: Protocol) -> Protocol:
    """Without the optional structures that this patient lacks."""
    return protocol.without(_absent(anatomy, protocol))


def left_out(anatomy: Anatomy, protocol: Protocol, used: Collection[str]) -> Iterator[Finding]:
    """An optional role may be drawn under a name that we do not know. A target would then go untreated."""
    absent, drawing = _absent(anatomy, protocol), anatomy.drawing
    if not absent:
        return
    names = listed(absent, len(absent))
    text = f"No structure was found for {names}, so the protocol's goals on them do not apply."
    yield note("input", f"{text} To name one, give `roles={{'{absent[0]}': NAME}}`.")
    lost = protocol.target_doses_gy.keys() - protocol.without(absent).target_doses_gy.keys()
    kinds = ("PTV",) if all(name in absent and "ptv" in name for name in lost) else ("CTV", "GTV", "PTV")
    unused = [
        name
        for name in drawing.contours
        if name not in used and (drawing.kinds.get(name) in kinds or name.upper().startswith(kinds))
    ]
    if lost and unused:
        text = (
            f"The target {listed(sorted(lost))} is not treated, for no structure was found for it. "
            f"But {listed(unused)} is drawn and goes unused. To treat it, give `roles={{ROLE: NAME}}`."
        )
        yield review("input", text)


def _absent(anatomy: Anatomy, protocol: Protocol) -> list[str]:
    drawn = anatomy.drawing.contours
    return [role for role in protocol.optional if role not in anatomy.roles and not candidates(role, drawn)]


def assign_roles(anatomy: Anatomy, protocol: Protocol) -> PlanningAnatomy:
    scan, drawing = anatomy.scan, anatomy.drawing
    if scan.unplaced:
        raise InputError(
            "The CT's PatientPosition is not stated, so beams cannot be aimed. Export it with one."
        )
    names = drawing.match(protocol.wanted_roles(anatomy.roles), anatomy.roles)
    if not scan.anonymous and (frame := drawing.other_frame(names, scan.origin.frame_uid)):
        raise InputError(
            f"The structure set is in the frame of reference {frame}, and the CT in {scan.origin.frame_uid}. "
            "Export the CT that it was drawn on."
        )
    structures = drawing.structures(names, scan.image.slices_mm)
    if imported := anatomy.imported:
        whole = trace(np.full(imported.grid.shape, -1.0), *imported.grid.axes_mm)
        return PlanningAnatomy(
            scan.image, scan.origin, names, {"body": whole} | structures, tuple(_gaps(imported)), imported
        )

    targets = targets_of(structures, protocol)
    findings = [*scan.findings, *drawing.findings(names.values()), *missing_slices(scan.image, targets)]
    findings += lost_slices(list(structures.values()), scan.image)
    if "body" not in structures:
        structures["body"] = outline_body(scan.image)
        findings.append(
            note("outline", "No body contour was found, so the skin was outlined from the CT.", "body")
        )
    findings += planning_outline(scan.image, structures["body"], targets, drawn="body" in names)
    findings += [
        *contents(scan.image, structures, protocol),
        *(() if "ctv" in anatomy.roles else passed_over(drawing, names)),
    ]
    for role in protocol.structures:
        if role.startswith("ptv") and role not in names and drawing.has(role):
            text = "A drawn PTV goes unused: the protocol grows its own. To use it, give "
            findings.append(note("input", f"{text}`roles={{'{role}': NAME}}`.", role))
    image = replace(scan.image, assigned=drawing.assigned(scan.image.slices_mm))
    return PlanningAnatomy(image, scan.origin, names, structures, tuple(findings))


def _gaps(imported: Imported) -> Iterator[Finding]:
    yield note(
        "input",
        "The dose matrix was imported and has no calibration: there are weights, and no MU, RTPLAN or second "
        "dose check.",
    )
    if any(
        (np.diff(field.open.astype(int), prepend=0) > 0).sum(axis=1).max() > 1 for field in imported.fields
    ):
        yield review(
            "input",
            "Some leaf rows lack beamlets in their middle. "
            "The dose through those gaps is not known, and counts "
            "as none.",
        )
