"""A neck, a lung, a prostate with three dose levels, and the real pancreas, each by its built-in protocol.

usage: python -m benchmarks.sites FOLDER [PART...]

FOLDER holds patients and days that another program made, each with image/ and the true rtstruct.dcm.
"""

import resource
import sys
from functools import partial
from pathlib import Path

import numpy as np

import reopt
from benchmarks.clock import pace, timed
from benchmarks.patients import data_folder
from reopt.anatomy.region import Region
from reopt.anatomy.structure import Structures
from reopt.anatomy.tissue import sample
from reopt.evaluate.dvh import Dvh
from reopt.evaluate.overlap import agreement
from reopt.library.planning_anatomy import assign_roles
from reopt.stopwatch import Stopwatch
from reopt_registration import follow
from reopt_service.serve.warm_up import warm_up


def planned(folder: Path, protocol: str, roles: dict[str, str] | None = None) -> reopt.Case:
    seconds, case = timed(lambda: reopt.plan(reopt.read(folder, roles), protocol, watch=Stopwatch()))
    print(f"{folder.name}: {case.reference.status} in {seconds:.1f} s; {goals(case.reference)}", flush=True)
    return case


def goals(plan: reopt.ScoredPlan) -> str:
    return ", ".join(f"{each.goal} {each.value:.2f}" for each in plan.goals)


def treated(case: reopt.Case, image: Path, contours: Path | None = None, **options: object) -> reopt.Day:
    def work() -> reopt.Day:
        today = follow(case, reopt.read_image(image), watch=(watch := Stopwatch()))
        return reopt.adapt(case, today, contours, watch=watch, **options)

    seconds, day = timed(work)
    print(f"  {image.parent.name}: {day.adapted.status} in {seconds:.1f} s; {day.recommended}. {day.reason}")
    for finding in day.findings:
        if finding.severity == "review":
            print(f"    {finding}")
    return day


def truth(case: reopt.Case, folder: Path) -> Structures:
    found = assign_roles(reopt.read(folder), case.protocol).structures
    return {role: each for role, each in found.items() if role != "body"}


def on_truth(plan: reopt.ScoredPlan, structures: Structures) -> str:
    dose_gy = plan.dose_gy.ravel()
    dvhs = {role: Dvh.of(sample(Region(each), plan.grid), dose_gy) for role, each in structures.items()}
    return ", ".join(
        f"{role} D98 {dvh.dose_at_percent(98):.1f}"
        if role.startswith("ptv")
        else f"{role} {dvh.mean_gy:.1f} (max {dvh.dose_at(0.03):.1f})"
        for role, dvh in dvhs.items()
    )


def neck(folder: Path) -> None:
    case = planned(folder / "neck", "head-and-neck-70")
    print(f"    {on_truth(case.reference, truth(case, folder / 'neck'))}")
    for name in "neck_same", "neck_bent", "neck_thinner":
        day, true = treated(case, folder / name / "image"), truth(case, folder / name)
        dice = {role: round(agreement(day.drawn[role], each, 1.5)[0], 2) for role, each in true.items()}
        seconds, _ = timed(partial(reopt.adapt, case, contours=true, watch=Stopwatch()))
        print(f"    adapted: {on_truth(day.adapted, true)}\n    scheduled: {on_truth(day.scheduled, true)}")
        print(f"    Dice {dice}; from its contours alone {seconds:.1f} s", flush=True)
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


def lung(folder: Path) -> None:
    case = planned(folder / "lung", "lung-sbrt")
    day, true = treated(case, folder / "lung_day/image"), truth(case, folder / "lung_day")
    off_mm = np.linalg.norm(day.drawn["gtv"].centroid_mm - true["gtv"].centroid_mm)
    print(f"    the nodule is {off_mm:.1f} mm off")


def levels(folder: Path) -> None:
    planned(folder / "levels", "prostate-60")


def pancreas(_: Path) -> None:
    folder, names = data_folder() / "pancreas", {"stomach": "Stomach_duo", "bowel": "Bowel_sm"}
    at_planning, today = ({role: name + end for role, name in names.items()} for end in ("_planCT", "_CBCT"))
    case = planned(folder / "planning", "pancreas-sbrt", at_planning)
    day = treated(case, folder / "cone-beam", folder / "cone-beam-contours.dcm", roles=today)
    print(f"    adapted: {goals(day.adapted)}\n    scheduled: {goals(day.scheduled)}")


if __name__ == "__main__":
    warm_up()
    print(pace())
    for part in neck, lung, levels, pancreas:
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
