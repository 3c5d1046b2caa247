"""A primal-dual interior-point method over a moving working set of dose rows.

Between steps it scans a watched sample of voxels, takes in rows that are about to be violated, and lets
go of idle ones. It ends only when every voxel has been checked and a dual bound proves the objective.
"""

from collections.abc import Callable

import numpy as np

from reopt.arrays import Floats
from reopt.errors import SolverError
from reopt.fluence.newton import Constraints
from reopt.fluence.problem import GAP, TOLERANCE, Problem, Solution, Start
from reopt.fluence.rows import Proof, VoxelRows
from reopt.fluence.step import Iterate, step
from reopt.fluence.working_set import WorkingSet

MAX_STEPS, MAX_ROWS = 300, 6000
SCAN_EVERY = 5  # a wide scan, each time that the gap has fallen by this factor
FIRST_MU = 0.1
ROOM, LEAST = 2.0, 0.3  # the first iterate keeps this far from the dose rows, and from a fluence of zero
JAMMED, REINFLATE = 0.25, 3.0  # after a step this short the duals are too small, and mu is raised this much
SURPRISE = 3.0  # % of the prescription. So late, there is no room to correct a row that is violated by more
ROUGH_GAP = 1e-3  # down to here, single precision gives as good a direction as double


def solve_interior(
    problem: Problem, start: Start | None, checkpoint: Callable[[], None], until_impossible: bool = False
) -> Solution:
    rows = VoxelRows(problem)
    working = WorkingSet(rows, rows.seeds(start))
    a = working.constraints
    now = _first_iterate(problem, a, start.fluence if start else np.ones(problem.variation.beamlets))
    scan_at, progress = np.inf, 1.0

    for steps in range(MAX_STEPS):
        checkpoint()
        x, y = now.primal[: a.size], now.dual[a.size :]
        fluence, slacks = x[a.w], x[a.t]
        gap = now.mu * len(now.primal) / max(abs(float(a.gradient(x) @ x)), 1.0) if steps > 3 else 1.0
        residual = max(float(a.residual(x).max()), 0.0)

        if gap < scan_at:
            excess, scan_at = working.scan_widely(fluence, slacks, gap), gap / SCAN_EVERY
        else:
            excess = working.watched.excess(fluence, slacks)
        feasible, proven = excess.max(initial=0) < TOLERANCE and residual < TOLERANCE / 5, False
        if feasible or until_impossible:
            proof = Proof.of(problem, a.dense, y[a.doses], y[a.rises], fluence)
            proven = feasible and proof.closes(problem.objective(fluence, slacks))
        worst = working.worst_of_all(fluence, slacks) if proven else np.inf
        if worst < TOLERANCE or (until_impossible and proof.impossible):
            return rows.solution(fluence, slacks, working.rows, proof, "interior", steps)
        if proven and worst > SURPRISE:
            now, gap, scan_at = _first_iterate(problem, a, fluence), 1.0, 1 / SCAN_EVERY
        if proven:
            excess = working.scan_widely(fluence, slacks, gap)

        # Take in the rows that are violated, or soon will be.
        outside = working.outside(excess)
        missing, now = float(outside.max(initial=-np.inf)), working.exchange(now, outside, gap, residual)
        if len(working.rows) > MAX_ROWS:
            raise SolverError(f"the interior point's working set passed {MAX_ROWS} rows")

        jammed = progress < JAMMED and residual > 0.1
        now, progress = step(now, a, REINFLATE if jammed else _centring(missing, gap), rough=gap > ROUGH_GAP)
    raise SolverError(f"the interior point did not converge in {MAX_STEPS} steps")


def _centring(missing: float, gap: float) -> float:
    """While rows are missing, stay central: near the boundary there is no room to take them in."""
    wanted = 0.0 if missing < max(TOLERANCE, 3 * gap**0.5) else 0.5 if missing < 20 * gap**0.5 else 1.0
    return max(wanted, min(0.1 * GAP / gap, 0.9))  # and go no nearer than the proof needs


def _first_iterate(problem: Problem, a: Constraints, near: Floats) -> Iterate:
    variation, fluence = problem.variation, np.maximum(near, LEAST)
    mu = max(FIRST_MU, float(np.abs(problem.cost).mean()))  # the duals will be as large as the costs
    rises = variation.rises(fluence) + 2 * FIRST_MU / variation.weights
    x = np.concatenate([fluence, 10 * mu / problem.prices, rises])
    s = np.maximum(-a.residual(x), 0.05)
    s[a.doses] += ROOM
    primal = np.append(x, s)
    dual = mu / primal
    dual[: a.size][a.t] = problem.prices
    return Iterate(primal, dual)
