"""Compiling every kernel before a patient waits for it."""

import sys
from functools import cache

from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.case import plan
from reopt.compile_ahead import compiling_ahead, signatures
from reopt.day import adapt
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt.library.anatomy import read
from reopt.protocol.schema import parse_protocol
from reopt.stopwatch import Stopwatch
from reopt_registration import follow

PACKAGES = "reopt", "reopt_registration"
_SMALL = (
    'based_on = "prostate-78"\nvoxel_mm = 5\n[beams]\nbeamlet_mm = 10\n[delivery]\nmax_segments_per_beam = 5'
)


@cache
def warm_up() -> None:
    """Treats a coarse synthetic pelvis, which also proves that this installation can make a checked plan."""
    with compiling_ahead(*PACKAGES):
        (slices, rtstruct), watch = as_dicom(*synthetic_pelvis(pixel_mm=4), synthetic_origin()), Stopwatch()
        anatomy = read([*slices, rtstruct], watch=watch)
        case = plan(anatomy, parse_protocol(_SMALL), watch=watch)
        adapt(case, follow(case, anatomy, watch=watch), watch=watch)


if __name__ == "__main__":
    warm_up()
    if "--signatures" in sys.argv:
        print(*signatures(), sep="\n")
