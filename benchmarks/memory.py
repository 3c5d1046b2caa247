"""The estimate of planning's memory beside its peak, each protocol in a process of its own.

usage: python -m benchmarks.memory [FOLDER]     (the synthetic pelvis by default)
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import reopt
from reopt.anatomy.synthetic import synthetic_pelvis
from reopt.formats.dicom.synthetic import as_dicom, synthetic_origin
from reopt.library.memory import planning_bytes
from reopt.protocol.schema import parse_protocol

PROTOCOLS = {
    "prostate-78": 'based_on = "prostate-78"',
    "1.5 mm voxels": 'based_on = "prostate-78"\nvoxel_mm = 1.5',
    "24 beams, 2 mm beamlets": (
        f'based_on = "prostate-78"\nbeams = {{ gantry_deg = {list(range(0, 360, 15))}, beamlet_mm = 2 }}'
    ),
}


def measured(text: str, folder: str) -> tuple[float, float]:
    slices, rtstruct = as_dicom(*synthetic_pelvis(), synthetic_origin())
    case = reopt.plan(reopt.read(folder or [*slices, rtstruct]), parse_protocol(text))
    peak = 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return planning_bytes(case.anatomy.structures, case.protocol, case.machine), peak


if __name__ == "__main__":
    for name, text in PROTOCOLS.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            estimate, peak = process.submit(measured, text, "".join(sys.argv[1:2])).result()
        print(f"{name}: estimated {estimate / 1e9:.2f} GB, used {peak / 1e9:.2f} GB", flush=True)
