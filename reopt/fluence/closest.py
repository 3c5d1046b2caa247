"""The plan that meets every limit, or else the closest one.

A limit has one slack, so a single voxel that cannot be served would release all the others. Such voxels are
set apart under slacks of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from reopt.arrays import Floats, Integers, Mask
from reopt.errors import SolverError
from reopt.evaluate.scorecard import Scorecard
from reopt.findings import Finding, note, review
from reopt.fluence.highs import solve_highs
from reopt.fluence.interior import solve_interior
from reopt.fluence.problem import TOLERANCE, Problem, Solution, Start, VoxelLimit
from reopt.objective.objective import ModelObjective

SolverName = Literal["interior", "highs"]

STRAY_PRICE = 0.1  # too low to bend the plan
CONFINING_ROUNDS = 4
RELIEF = 0.05  # of the objective: a ceiling that gains less from a round is not held up by a few voxels
INSISTENCE = 1000  # on the prices, to tell goals that are costly from goals that are impossible


@dataclass
class Solver:
    """The chosen solver, with HiGHS behind it. `checkpoint` is called often, and raises to stop the work."""

    name: SolverName = "interior"
    checkpoint: Callable[[], None] = lambda: None
    steps: int = 0
    failure: str | None = None  # why HiGHS had to take over
    cold: bool = False  # a day's LP does without its warm start, to measure what that gains

    def solve(self, problem: Problem, start: Start | None, until_impossible: bool = False) -> Solution:
        solution = None
        if self.name == "interior":
            try:
                solution = solve_interior(problem, start, self.checkpoint, until_impossible)
            except SolverError as error:
                self.failure = str(error)
        solution = solution or solve_highs(problem, start, self.checkpoint, until_impossible)
        self.steps += solution.steps
        return solution


@dataclass(frozen=True)
class Closest:
    problem: Problem  # as it was solved in the end
    solution: Solution
    strays: dict[str, Integers]  # by limit, the voxels that were given up
    notes: tuple[str, ...] = ()
    own: ModelObjective | None = None  # that the leaves minimize, in place of the usual one
    method: str = ""  # where `solution.solver`, whose values are fixed, does not name it
    scorecard: Scorecard | None = None  # of this fluence, once it has been asked for
    # Solves again, with so much more dose in each voxel, and the variation so many times dearer.
    resume: Callable[[Floats, float], "Closest"] | None = None

    def at(self, fluence: Floats) -> "Closest":
        """Another fluence, judged by the same problem and its bound."""
        dose = self.problem.matrix.dose(fluence)
        shortfalls = self.problem.shortfalls(fluence, dose)
        objective = self.problem.objective(fluence, shortfalls)
        return replace(
            self,
            resume=None,
            scorecard=None,
            solution=replace(
                self.solution, fluence=fluence, dose=dose, shortfalls=shortfalls, objective=objective
            ),
        )

    @property
    def findings(self) -> list[Finding]:
        findings = [note("plan", text) for text in self.notes]
        for name, voxels in self.strays.items():
            places = ", ".join(
                f"({x:.1f}, {y:.1f}, {z:.1f})" for x, y, z in self.problem.grid.centres_mm(voxels[:5])
            )
            text = (
                f"{len(voxels)} voxel(s) cannot be brought to '{name}', and were given up so that the others "
                f"are: at {places}{' and elsewhere' if len(voxels) > 5 else ''} mm. Look for a stray contour."
            )
            findings.append(review("contour", text, name.partition(" ")[0]))
        return findings


def solve_closest(
    problem: Problem, start: Start | None, solver: Solver, insist: bool = True, confine: bool = True
) -> Closest:
    """With `insist`, no limit is relaxed merely because meeting it would cost more than its price.

    With `confine`, a conflict is searched for a few voxels that cause it.
    """
    whole = problem
    problem = _part_overlaps(_part_unreachable(problem))
    solution = solver.solve(problem, start)
    if insist and problem is whole and not solution.met and not solution.impossible:
        dearer = problem.dearer(INSISTENCE)
        attempt = solver.solve(dearer, solution.as_start(problem), until_impossible=True)
        if attempt.met:
            return Closest(dearer, attempt, {})
        solution = replace(solution, impossible=attempt.impossible)
    if confine:
        problem, solution = _confine(problem, solution, solver)
    strays: dict[str, Integers] = {}
    for limit in problem.limits:
        if limit.price == STRAY_PRICE:
            missed = limit.voxels[limit.sign * (solution.dose[limit.voxels] - limit.bound) > 2 * TOLERANCE]
            if len(missed):
                strays[limit.name] = np.union1d(strays.get(limit.name, missed), missed)
    return Closest(problem, solution, strays)


def _part(problem: Problem, index: int, which: Mask, price: float) -> Problem:
    """Give some voxels of a limit a slack of their own."""
    if not which.any():
        return problem
    limits = list(problem.limits)
    limit = limits[index]
    limits[index] = replace(limit, voxels=limit.voxels[~which])
    return replace(problem, limits=(*limits, replace(limit, voxels=limit.voxels[which], price=price)))


def _part_unreachable(problem: Problem) -> Problem:
    """Voxels that stay below a floor even with every beamlet at w_max."""
    for index, limit in enumerate(problem.limits):
        if limit.sign < 0:
            cold = problem.w_max * problem.open_dose[limit.voxels] < limit.bound
            problem = _part(problem, index, cold, STRAY_PRICE)
    return problem


def _part_overlaps(problem: Problem) -> Problem:
    """Voxels under a ceiling that is lower than their floor."""
    floors = [limit for limit in problem.limits if limit.sign < 0]
    for index, limit in enumerate(problem.limits):
        higher = [floor.voxels for floor in floors if limit.sign > 0 and floor.bound > limit.bound]
        if higher:
            lifted = np.zeros(problem.grid.size, bool)
            lifted[np.concatenate(higher)] = True
            problem = _part(problem, index, lifted[limit.voxels], limit.price)
    return problem


def _confine(problem: Problem, solution: Solution, solver: Solver) -> tuple[Problem, Solution]:
    """Give up the few floor voxels that carry most of the duals, if that lets all the others be served."""
    trial, attempt = problem, solution
    relaxed = _relaxed(problem, solution)
    if not relaxed:
        return problem, solution
    price = max(limit.price for limit in relaxed)
    for _ in range(CONFINING_ROUNDS):
        floors = np.array([k.sign < 0 and k.price >= price for k in trial.limits])[attempt.limit]
        duals = np.where(floors, attempt.dual, 0)
        if duals.max(initial=0) < 0.2 * max(price, duals.sum()):  # the conflict is spread over many voxels
            break
        start, forcing = attempt.as_start(trial), duals > 0.3 * duals.max()
        for index in np.unique(attempt.limit[forcing]):
            voxels = attempt.voxel[forcing & (attempt.limit == index)]
            trial = _part(trial, index, np.isin(trial.limits[index].voxels, voxels), STRAY_PRICE)
        before, attempt = attempt, solver.solve(trial, start)
        if not (still := [limit for limit in _relaxed(trial, attempt) if limit.price >= price]):
            return trial, attempt
        if all(limit.sign > 0 for limit in still) and attempt.objective > (1 - RELIEF) * before.objective:
            break
    return problem, solution


def _relaxed(problem: Problem, solution: Solution) -> list[VoxelLimit]:
    pairs = zip(problem.limits, solution.shortfalls, strict=False)
    return [limit for limit, shortfall in pairs if shortfall > 2 * TOLERANCE and limit.price > STRAY_PRICE]
