"""The LP from a cold start as its voxels and beamlets grow, beside other solvers for as long as they finish.

Ours finds which points each goal exempts as it goes. The others get its last LP, in which that is settled.
"""

import multiprocessing
import sys
from functools import partial
from typing import Any

from benchmarks.clock import pace, timed
from benchmarks.patients import patient
from benchmarks.peers.lp import PEERS
from reopt.delivery.techniques import set_up
from reopt.fluence.closest import Solver
from reopt.fluence.focus import focused
from reopt.fluence.l1.optimizer import FluenceOptimizer
from reopt.fluence.l1.programme import Programme
from reopt.fluence.models.task import Task
from reopt.kernels import one_blas_thread
from reopt.machine.machine import load_machine
from reopt.optimization import fluence_task
from reopt.protocol.schema import load_protocol

PATIENCE_SECONDS = 60
# A stand-in for the nodes of a whole pelvis. The organs lie inside it, so only its own goals remain.
PELVIS = {
    "structures": {
        "ptv": {"of": "ctv", "margin_mm": {"default": 25, "left": 50, "right": 50, "superior": 50}}
    },
    "goals": [goal.model_dump() for goal in load_protocol().goals if goal.structure in ("ptv", "body")],
}
# The width of the leaves, and the changes to `prostate-78`.
SIZES: dict[str, tuple[float, dict[str, Any]]] = {
    "one slice": (5, {"single_slice": True, "voxel_mm": 5, "goals": PELVIS["goals"]}),
    "coarse": (10, {"voxel_mm": 7, "beams": {"beamlet_mm": 15}}),
    "usual": (5, {}),
    "fine voxels": (5, {"voxel_mm": 1.6}),
    "fine beamlets": (2.5, {"beams": {"beamlet_mm": 2.5}}),
    "whole pelvis": (5, PELVIS),
    "whole pelvis, fine beamlets": (2.5, PELVIS | {"beams": {"beamlet_mm": 2.5}}),
}


def task_of(size: str) -> Task:
    real, (leaf_mm, changes), machine = patient("prostate-a"), SIZES[size], load_machine()
    mlc = machine.mlc.model_copy(update={"leaves": ((int(400 / leaf_mm), leaf_mm),)})
    protocol = load_protocol().changed(changes, "")
    whole = set_up(real.image, real.structures, protocol, machine.model_copy(update={"mlc": mlc}))
    return fluence_task(protocol, focused(*whole, protocol), None, Solver())[0]


def by_peer(peer: str, programme: Programme) -> tuple[float, float] | None:
    """Seconds and the objective, from a process that can be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(partial(len, PEERS))  # so that its start is not timed
        try:
            return pool.apply_async(timed, (partial(PEERS[peer], programme),)).get(PATIENCE_SECONDS)
        except multiprocessing.TimeoutError:
            return None


def measure(size: str, peers: list[str]) -> None:
    task = task_of(size)
    with one_blas_thread():
        optimizer = FluenceOptimizer(task.formulation, None, task.solver)
        seconds, found = timed(optimizer.solve)
    programme, solution = optimizer.programme, found.solution
    print(
        f"{size}: {len(task.patient.target_voxels)} target voxels, {len(solution.fluence)} beamlets, "
        f"{len(programme.bounds)} rows; {seconds:.2f} s in {solution.steps} steps; "
        f"objective {solution.objective:.1f}, bound {solution.lower_bound:.1f}",
        flush=True,
    )
    for peer in list(peers):
        if answer := by_peer(peer, programme):
            print(f"  {peer}: {answer[0]:.1f} s, objective {answer[1]:.1f}", flush=True)
        else:
            print(f"  {peer}: stopped after {PATIENCE_SECONDS} s", flush=True)
            peers.remove(peer)


if __name__ == "__main__":
    print(pace())
    FluenceOptimizer(task_of("coarse").formulation, None, Solver()).solve()  # loads the kernels
    running = list(PEERS)
    for each in sys.argv[1:] or SIZES:
        measure(each, running)
