"""The programme of Hamacher and Küfer (2002), on each structure's worst deviation t from its goals.

    minimize sum(weight t / bound), with every target voxel within a tolerance of a reference voxel

Under a dose-volume limit, each voxel may take a share of an extra dose, and the shares have a budget. That
relaxation is solved first. The largest shares are then rounded to one, and all others to zero.
"""

from dataclasses import replace

import numpy as np

from reopt.arrays import Floats
from reopt.fluence.formulate import PRICES
from reopt.fluence.models.task import Task
from reopt.fluence.problem import MeanLimit, Problem, Solution, VoxelLimit
from reopt.objective.constraints import Constraint

HIGHEST = 110.0  # % of the prescription: what the extra dose brings a bound up to
CUTS, CLOSE_ENOUGH = 12, 0.05


def worst_deviation(task: Task) -> Solution:
    relaxation = relax(task)
    return task.solve(rounded(task, relaxation.dose)) if _by_volume(task) else relaxation


def relax(task: Task) -> Solution:
    """The budget bounds the mean dose of any set of voxels. The worst set is cut off in turn."""
    by_volume = {str(constraint.goal): constraint for constraint in _by_volume(task)}
    problem = rounded(task, task.goals.open_dose)
    problem = replace(problem, limits=tuple(k for k in problem.limits if k.name not in by_volume))
    solution = task.solve(problem)
    for _ in range(CUTS):
        cuts, slacks = [], problem.shortfalls(solution.fluence, solution.dose)
        for name, constraint in by_volume.items():
            index, own = next((i, k) for i, k in enumerate(problem.limits) if k.name == f"{name}, extra")
            voxels = constraint.tissue.voxels
            over = voxels[solution.dose[voxels] > constraint.bound + slacks[problem.slack_of[index]]]
            bound = constraint.bound + _extra(constraint) * constraint.exempt / max(len(over), 1)
            if (
                len(over)
                and solution.dose[over].mean() > bound + slacks[problem.slack_of[index]] + CLOSE_ENOUGH
            ):
                cuts.append(MeanLimit(name, 1, bound, own.price, problem.matrix.mean_row(over), own.pool))
        if not cuts:
            break
        problem = replace(problem, means=(*problem.means, *cuts))
        solution = task.solve(problem, solution.as_start(problem))
    return solution


def rounded(task: Task, dose: Floats) -> Problem:
    """The programme in which the hottest voxels of this dose may take the extra dose."""
    limits: list[VoxelLimit | MeanLimit] = []
    prices, by_volume = weights_of(task), [constraint.goal for constraint in _by_volume(task)]
    for constraint, limit in task.formulation.limits(dose):
        structure = constraint.goal.structure
        bound = min(each.bound for each in task.formulation.constraints if each.goal.structure == structure)
        limits.append(limit := replace(limit, price=prices[structure] * 100 / max(bound, 1), pool=structure))
        if constraint.goal in by_volume:
            highest = constraint.bound + _extra(constraint)
            limits.append(
                VoxelLimit(
                    f"{limit.name}, extra", 1, highest, limit.price, constraint.tissue.voxels, structure
                )
            )
    return task.goals.with_limits([*limits, *_homogeneity(task)])


def weights_of(task: Task) -> dict[str, float]:
    constraints = task.formulation.constraints
    names = dict.fromkeys(constraint.goal.structure for constraint in constraints)
    return {name: task.preference([d for d in constraints if d.goal.structure == name]) for name in names}


def _by_volume(task: Task) -> list[Constraint]:
    constraints = task.formulation.constraints
    return [d for d in constraints if d.exempt and d.sign > 0 and task.kind_of(d.goal.structure) != "target"]


def _extra(constraint: Constraint) -> float:
    return max(HIGHEST - constraint.bound, 5.0)


def _homogeneity(task: Task) -> list[VoxelLimit]:
    """The reference voxel is the target's nearest to its centre."""
    limits, tolerance = [], task.protocol.objective.homogeneity
    for name, (voxels, _) in task.targets.items():
        places = task.goals.grid.centres_mm(voxels)
        reference = voxels[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
        row = task.goals.matrix.rows(np.array([reference]))[0].astype(float)
        limits += [
            VoxelLimit(f"{name} {side}", sign, 0.0, PRICES[1], voxels, relative=(1 + sign * tolerance) * row)
            for side, sign in (("evenly warm", -1), ("evenly cool", 1))
        ]
    return limits
