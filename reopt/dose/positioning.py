"""A patient on the couch: the anatomy on the dose grid, and the protocol's beams traced through it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Assigned, Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.dose import teaching
from reopt.dose.beams import Beam, check_clearance, room_mm
from reopt.dose.factored import FactoredMatrix
from reopt.dose.lattice import Lattice
from reopt.dose.medium import Medium, make_medium
from reopt.dose.setup import Setup
from reopt.machine.machine import Machine
from reopt.protocol.patient import Patient, centre_of
from reopt.protocol.schema import Protocol


def medium_of(
    image: Image, structures: Structures, protocol: Protocol, machine: Machine, voxel_mm: float | None = None
) -> Medium:
    """With the densities that the protocol assigns, which follow the day's own contours."""
    own = (Assigned(role, structures[role], density) for role, density in protocol.densities.items())
    return make_medium(
        replace(image, assigned=(*image.assigned, *own)),
        structures["body"],
        machine,
        voxel_mm or protocol.voxel_mm,
    )


def trace(
    machine: Machine, medium: Medium, beams: Sequence[Beam], patient: Patient, protocol: Protocol
) -> Setup:
    check_clearance(beams, machine)
    room = room_mm(protocol.daily_limits.target_shift_mm)
    lattice = Lattice.out_of_field(beams, medium, patient.target_mm, room)
    matrix = FactoredMatrix.build(beams, machine.beam, medium, patient.target_mm, room, lattice)
    if protocol.dose_model == "geometric":
        matrix = teaching.geometric(matrix)
    elif protocol.dose_model == "nizin":
        matrix = teaching.nizin(matrix, machine, protocol.beams.beamlet_mm)
    return Setup(machine, medium, tuple(beams), matrix, lattice)


def default_isocenter(structures: Structures, protocol: Protocol) -> Point:
    """The centre of the first target. A single slice moves to where it cuts the structures most fully."""
    centre_mm = centre_of(structures, protocol)
    if protocol.single_slice:
        planes = structures[protocol.main_target(structures)].planes_mm
        planes = planes[np.argsort(np.abs(planes - centre_mm[2]), kind="stable")]
        shares = [
            np.interp(planes, each.planes_mm, each.areas_mm2 / each.areas_mm2.max(), left=0, right=0)
            for each in (structures[role] for role in protocol.roles)
        ]
        centre_mm = np.r_[centre_mm[:2], planes[np.min(shares, axis=0).round(2).argmax()]]
    return as_point(centre_mm.round(1))
