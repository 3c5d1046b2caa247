"""Days that another program made, each judged against its own truth.

usage: python -m benchmarks.hard_days FOLDER [OUT]

FOLDER holds `base` and a folder for each day, with image/ and rtstruct.dcm. With OUT, each day's plan is
exported there, for another dose engine.
"""

import sys
from pathlib import Path

import numpy as np

import reopt
from benchmarks.clock import timed
from reopt.stopwatch import Stopwatch
from reopt_registration import follow

PLANNING = {"base", "hips", "drawn_ptv", "levels", "levels_day"}
EDITED = {"gas_no_apex", "edited_ctv"}


def judge(case: reopt.Case, folder: Path, out: Path | None) -> str:
    contours, line, quiet = folder / "rtstruct.dcm", "", Stopwatch()
    if (folder / "image").exists():
        image = reopt.read_image(folder / "image")
        seconds, today = timed(lambda: follow(case, image, watch=quiet))
        error_mm = today.structures["ctv"].centroid_mm - reopt.read(folder).structures["ctv"].centroid_mm
        line = f"registered in {seconds:.1f} s, CTV {np.linalg.norm(error_mm):.1f} mm off, "
        day = reopt.adapt(case, today, contours if folder.name in EDITED else None, watch=quiet)
    else:
        day = reopt.adapt(case, contours=contours, watch=quiet)
    if out:
        day.export(out / folder.name)
    line += f"{day.adapted.status}, {day.recommended}, depth {np.round(day.depth_changes_mm).tolist()}"
    return line + "".join(f"\n    {finding}" for finding in day.findings if finding.severity == "review")


def main(days: Path, out: Path | None = None) -> None:
    case = reopt.plan(reopt.read(days / "base"))
    with_ptv = reopt.plan(reopt.read(days / "drawn_ptv", {"ptv": "PTV"}))
    print(*case.findings, sep="\n")
    for folder in sorted(folder for folder in days.iterdir() if folder.name not in PLANNING):
        try:
            print(
                f"{folder.name}: {judge(with_ptv if folder.name == 'edited_ctv' else case, folder, out)}",
                flush=True,
            )
        except reopt.InputError as error:
            print(f"{folder.name}: refused. {error}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
