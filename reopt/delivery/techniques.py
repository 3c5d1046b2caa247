"""The techniques by name, and a patient set up for one."""

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.arrays import Point
from reopt.delivery.arcs.technique import Arcs
from reopt.delivery.segments.technique import StepAndShoot
from reopt.delivery.technique import Technique
from reopt.delivery.windows.technique import SlidingWindows
from reopt.dose import teaching
from reopt.dose.beams import Beam
from reopt.dose.positioning import default_isocenter, medium_of
from reopt.dose.setup import Setup
from reopt.kernels import one_blas_thread
from reopt.machine.couch import LEVEL
from reopt.machine.machine import Machine
from reopt.protocol.patient import Patient, derive
from reopt.protocol.schema import Protocol
from reopt.stopwatch import Stopwatch

TECHNIQUES: dict[str, type[Technique]] = {
    "step-and-shoot": StepAndShoot,
    "sliding-window": SlidingWindows,
    "arc": Arcs,
}


def technique_of(protocol: Protocol) -> type[Technique]:
    return TECHNIQUES[protocol.technique]


def set_up(
    image: Image,
    structures: Structures,
    protocol: Protocol,
    machine: Machine,
    isocenter_mm: Point | None = None,
    watch: Stopwatch | None = None,
    couch_rotation_deg: Point = LEVEL,
) -> tuple[Setup, Patient]:
    """The isocentre is by default the protocol's, or else the centre of the first target."""
    watch = watch or Stopwatch()
    if protocol.single_slice or protocol.dose_model != "pencil-beam":
        machine = teaching.uncalibrated(machine, protocol.dose_model, protocol.single_slice)
    with one_blas_thread(), watch.stage("anatomy"):
        centre_mm = default_isocenter(structures, protocol)
        isocenter_mm = isocenter_mm or protocol.beams.isocenter_mm or centre_mm
        medium = medium_of(image, structures, protocol, machine)
        medium = medium.plane(isocenter_mm[2]) if protocol.single_slice else medium
        patient = derive(structures, protocol, medium.grid, medium.body)

    def beam(*angles: float) -> Beam:
        gantry, collimator, couch = (angle % 360 for angle in angles)
        return Beam(
            gantry, collimator, couch, isocenter_mm, image.position, machine.beam.sad_mm, couch_rotation_deg
        )

    with one_blas_thread(), watch.stage("matrix"):
        setup = technique_of(protocol).trace(protocol, machine, medium, patient, beam)
        return setup.treating(patient.target_voxels), patient
