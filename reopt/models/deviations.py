"""The programme of Hamacher and Küfer (2002), on each structure's worst deviation t from its goals.

    minimize sum(weight t / bound), with every target voxel within a tolerance of a reference voxel

Under a dose-volume limit, each voxel may take a share of an extra dose, and the shares have a budget. That
relaxation is solved first. The largest shares are then rounded to one, and all others to zero.
"""

from dataclasses import replace

import numpy as np

from reopt.arrays import Floats
from reopt.models.task import Task
from reopt.optimize.demands import Demand
from reopt.optimize.formulate import PRICES
from reopt.optimize.problem import MeanLimit, Problem, Solution, VoxelLimit

HIGHEST = 110.0  # % of the prescription: what the extra dose brings a bound up to
CUTS, CLOSE_ENOUGH = 12, 0.05


def worst_deviation(task: Task) -> Solution:
    relaxation = relax(task)
    return task.solve(rounded(task, relaxation.dose)) if _by_volume(task) else relaxation


def relax(task: Task) -> Solution:
    """The budget bounds the mean dose of any set of voxels. The worst set is cut off in turn."""
    by_volume = {str(demand.goal): demand for demand in _by_volume(task)}
    problem = rounded(task, task.goals.open_dose)
    problem = replace(problem, limits=tuple(k for k in problem.limits if k.name not in by_volume))
    solution = task.solve(problem)
    for _ in range(CUTS):
        cuts, slacks = [], problem.shortfalls(solution.fluence, solution.dose)
        for name, demand in by_volume.items():
            index, own = next((i, k) for i, k in enumerate(problem.limits) if k.name == f"{name}, extra")
            voxels = demand.tissue.voxels
            over = voxels[solution.dose[voxels] > demand.bound + slacks[problem.slack_of[index]]]
            bound = demand.bound + _extra(demand) * demand.exempt / max(len(over), 1)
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
    prices, by_volume = weights_of(task), [demand.goal for demand in _by_volume(task)]
    for demand, limit in task.formulation.limits(dose):
        structure = demand.goal.structure
        bound = min(each.bound for each in task.formulation.demands if each.goal.structure == structure)
        limits.append(limit := replace(limit, price=prices[structure] * 100 / max(bound, 1), pool=structure))
        if demand.goal in by_volume:
            highest = demand.bound + _extra(demand)
            limits.append(
                VoxelLimit(f"{limit.name}, extra", 1, highest, limit.price, demand.tissue.voxels, structure)
            )
    return task.goals.with_limits([*limits, *_homogeneity(task)])


def weights_of(task: Task) -> dict[str, float]:
    demands = task.formulation.demands
    names = dict.fromkeys(demand.goal.structure for demand in demands)
    return {name: task.preference([d for d in demands if d.goal.structure == name]) for name in names}


def _by_volume(task: Task) -> list[Demand]:
    demands = task.formulation.demands
    return [d for d in demands if d.exempt and d.sign > 0 and task.kind_of(d.goal.structure) != "target"]


def _extra(demand: Demand) -> float:
    return max(HIGHEST - demand.bound, 5.0)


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
