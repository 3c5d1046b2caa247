"""Today's drawn contours by role, refusing whatever could mix up patients or frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from reopt.anatomy.image import Image
from reopt.anatomy.roles import candidates
from reopt.anatomy.structure import Structure
from reopt.anatomy.warp import warp
from reopt.arrays import Floats, Point
from reopt.case import Case
from reopt.errors import Ambiguous, InputError
from reopt.findings import Finding, review
from reopt.formats.dicom.catalog import Catalog, listed
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.registration import connection
from reopt.formats.drawing import Drawing
from reopt.formats.intake import catalog_of, find_drawing
from reopt.library.anatomy import Files, as_sources

Outlines = Mapping[
    str, Structure | Sequence[Floats]
]  # by role: closed axial outlines, each (points, 3) in mm


@dataclass(frozen=True)
class Drawn:
    structures: dict[str, Structure] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    body: Structure | None = None  # one that came along, and that nobody asked for
    isocenters_mm: tuple[Point, ...] = ()  # the machine's, as they are marked
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Canvas:
    """What the contours must have been drawn on."""

    image: Image
    origin: Origin
    registered: bool  # then any of them may be left out

    def require_frame(self, frame_uid: str) -> None:
        if frame_uid != self.origin.frame_uid:
            raise InputError(
                f"Today's contours are in the frame of reference {frame_uid}, and "
                f"{'the daily image' if self.registered else 'the planning CT'} in {self.origin.frame_uid}. "
                "Send the image that they were drawn on, or a registration object that connects the two."
            )


def from_outlines(contours: Outlines, case: Case, canvas: Canvas) -> Drawn:
    case.protocol.wanted_roles(contours)
    missing = [
        role for role in case.anatomy.structures if role not in (*contours, "body", *case.expected.scraps)
    ]
    if missing and not canvas.registered:
        raise InputError(
            f"The role '{missing[0]}' is missing. Without an image, today's contours must hold all of "
            f"{', '.join(missing)}."
        )
    lists = {
        role: [np.asarray(o, float) for o in each]
        for role, each in contours.items()
        if not isinstance(each, Structure)
    }
    if any(outline.ndim != 2 or outline.shape[1] != 3 for outlines in lists.values() for outline in outlines):
        raise InputError("An outline must list x, y and z for each of its points.")
    drawing = Drawing({role: outlines.copy for role, outlines in lists.items()})
    read = drawing.structures({role: role for role in lists}, canvas.image.slices_mm)
    structures = {
        role: each if isinstance(each, Structure) else read[role] for role, each in contours.items()
    }
    return Drawn(structures, {role: role for role in contours})


def from_files(
    files: Files, roles: Mapping[str, str], structure_set: str, case: Case, canvas: Canvas
) -> Drawn:
    catalog = catalog_of(as_sources(files))
    drawing = find_drawing(catalog, structure_set, canvas.origin.series_uid, canvas.image)
    return from_drawing(drawing, catalog, roles, case, canvas)


def from_drawing(
    drawing: Drawing, catalog: Catalog, roles: Mapping[str, str], case: Case, canvas: Canvas
) -> Drawn:
    """A role is first looked for under the name that it had at planning."""
    canvas.origin.require_patient("Today's structure set", drawing.patient_id)
    chosen = {role: name for role, name in case.anatomy.roles.items() if name in drawing.names} | dict(roles)
    wanted = [
        role
        for role in dict.fromkeys([*case.anatomy.structures, *case.protocol.wanted_roles(roles)])
        if role != "body"
    ]
    for role in case.expected.scraps:  # which may have vanished
        if (
            role not in roles
            and chosen.get(role) not in drawing.contours
            and not candidates(role, drawing.contours)
        ):
            wanted.remove(role)
    if canvas.registered:
        wanted = [role for role in wanted if role in chosen or drawing.has(role)]
    names = drawing.match(wanted, chosen, body="body" in roles)
    if "body" not in names and (skins := drawing.skins(chosen.get("body"))):
        names["body"] = skins[0]
    if not names and not (canvas.registered and drawing.points_mm and not drawing.contours):
        raise Ambiguous(
            "No structure in today's structure set plays a role. Name them with `roles={'ROLE': NAME}`.",
            f"roles.{case.protocol.drawn_targets(case.anatomy.structures)[0]}",
            {name: name for name in drawing.contours},
        )
    if frame := drawing.other_frame(names, canvas.origin.frame_uid):
        if (matrix := connection(catalog.of_kind("REG"), canvas.origin.frame_uid, frame)) is None:
            canvas.require_frame(frame)
        assert matrix is not None
        structures = {
            role: _brought(each, matrix, canvas.image)
            for role, each in drawing.structures(names, None).items()
        }
    else:
        structures = drawing.structures(names, canvas.image.slices_mm)
    body = None if "body" in roles else structures.pop("body", None)
    own_frame = set(drawing.frames.values()) <= {"", canvas.origin.frame_uid}
    unknown = sorted(drawing.densities.keys() - {each.name for each in case.anatomy.image.assigned})
    text = (
        f"Today's structure set assigns a density to {listed(unknown)}. Only those of planning are used: "
        "plan the case again."
    )
    findings = (review("density", text),) * bool(unknown) + tuple(drawing.findings(names.values()))
    return Drawn(
        structures,
        {role: names[role] for role in structures},
        body,
        drawing.isocenters_mm if own_frame else (),
        findings,
    )


def _brought(structure: Structure, to_own_frame: Floats, image: Image) -> Structure:
    turn, shift = to_own_frame[:3, :3], to_own_frame[:3, 3]
    return warp(structure, lambda mm: mm @ turn.T + shift, lambda mm: (mm - shift) @ turn, image.slices_mm)
