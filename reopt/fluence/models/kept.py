"""A linear model's objective as a smooth function of the dose, so that the leaves can go on descending it."""

import numpy as np

from reopt.arrays import Floats, Integers, thinned
from reopt.fluence.problem import Problem
from reopt.objective.objective import ModelObjective

SOFT = 0.25  # % of the prescription: the worst excess is taken as a log-sum-exp of this width
WITHIN, MOST_VOXELS = 15.0, 15_000  # of a limit: those this near to its worst are followed


def weighted_sum(voxels: Integers, weights: Floats) -> ModelObjective:
    kept = thinned(np.arange(len(voxels)), share := min(4 * MOST_VOXELS / len(voxels), 1))
    gradient = weights[kept] / share
    return ModelObjective(voxels[kept], lambda dose: (float(gradient @ dose), gradient))


def pooled_slacks(problem: Problem, dose: Floats) -> ModelObjective:
    """The priced sum of each pool's worst excess."""
    rows = []
    for limit, slack in zip(problem.limits, problem.slack_of, strict=False):
        if limit.pool and len(limit.voxels):
            signed = limit.sign * dose[limit.voxels]
            near = limit.voxels[signed > signed.max() - WITHIN]
            near = near[np.argsort(-limit.sign * dose[near])[:MOST_VOXELS]]
            rows.append(np.array(np.broadcast_arrays(near, limit.sign, limit.bound, slack), float))
    voxel, sign, bound, pool = np.hstack([np.empty((4, 0)), *rows])
    voxels, place = np.unique(voxel.astype(int), return_inverse=True)
    pools = {int(each): np.flatnonzero(pool == each) for each in np.unique(pool)}

    def function(dose: Floats) -> tuple[float, Floats]:
        excess, total, gradient = sign * (dose[place] - bound) / SOFT, 0.0, np.zeros(len(place))
        for slack, members in pools.items():
            worst = max(excess[members].max(), 0)
            shares = np.exp(excess[members] - worst)
            whole, price = shares.sum() + np.exp(-worst), problem.prices[slack]
            total += price * SOFT * (worst + np.log(whole))
            gradient[members] = price * shares / whole
        return total, np.bincount(place, sign * gradient, len(voxels)).astype(float)

    return ModelObjective(voxels, function)
