"""The public necks, scored by another program beside their reference doses."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import reopt
from benchmarks.clock import pace
from benchmarks.patients import data_folder
from reopt.stopwatch import Stopwatch


def tool(*arguments: object) -> bytes:
    program = data_folder().parent / "tools/head_and_neck.py"
    return subprocess.run(
        [sys.executable, program, *map(str, arguments)], capture_output=True, check=True
    ).stdout


def measure(patient: Path, folder: Path) -> dict[str, Any]:
    tool("write", patient, folder / "in")
    watch = Stopwatch()
    plan = reopt.plan(reopt.read(folder / "in", watch=watch), "head-and-neck-70", watch=watch).reference
    seconds = watch.seconds()
    plan.export(folder / "out")
    return json.loads(tool("score", patient, folder / "out")) | {"seconds": seconds}


def main() -> None:
    print(pace())
    found = []
    for patient in sorted((data_folder() / "head-and-neck").glob("*.npz")):
        with tempfile.TemporaryDirectory() as folder:
            found.append(each := measure(patient, Path(folder)))
        print(f"{patient.stem}: {each['seconds']['total']:.1f} s, {each['ours']}", flush=True)
    for plans in "ours", "reference":
        met, of, *means = (
            np.mean([each[plans][key] for each in found])
            for key in ("met", "of", "ptv56_d50", "outside_cc_over_53", "outside_mean")
        )
        print(f"{plans}: {100 * met / of:.1f}% met; PTV56 D50, cc over 53 Gy, mean: {np.round(means, 1)}")
    for stage in "optimize", "total":
        print(stage, np.percentile([each["seconds"][stage] for each in found], [50, 100]).round(1), "s")


if __name__ == "__main__":
    main()
