"""A primal-dual interior-point method over a moving working set of dose rows.

Between steps it scans a watched sample of voxels, takes in rows that are about to be violated, and lets
go of idle ones. It ends only when every voxel has been checked and a dual bound proves the objective.
"""

from collections.abc import Callable

import numpy as np

from reopt.arrays import Floats, Integers, distinct
from reopt.errors import SolverError
from reopt.optimize.newton import Constraints
from reopt.optimize.problem import GAP, TOLERANCE, Problem, Solution, Start
from reopt.optimize.rows import Proof, VoxelRows
from reopt.optimize.step import Iterate, step

MAX_STEPS, MAX_ROWS = 200, 4000
ADD_PER_STEP, KEEP = 110, 220  # rows
JAMMED, REINFLATE = 0.25, 4.0  # after a step this short the duals are too small, and mu is raised this much
COLD_MU, WARM_MU = 0.05, 0.02
ROOM, LEAST = 2.0, 0.1  # the first iterate keeps this far from the dose rows, and from a fluence of zero
WATCH_WITHIN = 3.0  # % of the prescription from a bound


def solve_interior(
    problem: Problem, start: Start | None, checkpoint: Callable[[], None], until_impossible: bool = False
) -> Solution:
    rows = VoxelRows(problem)
    working = _WorkingSet(rows, rows.seeds(start))
    a = working.constraints
    cost = np.concatenate([problem.cost, problem.prices, problem.variation.weights])
    now = _first_iterate(problem, a, cost, start)
    scan_at_gap, progress = 0.4, 1.0

    for steps in range(MAX_STEPS):
        checkpoint()
        if len(working.rows) > MAX_ROWS:
            raise SolverError(f"the interior point's working set passed {MAX_ROWS} rows")
        x, y = now.primal[: len(cost)], now.dual[len(cost) :]
        fluence, slacks = x[a.w], x[a.t]
        proof = Proof.of(problem, a.dense, y[a.doses], y[a.rises])
        excess = working.scan(fluence, slacks)
        scale = max(abs(float(cost @ x)), 1.0)
        gap = now.mu * len(now.primal) / scale if steps > 3 else 1.0

        residual = max(float(a.residual(x).max()), 0.0)
        feasible = excess.max(initial=0) < TOLERANCE and residual < TOLERANCE / 5
        gives_up = until_impossible and proof.impossible
        proven = feasible and _gap(problem, fluence, slacks, proof) <= GAP
        if proven or gap < scan_at_gap:
            excess, scan_at_gap = working.widen(fluence, slacks), min(gap, scan_at_gap) / 10
        if gives_up or (proven and excess.max(initial=0) < TOLERANCE):
            return rows.solution(fluence, slacks, working.rows, proof, "interior", steps)

        missing = working.worst_outside(excess)
        if steps >= 2 and missing > 0:
            now = working.exchange(now, excess, near=min(0.5, 3 * gap) - 0.5 * residual)
        # While rows are missing, stay central: near the boundary there is no room to take them in.
        centring = (
            0.0 if missing < max(TOLERANCE, 1.5 * gap**0.5) else 0.7 if missing < 10 * gap**0.5 else 1.0
        )
        if progress < JAMMED and residual > 0.1:
            centring = REINFLATE
        now, progress = step(now, a, cost, max(centring, min(0.1 * GAP / gap, 0.9)))
    raise SolverError(f"the interior point did not converge in {MAX_STEPS} steps")


def _gap(problem: Problem, fluence: Floats, slacks: Floats, proof: Proof) -> float:
    objective = problem.objective(fluence, slacks)
    return abs(objective - proof.lower_bound) / max(abs(objective), 1.0)


def _first_iterate(problem: Problem, a: Constraints, cost: Floats, start: Start | None) -> Iterate:
    variation = problem.variation
    fluence = np.ones(variation.beamlets) if start is None else np.maximum(start.fluence, LEAST)
    mu = COLD_MU if start is None else WARM_MU
    x = np.concatenate(
        [fluence, 10 * mu / problem.prices, variation.rises(fluence) + 2 * mu / variation.weights]
    )
    s = np.maximum(-a.residual(x), 0.05)
    s[a.doses] += ROOM
    primal = np.r_[x, s]
    dual = mu / primal
    dual[: len(x)][a.t] = problem.prices
    return Iterate(primal, dual)


class _WorkingSet:
    def __init__(self, every: VoxelRows, seeds: Integers) -> None:
        self.every, self.rows = every, seeds
        self.constraints = Constraints(every.problem, every.means().then(every.dense(seeds)))
        self.drops = np.zeros(len(every.voxel), np.int8)
        self._watch(np.union1d(every.likely(), seeds))

    def scan(self, fluence: Floats, slacks: Floats) -> Floats:
        """The excess of each watched row."""
        return self.every.excess(self.watched, self.matrix.dose(fluence)[self.place], slacks)

    def widen(self, fluence: Floats, slacks: Floats) -> Floats:
        """A sample misses hot spots: from now on watch whatever this fluence brings near a bound."""
        excess = self.every.scan(fluence, slacks)
        near = excess > -WATCH_WITHIN
        near[self.watched] = True
        if np.count_nonzero(near) > len(self.watched):
            self._watch(np.flatnonzero(near))
        return excess[self.watched]

    def worst_outside(self, excess: Floats) -> float:
        return float(self._outside(excess).max(initial=-np.inf))

    def exchange(self, now: Iterate, excess: Floats, near: float) -> Iterate:
        """Take in the worst rows, centred, and let go of as many idle ones."""
        a = self.constraints
        candidates = np.flatnonzero(self._outside(excess) > -near)
        new = candidates[
            self.every.worst_of_each_cell(self.watched[candidates], excess[candidates])[:ADD_PER_STEP]
        ]

        first = len(now.primal) - len(self.rows)
        s, y = now.primal[first:], now.dual[first:]
        idle = np.argsort(y / s)[: np.clip(len(self.rows) - KEEP, 0, ADD_PER_STEP)]
        idle = idle[(s[idle] > 0.7) & (self.drops[self.rows[idle]] < 2)]  # the count stops a row from cycling
        self.drops[self.rows[idle]] += 1

        kept = np.delete(np.arange(len(a.dense.bound)), len(self.every.problem.means) + idle)
        a.dense = a.dense.then(self.every.dense(self.watched[new]), kept)
        self.rows = np.r_[np.delete(self.rows, idle), self.watched[new]]
        slack = np.maximum(np.abs(excess[new]), np.clip(10 * now.mu**0.5, 0.05, 1))
        primal, dual = np.delete(now.primal, first + idle), np.delete(now.dual, first + idle)
        return Iterate(np.r_[primal, slack], np.r_[dual, now.mu / slack])

    def _outside(self, excess: Floats) -> Floats:
        outside = excess.copy()
        outside[self.watched.searchsorted(self.rows)] = -np.inf
        return outside

    def _watch(self, rows: Integers) -> None:
        self.watched = rows
        places, self.place = distinct(self.every.place[rows], len(self.every.voxel))
        self.matrix = self.every.matrix.restrict(places)
