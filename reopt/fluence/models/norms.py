"""The norms of Khalaji (2013). The second and third are added to the first, and do not replace it."""

from dataclasses import replace

import numpy as np

from reopt.errors import InputError
from reopt.fluence.closest import Closest
from reopt.fluence.dose_volume import optimize_fluence
from reopt.fluence.l1.optimizer import FluenceOptimizer
from reopt.fluence.models.task import Task

REWEIGHTINGS = 4
FLAT = 0.02  # a difference that counts as none; it keeps the square root's gradient finite


def l1(task: Task) -> Closest:
    """The protocol's whole objective. Without a fall-off it is Khalaji's LP, in which few rows bind."""
    if task.protocol.objective.peak_to_mean:
        return task.answer(
            task.solve(replace(task.goals, cost=task.formulation.base.cost), variation=1), None
        )
    if task.protocol.fall_off or task.least_fluence(np.ones(task.formulation.base.variation.beamlets)).any():
        optimizer = FluenceOptimizer(
            task.formulation, task.start, task.solver, task.least_fluence, task.accuracy
        )
        optimizer.offset[task.correction.voxels] = task.correction.gy * (100 / task.protocol.dose_gy)
        return optimizer.solve()
    return optimize_fluence(task.formulation, task.start, task.solver)


def l2(task: Task) -> Closest:
    """l1 + norm_weight sum(d^2), over the differences d between neighbouring beamlets."""
    if task.solver.name == "highs":
        raise InputError("The model 'l2' is not linear, so it needs the solver 'interior'.")
    base = replace(task.formulation.base, smoothing=2 * task.protocol.objective.norm_weight)
    return optimize_fluence(replace(task.formulation, base=base), task.start, task.solver)


def l_half(task: Task) -> Closest:
    """l1 + norm_weight sum(sqrt |d|), to a local minimum, by reweighted l1 (Candes, Wakin and Boyd 2008).

    The root lies below its tangent, so no round makes the sum larger. The objective is the last tangent's.
    """
    base, found = task.formulation.base, optimize_fluence(task.formulation, task.start, task.solver)
    variation, weight = base.variation, task.protocol.objective.norm_weight
    for _ in range(REWEIGHTINGS):
        fluence = found.solution.fluence
        inner = variation.weights * weight / (2 * np.sqrt(np.abs(variation.differences @ fluence) + FLAT))
        edges = variation.edge_weights * weight / (2 * np.sqrt(fluence + FLAT))
        tangent = replace(  # |d| is twice the rise, less d
            base,
            variation=replace(variation, weights=variation.weights + 2 * inner),
            cost=base.cost - inner @ variation.differences + edges,
        )
        start = found.solution.as_start(found.problem)
        found = optimize_fluence(replace(task.formulation, base=tangent), start, task.solver)
    return replace(found, problem=replace(found.problem, cost=base.cost, variation=variation))
