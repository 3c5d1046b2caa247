"""Linear models that keep the protocol's goals as limits, and minimize something else."""

from dataclasses import replace

import numpy as np

from reopt.arrays import Floats, Integers
from reopt.fluence.formulate import PRICES
from reopt.fluence.models.task import Task
from reopt.fluence.problem import MeanLimit, Problem, VoxelLimit


def integral_dose(task: Task) -> Problem:
    """Shepard et al. (1999): the weighted sum of all voxels' doses, here divided by the targets' voxels."""
    return replace(task.goals, cost=task.goals.matrix.mean_row(*dose_weights(task)))


def dose_weights(task: Task) -> tuple[Integers, Floats]:
    weights = np.zeros(task.goals.grid.size)
    weights[task.normal] = task.weight("body")
    for name, voxels in (task.organs | {name: v for name, (v, _) in task.targets.items()}).items():
        weights[voxels] = np.maximum(weights[voxels], task.weight(name))
    voxels = np.flatnonzero(weights)
    return voxels, weights[voxels] / len(task.patient.target_voxels)


def deviation(task: Task) -> tuple[VoxelLimit, ...]:
    """Limits whose one slack is the targets' largest deviation from their prescriptions."""
    return tuple(
        VoxelLimit(f"{name} {side}", sign, dose, 1.0, voxels, pool="deviation")
        for name, (voxels, dose) in task.targets.items()
        for side, sign in (("under", -1), ("over", 1))
    )


def minimax(task: Task) -> Problem:
    """Shepard et al. (1999): the largest deviation in the targets."""
    return replace(task.goals, limits=(*task.goals.limits, *deviation(task)))


def min_max_organ(task: Task) -> Problem:
    """Billups and Kennedy (2003): the highest dose in any organ at risk."""
    highest = VoxelLimit("organs", 1, 0.0, 1.0, task.organ_voxels, pool="organs")
    return replace(task.goals, limits=(*task.goals.limits, highest))


def elastic(task: Task) -> Problem:
    """Acosta et al. (2008, equation 2): one elastic variable each for targets, organs and normal tissue.

    The targets' ceilings are firm. The organs' variable may be negative, down to where a bound reaches zero,
    which rewards a dose below the goals.
    """
    pairs = task.formulation.limits(task.goals.open_dose)
    groups = [
        "" if kind == "target" and constraint.sign > 0 else kind
        for constraint, _ in pairs
        for kind in [task.kind_of(constraint.goal.structure)]
    ]
    limits: list[VoxelLimit | MeanLimit] = []
    for group, (_, limit) in zip(groups, pairs, strict=True):
        members = [pair for other, pair in zip(groups, pairs, strict=True) if other == group]
        lowest = min(each.bound for _, each in members) if group == "organ" and limit.sign > 0 else 0.0
        price = task.preference([constraint for constraint, _ in members]) if group else PRICES[1]
        limits.append(replace(limit, bound=limit.bound - lowest, price=price, pool=group))
    return task.goals.with_limits(limits)
