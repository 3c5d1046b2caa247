"""Compiling every kernel before a patient waits for it."""

from functools import cache

from reopt import planning
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.dose.machine import load_machine
from reopt.formats.dicom.origin import Origin
from reopt.optimize.closest import Solver
from reopt.protocol.schema import parse_protocol
from reopt_registration.deformation import Deformation
from reopt_service.workflow.release import release

_SMALL = (
    'based_on = "prostate-78"\nvoxel_mm = 5\n[beams]\nbeamlet_mm = 10\n[delivery]\nmax_segments_per_beam = 5'
)


@cache
def warm_up() -> None:
    """Plans a coarse synthetic pelvis, which also proves that this installation can make a checked plan."""
    (image, structures), protocol = synthetic_pelvis(pixel_mm=4), parse_protocol(_SMALL)
    case, _ = planning.plan(image, structures, protocol, load_machine())
    today = {**structures, "ctv": Deformation().carry(structures["ctv"], image.slices_mm)}
    release(planning.adapt(case, planning.meet(case, today)).adapted, protocol, Origin(), today, Solver(), "")
