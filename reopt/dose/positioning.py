"""A patient on the couch: the anatomy on the dose grid, and the protocol's beams traced through it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.anatomy.image import Assigned, Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.dose import teaching
from reopt.dose.arcs import Arc, ArcMatrix
from reopt.dose.beams import Beam, check_clearance
from reopt.dose.factored import FactoredMatrix
from reopt.dose.machine import Machine
from reopt.dose.medium import Medium, make_medium
from reopt.dose.setup import Setup
from reopt.kernels import one_blas_thread
from reopt.protocol.patient import Patient, centre_of, derive
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch


def set_up(
    image: Image,
    structures: Structures,
    protocol: Protocol,
    machine: Machine,
    isocenter_mm: Point | None = None,
    watch: Stopwatch | None = None,
) -> tuple[Setup, Patient]:
    """The isocentre is by default the protocol's, or else the centre of the first target."""
    watch = watch or Stopwatch()
    if protocol.single_slice or protocol.dose_model != "pencil-beam":
        machine = teaching.uncalibrated(machine, protocol.dose_model, protocol.single_slice)
    with one_blas_thread(), watch.stage("anatomy"):
        centre_mm = _centre(structures, protocol)
        isocenter_mm = isocenter_mm or protocol.beams.isocenter_mm or centre_mm
        medium = medium_of(image, structures, protocol, machine)
        medium = medium.plane(isocenter_mm[2]) if protocol.single_slice else medium
        patient = derive(structures, protocol, medium.grid, medium.body)
    with one_blas_thread(), watch.stage("matrix"):

        def beam(*angles: float) -> Beam:
            gantry, collimator, couch = (angle % 360 for angle in angles)
            return Beam(gantry, collimator, couch, isocenter_mm, image.position, machine.beam.sad_mm)

        arcs = [
            Arc(beam(arc.start_deg, arc.collimator_deg, arc.couch_deg), arc.span_deg)
            for arc in protocol.beams.arcs
        ]
        check_clearance([view for arc in arcs for view in arc.views], machine)
        beams = [sector for arc in arcs for sector in arc.sectors] or [
            beam(*angles) for angles in protocol.beams.angles
        ]
        setup, motion_mm = (
            trace(machine, medium, beams, patient, protocol),
            protocol.daily_limits.target_shift_mm,
        )
        if arcs:
            setup = replace(
                setup, arcs=ArcMatrix.build(arcs, machine.beam, medium, patient.target_voxels, motion_mm)
            )
        return setup, patient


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
    motion_mm = protocol.daily_limits.target_shift_mm
    matrix = FactoredMatrix.build(beams, machine.beam, medium, patient.target_mm, motion_mm)
    if protocol.dose_model == "geometric":
        matrix = teaching.geometric(matrix)
    elif protocol.dose_model == "nizin":
        matrix = teaching.nizin(matrix, machine, protocol.beams.beamlet_mm)
    return Setup(machine, medium, tuple(beams), matrix)


def _centre(structures: Structures, protocol: Protocol) -> Point:
    """A single slice moves from there to where it cuts the protocol's structures most fully."""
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
