"""Sliding windows on the real patients: the reference plan beside segments, and days, warm and cold.

usage: python -m benchmarks.windows [DAYS] [PATIENT...]
"""

import sys
import time

import numpy as np

import reopt
from benchmarks.clock import pace
from benchmarks.patients import DAYS, NAMES, contours_of_day, patient, roles_of
from reopt.fluence.closest import Solver
from reopt.stopwatch import Stopwatch


def figures(plan: reopt.ScoredPlan) -> str:
    dvhs = plan.dvhs
    spill = dvhs["body"].volume_at(39) / dvhs["ptv"].cc
    organs = f"rectum {dvhs['rectum'].mean_gy:.1f}, bladder {dvhs['bladder'].mean_gy:.1f} Gy"
    return f"{plan.status}, {organs}, V50 {spill:.2f}, {plan.monitor_units:.0f} MU"


def one_day(case: reopt.Case, name: str, number: int, cold: bool) -> list[float]:
    contours, solver, watch = contours_of_day(name, number), Solver(cold=cold), Stopwatch()
    began = time.perf_counter()
    day = reopt.adapt(case, contours=contours, solver=solver, watch=watch)
    seconds, optimum = time.perf_counter() - began, day.outcome.optimum
    assert optimum.scorecard
    pairs = zip(day.adapted.goals, optimum.scorecard.goals, strict=True)
    difference = max(abs(own.dose_gy - lp.dose_gy) for own, lp in pairs) / 0.78
    gap = 1 - optimum.solution.lower_bound / optimum.solution.objective
    is_met, mu = day.adapted.status == "met", day.adapted.monitor_units or 0
    return [seconds, watch.seconds()["optimize"], solver.steps, gap, difference, mu, is_met]


def measure(name: str, days: int) -> None:
    anatomy = reopt.read(patient(name).files, roles_of(name))
    for protocol, machine in (
        ("prostate-78", "generic-6mv-160"),
        ("prostate-78-window", "generic-6mv"),
        ("prostate-78-window", "generic-6mv-160"),
    ):
        case = reopt.plan(anatomy, protocol, machine=machine, watch=Stopwatch())
        print(f"  {protocol} on {machine}: {figures(case.reference)}", flush=True)
    rows = np.array([[one_day(case, name, day, cold) for cold in (False, True)] for day in range(days)])
    for label, own in zip(("warm", "cold"), rows.transpose(1, 0, 2), strict=True):
        (seconds, lp, steps, gap), (difference, mu) = np.median(own[:, :4], axis=0), own[:, 4:6].max(axis=0)
        print(
            f"  {label}: met on {own[:, 6].sum():.0f} of {days}; medians {seconds:.2f} s, LP {lp:.2f} s in "
            f"{steps:.0f} steps, bound {gap:.0%} off; at most {mu:.0f} MU, and {difference:.2f}% from the LP",
            flush=True,
        )


if __name__ == "__main__":
    count = next((int(word) for word in sys.argv[1:] if word.isdecimal()), DAYS)
    for each in [word for word in sys.argv[1:] if word in NAMES] or NAMES:
        print(each, pace(), flush=True)
        measure(each, count)
