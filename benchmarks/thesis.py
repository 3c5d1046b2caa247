"""Khalaji's nine anatomies on the real patients, and a second opinion on a day that cannot meet its goals."""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.patients import NAMES, patient
from benchmarks.problems import hard_optimum
from reopt import planning
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol
from reopt_registration.organ_shifts import organ_shifts
from reopt_service.replay.days import with_margin
from reopt_service.workflow.workflow import Workflow


def nine_cases(name: str) -> None:
    with tempfile.TemporaryDirectory() as store:
        Workflow.open(Path(store)).create_case(patient(name).new_case("prostate-mean", case_id=name))
        command = [
            "replay",
            name,
            "--scenario=organ-shifts",
            "--margin=case",
            "--margin=10/7",
            "--json",
            "--store",
            store,
        ]
        ran = subprocess.run(
            [sys.executable, "-m", "reopt_service", *command, *sys.argv[1:]], capture_output=True, check=True
        )
    for row in json.loads(ran.stdout)["days"]:
        missed = {goal: row[f"adapted {goal}"] for goal in row["adapted_missed"].split("; ") if goal}
        print(f"{name}, margin {row['margin_mm']}, {row['day']}: {row['status']} {missed}", flush=True)


def second_opinion(name: str) -> None:
    """If the rows that bind cannot hold together, then all rows cannot."""
    real, protocol = patient(name), load_protocol("prostate-mean")
    case, _ = planning.plan(real.image, real.structures, protocol, load_machine())
    for day in "undeformed", "rectum anterior, bladder larger":
        optimum = planning.adapt(
            case, planning.meet(case, organ_shifts(real.structures)[day])
        ).adapted.optimum
        solution = optimum.solution
        limits = tuple(
            replace(limit, voxels=solution.voxel[(solution.limit == index) & (solution.dual > 1e-3)])
            for index, limit in enumerate(optimum.problem.limits)
        )
        verdict = (
            "infeasible"
            if hard_optimum(replace(optimum.problem, limits=limits), method="highs-ipm") is None
            else "feasible"
        )
        rows = sum(len(limit.voxels) for limit in limits)
        print(
            f"{name}, {day}: the LP falls short by {np.round(solution.shortfalls, 1)}; "
            f"HiGHS finds its {rows} binding rows {verdict}",
            flush=True,
        )
    for margin in "3", "2":
        _, outcome = planning.plan(real.image, real.structures, with_margin(protocol, margin), load_machine())
        print(
            f"{name} at {margin} mm: {outcome.status}",
            [(str(m.goal), round(m.value, 1)) for m in outcome.delivered.scorecard.missed],
            flush=True,
        )
        if outcome.status == "met":
            break


if __name__ == "__main__":
    for each in NAMES:
        nine_cases(each)
        second_opinion(each)
