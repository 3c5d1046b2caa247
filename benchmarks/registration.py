"""Carried contours beside the truth on simulated days, and beside elastix.

usage: python -m benchmarks.registration [DAYS [ELASTIX_PYTHON ELASTIX_DAYS]]

ELASTIX_PYTHON is the interpreter of an environment that has itk-elastix.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.patients import NAMES, RealPatient, patient
from reopt.anatomy.grid import Grid
from reopt.anatomy.image import Image
from reopt.anatomy.resample import average
from reopt.evaluate.overlap import agreement
from reopt_registration import register, simulate_day
from reopt_registration.deformation import Deformation
from reopt_registration.simulate import as_cone_beam

ORGANS = ("ctv", "rectum", "bladder")


def by_elastix(
    peer: subprocess.Popen[str], real: RealPatient, today: Image, start: np.ndarray
) -> tuple[Deformation, float]:
    """On the box of the organs at 2 mm, from the translation between the frames."""
    corners = np.array([real.structures[role].box_mm for role in ORGANS]).reshape(-1, 3)
    low, high = corners.min(axis=0) - 25, corners.max(axis=0) + 25
    low, high = np.maximum(low, today.grid.box_mm[0] + start), np.minimum(high, today.grid.box_mm[1] + start)
    ours, theirs = Grid.covering(low - start, high - start, 2.0), Grid.covering(low, high, 2.0)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "pair.npz"),
            fixed=average(today.hu, today.grid, ours),
            moving=average(real.image.hu, real.image.grid, theirs),
        )
        print(folder, file=peer.stdin, flush=True)
        seconds = json.loads(peer.stdout.readline())
        return Deformation(
            grid=ours, displacement_mm=np.load(Path(folder, "field.npy")) + start.astype(np.float32)
        ), seconds


def main(days: int = 20, python: str = "", peer_days: int = 0) -> None:
    with ExitStack() as stack:
        script = Path(__file__).parent / "peers/elastix.py"
        peer = python and stack.enter_context(
            subprocess.Popen([python, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )
        for name in NAMES:
            real, rows, notes = patient(name), defaultdict(list), defaultdict(list)
            centre = real.structures["ctv"].centroid_mm
            for number in range(days):
                ct = simulate_day(real.image, real.structures, number, number)
                for kind, day, start in (
                    ("CT", ct, np.zeros(3)),
                    ("cone beam", as_cone_beam(ct, centre, number), centre),
                ):
                    began = time.perf_counter()
                    found = register(real.image, real.structures, day.image)
                    methods = {
                        "reopt": (found.deformation, time.perf_counter() - began),
                        "rigid": (Deformation(found.deformation.rigid), np.nan),
                    }
                    if peer and number < peer_days:
                        methods["elastix"] = by_elastix(peer, real, day.image, start)
                    for method, (deformation, seconds) in methods.items():
                        carried = (
                            found.structures
                            if method == "reopt"
                            else {
                                r: deformation.carry(real.structures[r], day.image.slices_mm) for r in ORGANS
                            }
                        )
                        rows[kind, method].append(
                            [
                                *np.transpose(
                                    [agreement(carried[r], day.structures[r], 1.5) for r in ORGANS]
                                ).ravel(),
                                seconds,
                            ]
                        )
                    worse = any(np.less(rows[kind, "reopt"][-1][:3], rows[kind, "rigid"][-1][:3]))
                    doubted = any(finding.severity == "review" for finding in found.findings)
                    notes[kind].append(
                        [
                            worse and not doubted,
                            doubted,
                            found.checks.least_jacobian <= 0,
                            found.method == "rigid",
                        ]
                    )
            for (kind, method), values in rows.items():
                mean, seconds = np.mean(values, axis=0), np.median(np.array(values)[:, 6])
                print(
                    f"{name}, {kind}, {method}, {len(values)} days: Dice {mean[:3].round(3)}, "
                    f"surface {mean[3:6].round(1)} mm, {seconds:.1f} s",
                    flush=True,
                )
            for kind, values in notes.items():
                print(
                    f"{name}, {kind}: silently below rigid, for review, folded, fell back: "
                    f"{np.sum(values, axis=0)}",
                    flush=True,
                )


if __name__ == "__main__":
    main(*(int(word) if word.isdecimal() else word for word in sys.argv[1:]))
