"""A day's plan beside one from scratch, and the scheduled one.

usage: python -m benchmarks.quality [PATIENT...]
"""

import sys
from collections import defaultdict
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import reopt
from benchmarks.patients import DAYS, NAMES, contours_of_day, planned
from reopt.delivery.segments.technique import StepAndShoot
from reopt.stopwatch import Stopwatch

STARTS = {
    "as it is": nullcontext,
    "from scratch": lambda: patch.object(StepAndShoot, "can_start_from", lambda *_: False),
}


def figures(plan: reopt.ScoredPlan) -> list[float]:
    return [plan.dvhs["rectum"].mean_gy, plan.dvhs["bladder"].mean_gy, plan.goals[0].value]


def compare(name: str) -> None:
    case, rows, chosen = planned(name), defaultdict(list), []
    for number in range(DAYS):
        for label, changed in STARTS.items():
            with changed():
                day = reopt.adapt(case, contours=contours_of_day(name, number), watch=(watch := Stopwatch()))
            rows[label].append(
                [*figures(day.adapted), watch.seconds()["sequence"], day.adapted.status == "met"]
            )
            if label == "as it is":
                rows["scheduled"].append([*figures(day.scheduled), np.nan, day.scheduled.status == "met"])
                chosen.append(day.recommended == "adapted")
    print(f"{name}: adapting is recommended on {sum(chosen)} of {DAYS} days")
    for label, values in rows.items():
        (*doses, seconds, _), more = np.median(values, axis=0), np.subtract(values, rows["as it is"])[:, 0]
        print(
            f"  {label}: rectum, bladder (Gy), PTV D99 (%): {np.round(doses, 1)}; the rectum gets "
            f"{np.median(more):+.2f} Gy; leaves {seconds:.2f} s; met {np.sum(values, axis=0)[-1]:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    for each in sys.argv[1:] or NAMES:
        compare(each)
