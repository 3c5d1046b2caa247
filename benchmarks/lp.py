"""The `prostate-mean` LP of each day: warm, cold, and beside other solvers.

usage: python -m benchmarks.lp [DAYS] [PATIENT...]
"""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.clock import pace, timed
from benchmarks.patients import DAYS, NAMES, contours_of_day, patient
from benchmarks.peers.lp import PEERS
from reopt import planning
from reopt.fluence.focus import focused
from reopt.fluence.formulate import formulate
from reopt.fluence.interior import solve_interior
from reopt.fluence.problem import Problem, Start
from reopt.kernels import one_blas_thread
from reopt.machine.machine import load_machine
from reopt.protocol.schema import load_protocol

HEATS = 1  # days on which every peer runs. After that only the fastest does
PATIENCE_SECONDS = 90


def daily_problems(name: str, days: int = DAYS) -> Iterator[tuple[Problem, Start]]:
    real, protocol = patient(name), load_protocol("prostate-mean")
    case, _ = planning.plan(real.image, real.structures, protocol, load_machine())
    for day in range(days):
        today = planning.meet(case, contours_of_day(name, day)).patient
        fields = case.setup.aimed_at(today.target_mm, protocol.beams.beamlet_mm).fields
        focus = focused(case.setup, today, protocol)
        setup, near = focus.setup, focus.patient
        formulation = formulate(protocol, near, replace(setup.matrix, fields=fields))
        start = case.warm_start.carried(case.setup.beams, fields, today.centre_mm)
        yield formulation.problem(formulation.base.open_dose), start


def by_peer(peer: str, problem: Problem, start: Start) -> tuple[float, float]:
    """Seconds, and the objective; not a number if it was stopped."""
    began = time.perf_counter()

    def checkpoint() -> None:
        if time.perf_counter() - began > PATIENCE_SECONDS:
            raise TimeoutError

    try:
        return timed(partial(PEERS[peer], problem, start, checkpoint))
    except TimeoutError:
        return time.perf_counter() - began, np.nan


def race(name: str, days: int) -> None:
    seconds, differences, peers = defaultdict(list), [], list(PEERS)
    for day, (problem, start) in enumerate(daily_problems(name, days)):
        with one_blas_thread():
            solve = partial(solve_interior, problem, checkpoint=lambda: None)
            ours = solve(start)
            # No warm start can know more than the answer does.
            for label, each in ("warm", start), ("cold", None), ("from its optimum", ours.as_start(problem)):
                seconds[label].append(timed(partial(solve, each))[0])
        for peer in peers:
            taken, objective = by_peer(peer, problem, start)
            seconds[peer].append(taken)
            differences.append(abs(ours.objective / objective - 1))
            if day < HEATS:
                print(f"  day {day}, {peer}: {taken:.0f} s, {objective:.2f} for our {ours.objective:.2f}")
        if day == HEATS - 1:
            peers = [min(peers, key=lambda peer: sum(seconds[peer]))]
    for label, taken in seconds.items():
        ratios = np.divide(taken, seconds["warm"][: len(taken)])
        print(
            f"  {label}, {len(taken)} days: median {np.median(taken):.2f} s, "
            f"{np.median(ratios):.2f} times warm ({ratios.min():.1f} to {ratios.max():.1f})"
        )
    print(
        f"  objectives differ by at most {100 * np.nanmax(differences):.3f}%; "
        f"{np.isnan(differences).sum()} runs were stopped"
    )


if __name__ == "__main__":
    count = next((int(word) for word in sys.argv[1:] if word.isdecimal()), DAYS)
    for each in [word for word in sys.argv[1:] if word in NAMES] or NAMES:
        print(each, pace(), flush=True)
        race(each, count)
