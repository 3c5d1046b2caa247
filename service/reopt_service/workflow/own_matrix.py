"""A case on a dose matrix that the user brings."""

import numpy as np

from reopt.anatomy.structure import Structure, trace
from reopt.dose.imported import Imported
from reopt.errors import InputError
from reopt.formats.dicom.catalog import listed
from reopt.formats.dicom.ct import Scan
from reopt.formats.dicom.origin import Origin
from reopt.formats.sources import Source
from reopt.formats.workspace import read_workspace
from reopt.protocol.schema import Protocol
from reopt_service.requests import NewCase
from reopt_service.workflow.contours import Anatomy, read_structures, wanted_roles


def read_own_matrix(request: NewCase, sources: list[Source], protocol: Protocol) -> tuple[Anatomy, Imported]:
    if len(sources) > 1:
        raise InputError(
            f"There are several workspaces: {listed([source.name for source in sources])}. Give one."
        )
    if request.machine_toml or request.beams_from:
        raise InputError("A dose matrix brings its own beams, so --machine and --beams-from have no use.")
    found = read_workspace(sources[0])
    names = found.drawing.match(wanted_roles(protocol, request.roles), request.roles)
    structures, grid = read_structures(found.drawing, names, found.image), found.imported.grid
    whole: Structure = trace(np.full(grid.shape, -1.0), *grid.axes_mm)
    warnings = [
        "The dose matrix was imported and has no calibration: there are weights, and no MU, "
        "RTPLAN or second dose check."
    ]
    if any(
        (np.diff(field.open.astype(int), prepend=0) > 0).sum(axis=1).max() > 1
        for field in found.imported.fields
    ):
        warnings.append(
            "Some leaf rows lack beamlets in their middle. "
            "The dose through those gaps is not known, and counts as none."
        )
    return Anatomy(
        Scan(found.image, Origin(), anonymous=True), names, {"body": whole} | structures, warnings
    ), found.imported


def with_beams_of(imported: Imported, protocol: Protocol) -> Protocol:
    angles = {
        key: tuple(getattr(beam, key) for beam in imported.beams)
        for key in ("gantry_deg", "collimator_deg", "couch_deg")
    }
    beams = protocol.beams.model_validate(angles | {"isocenter_mm": imported.beams[0].isocenter_mm})
    delivery = protocol.delivery.model_copy(update={"max_mu_per_gy": None})
    return protocol.model_copy(
        update={"beams": beams, "delivery": delivery, "machine": imported.machine.name}
    )
