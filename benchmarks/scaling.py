"""How the time and memory of a plan grow with its voxels and beamlets. Each size has a process of its own."""

import multiprocessing
import resource
import sys
from typing import Any

import numpy as np

from benchmarks.patients import patient
from reopt import planning
from reopt.fluence.closest import Solver
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from reopt.stopwatch import Stopwatch
from reopt_service.serve.warm_up import warm_up

LONG_SCAN = "prostate-a"  # the other is too short to hold a whole pelvis
# A stand-in for the nodes of a whole pelvis. The organs lie inside it, so only its own goals remain.
PELVIS = {
    "structures": {
        "ptv": {"of": "ctv", "margin_mm": {"default": 25, "left": 50, "right": 50, "superior": 50}}
    },
    "goals": [goal.model_dump() for goal in load_protocol().goals if goal.structure in ("ptv", "body")],
    "delivery": {"max_mu_per_gy": 500},
}
# The width of the leaves, and the changes to `prostate-78`.
SIZES: dict[str, tuple[float, dict[str, Any]]] = {
    "usual": (5, {}),
    "2 mm voxels": (5, {"voxel_mm": 2}),
    "1.6 mm voxels": (5, {"voxel_mm": 1.6}),
    "1.25 mm voxels": (5, {"voxel_mm": 1.25}),
    "2.5 x 5 mm beamlets": (5, {"beams": {"beamlet_mm": 2.5}}),
    "2.5 x 2.5 mm beamlets": (2.5, {"beams": {"beamlet_mm": 2.5}}),
    "whole pelvis": (5, PELVIS),
    "whole pelvis, 2.5 x 2.5 mm beamlets": (2.5, PELVIS | {"beams": {"beamlet_mm": 2.5}}),
    "whole pelvis, 2.5 x 2.5 mm beamlets, 1.25 mm voxels": (
        2.5,
        PELVIS | {"beams": {"beamlet_mm": 2.5}, "voxel_mm": 1.25},
    ),
    "45 beams on the whole pelvis, 2.5 x 2.5 mm beamlets": (
        2.5,
        PELVIS | {"beams": {"beamlet_mm": 2.5, "gantry_deg": np.arange(0, 360, 8).tolist()}},
    ),
}


def measure(size: str) -> None:
    real, (leaf_mm, changes), machine = patient(LONG_SCAN), SIZES[size], load_machine()
    if leaf_mm != 5:
        mlc = machine.mlc.model_copy(update={"leaves": ((int(400 / leaf_mm), leaf_mm),)})
        machine = machine.model_copy(update={"mlc": mlc})
    warm_up()
    protocol, solver, watch = load_protocol().changed(changes, ""), Solver(), Stopwatch()
    case, outcome = planning.plan(real.image, real.structures, protocol, machine, solver, watch)
    solution, seconds = outcome.optimum.solution, watch.seconds()
    print(
        f"  {size}: {case.setup.medium.body.sum() / 1e6:.1f} M voxels, "
        f"{len(solution.fluence)} beamlets; matrix {seconds['matrix']:.1f} s, "
        f"LP {seconds['formulate'] + seconds['optimize']:.1f} s "
        f"({solver.steps} steps, {len(solution.dual)} rows), segments {seconds['sequence']:.1f} s; "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB; {outcome.status}",
        solver.failure or "",
        flush=True,
    )


def main() -> None:
    for size in sys.argv[1:] or SIZES:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(size,))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
