"""From names and polygons to structures by role, refusing whatever could mix up patients or frames."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structure
from reopt.errors import InputError
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.dicom.registration import connection
from reopt.formats.drawing import Drawing
from reopt.formats.intake import catalog_of, find_drawing
from reopt.protocol.schema import Protocol
from reopt_registration.deformation import Deformation
from reopt_service.requests import Day
from reopt_service.store.records import CaseRecord


class Anatomy(NamedTuple):
    scan: Scan
    names: dict[str, str]  # by role
    structures: dict[str, Structure]
    warnings: list[str]


def require_patient(what: str, patient_id: str | None, origin: Origin) -> None:
    if patient_id is not None and patient_id != origin.patient_id:
        raise InputError(
            f"{what} belongs to another patient: its PatientID is {patient_id!r}, not {origin.patient_id!r}."
        )


def wanted_roles(protocol: Protocol, chosen: Collection[str]) -> list[str]:
    """Those that must be drawn, and those for which the user names a drawn structure in place of a recipe."""
    known = [*protocol.roles, "body", *protocol.structures]
    if unknown := [role for role in chosen if role not in known]:
        raise InputError(
            f"The protocol {protocol.name!r} has no role {unknown[0]!r}. Its roles are {', '.join(known)}."
        )
    return list(dict.fromkeys([*protocol.roles, *(role for role in chosen if role != "body")]))


def read_structures(drawing: Drawing, names: Mapping[str, str], image: Image | None) -> dict[str, Structure]:
    structures = {
        role: drawing.structure(name, image.slices_mm if image else None) for role, name in names.items()
    }
    for role, structure in structures.items():
        if structure.volume_cc <= 0:
            raise InputError(
                f"The structure {names[role]!r} for the role '{role}' is empty. Draw it, or name another."
            )
    return structures


def other_frame(drawing: Drawing, names: Mapping[str, str], origin: Origin) -> str | None:
    frames = {drawing.frames.get(name) or origin.frame_uid for name in names.values()}
    if len(frames) > 1:
        raise InputError("The structures lie in several frames of reference. Export those of one image.")
    return next(iter(frames - {origin.frame_uid}), None)


def daily_structures(
    request: Day, case: CaseRecord, image: Image, origin: Origin, registered: bool
) -> tuple[dict[str, Structure], dict[str, str]]:
    """Today's drawn structures and their names. After a registration, any of them may be left out."""
    require_patient("The request", request.patient_id or None, origin)
    if request.frame_of_reference_uid not in ("", origin.frame_uid):
        raise _wrong_frame(request.frame_of_reference_uid, origin, registered)
    if request.contours and request.contour_files:
        raise InputError("Give today's contours as polygons or as files, not both.")
    if not request.contour_files:
        wanted_roles(case.protocol, request.contours)
        if missing := [
            role for role in case.structures if role not in (*request.contours, "body") and not registered
        ]:
            raise InputError(
                f"The role '{missing[0]}' is missing. Without an image, "
                f"today's contours must hold all of {', '.join(missing)}."
            )
        if any(
            np.ndim(outline) != 2 or outline.shape[1] != 3
            for outlines in request.contours.values()
            for outline in outlines
        ):
            raise InputError("An outline must list x, y and z for each of its points.")
        drawing = Drawing({role: list(outlines).copy for role, outlines in request.contours.items()})
        names = {role: role for role in request.contours}
        return read_structures(drawing, names, image), names

    catalog = catalog_of(request.contour_files)
    drawing = find_drawing(catalog, request.structure_set, origin.series_uid)
    require_patient("Today's structure set", drawing.patient_id, origin)
    chosen = {
        role: name for role, name in case.roles.items() if name in (*drawing.contours, *drawing.empty)
    } | dict(request.roles)
    roles = [
        role
        for role in dict.fromkeys([*case.structures, *wanted_roles(case.protocol, request.roles)])
        if role != "body"
    ]
    if registered and not (roles := [role for role in roles if role in chosen or drawing.has(role)]):
        raise InputError(
            "No structure in today's structure set plays a role. Name them with --roi ROLE=NAME."
        )
    names = drawing.match(roles, chosen, body=registered and "body" in request.roles)
    if frame := other_frame(drawing, names, origin):
        if (matrix := connection(catalog.of_kind("REG"), origin.frame_uid, frame)) is None:
            raise _wrong_frame(frame, origin, registered)
        drawn = read_structures(drawing, names, None)
        return {role: Deformation(matrix).carry(each, image.slices_mm) for role, each in drawn.items()}, names
    return read_structures(drawing, names, image), names


def _wrong_frame(frame: str, origin: Origin, registered: bool) -> InputError:
    return InputError(
        f"Today's contours are in the frame of reference {frame}, "
        f"and {'the daily image' if registered else 'the planning CT'} "
        f"in {origin.frame_uid}. Send the image that they were drawn on, "
        "or a registration object that connects the two."
    )
