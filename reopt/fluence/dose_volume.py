"""The LP under dose-volume goals, which are not convex: it is solved for a choice of exempt voxels."""

from reopt.fluence.closest import Closest, Solver, solve_closest
from reopt.fluence.formulate import Formulation
from reopt.fluence.problem import TOLERANCE, Start

EXEMPTING_ROUNDS = 3
HOPELESS = 20.0  # % of the prescription: no other choice of voxels wins back so much of a ceiling


def optimize_fluence(formulation: Formulation, start: Start | None, solver: Solver) -> Closest:
    """Dose-volume goals exempt voxels by the dose expected in them, and choose again while that helps.

    At first that is the dose of open fields, which falls with the distance from the target. A conflict may
    come from that guess alone, so no voxel is given up for it yet.
    """
    problem = formulation.problem(formulation.base.open_dose)
    if not any(constraint.exempt for constraint in formulation.constraints):
        return solve_closest(problem, start, solver)
    best = solve_closest(problem, start, solver, insist=False, confine=False)
    for _ in range(EXEMPTING_ROUNDS - 1):
        if not _worth_choosing_again(best):
            break
        problem, start = formulation.problem(best.solution.dose), best.solution.as_start(best.problem)
        again = solve_closest(problem, start, solver, insist=False)
        gain = 1 - again.solution.objective / best.solution.objective
        best = again if gain > 0 else best
        if gain < 0.2:
            break
    return best


def _worth_choosing_again(found: Closest) -> bool:
    return any(
        shortfall > 10 * TOLERANCE and (limit.sign < 0 or shortfall < HOPELESS)
        for limit, shortfall in zip(found.problem.all_limits, found.solution.shortfalls, strict=False)
    )
