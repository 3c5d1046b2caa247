"""Dose-volume goals stated exactly, with a binary variable for each voxel (Shepard et al. 1999)."""

from dataclasses import replace

import highspy
import numpy as np
from scipy import sparse

from reopt.errors import InputError, SolverError
from reopt.fluence import highs
from reopt.fluence.closest import Closest
from reopt.fluence.models.kept import pooled_slacks
from reopt.fluence.models.linear import deviation
from reopt.fluence.models.task import Found, Task
from reopt.fluence.problem import VoxelLimit
from reopt.fluence.rows import VoxelRows

MAX_ENTRIES = 5_000_000
GOOD_GAP = 1e-3


def dose_volume_mip(task: Task) -> Closest:
    """`minimax`, with the choice of the exempt voxels left to branch and bound.

    It starts from the LP's choice, so that the time limit always leaves a plan.
    """
    pairs, objective = task.formulation.limits(task.goals.open_dose), task.protocol.objective
    guessed = task.goals.with_limits([*(limit for _, limit in pairs), *deviation(task)])
    constraints = [constraint for constraint, limit in pairs if isinstance(limit, VoxelLimit)]
    whole = [replace(k, voxels=d.tissue.voxels) for k, d in zip(guessed.limits, constraints, strict=False)]
    problem = replace(guessed, limits=(*whole, *deviation(task))).dearer(1 / objective.variation)
    rows, variation = VoxelRows(problem), problem.variation
    if (entries := len(rows.voxel) * variation.beamlets) > MAX_ENTRIES:
        raise InputError(
            f"The integer model would have {entries:,} entries, and its limit is {MAX_ENTRIES:,}. "
            "Plan a single slice, or raise the protocol's voxel_mm and beamlet_mm."
        )
    guess = task.solve(guessed)
    own = pooled_slacks(guessed, guess.dose)

    # Past its bound, a voxel can go no further than no dose at all, or than every beamlet at w_max.
    exempt = np.array(
        [constraint.exempt for constraint in constraints] + [0] * (len(problem.limits) - len(constraints))
    )
    free, dense = np.flatnonzero(exempt[rows.limit]), rows.dense(np.arange(len(rows.voxel)))
    reach = problem.w_max * dense.coefficients[free].clip(0).sum(axis=1) - dense.bound[free]
    binary, columns = np.arange(len(free)), variation.beamlets + len(problem.prices) + len(variation.weights)
    model = highs.model_of(problem)
    model.addVars(len(free), np.zeros(len(free)), np.ones(len(free)))
    model.changeColsIntegrality(
        len(free), columns + binary, np.full(len(free), highspy.HighsVarType.kInteger)
    )
    highs.add_doses(model, rows.means(), len(problem.prices))
    release = sparse.csr_array(
        (-reach, (free, columns + binary)), shape=(len(rows.voxel), columns + len(free))
    )
    highs.add_doses(model, dense, len(problem.prices), release)
    counts = sparse.csr_array(
        (np.ones(len(free)), (rows.limit[free], columns + binary)), (len(exempt), release.shape[1])
    )
    highs.add_rows(model, counts, exempt.astype(float))

    slacks = guessed.shortfalls(guess.fluence, guess.dose) + 1e-3
    first = highspy.HighsSolution()
    released = rows.scan(guess.fluence, slacks)[free] > 0
    first.col_value = np.r_[guess.fluence, slacks, variation.rises(guess.fluence), released]
    model.setSolution(first)
    for option, value in ("solver", "choose"), ("time_limit", objective.seconds), ("mip_rel_gap", GOOD_GAP):
        model.setOptionValue(option, value)
    status = highs.run(model, task.solver.checkpoint)
    if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
        raise SolverError(f"HiGHS ended with the status '{model.modelStatusToString(status)}'")

    info = model.getInfo()
    value, bound = (
        objective.variation * info.objective_function_value,
        objective.variation * max(info.mip_dual_bound, 0),
    )
    if not len(free):  # nothing was left to choose
        return task.answer(guess, own)
    fluence = np.maximum(model.getSolution().col_value[: variation.beamlets], 0)
    if not info.primal_solution_status or not value < guess.objective:
        fluence, value = guess.fluence, guess.objective
    gap = max(1 - bound / value, 0)
    note = f"The integer search stopped after {objective.seconds:g} s, with a gap of {100 * gap:.1f}%."
    found = Found(fluence, value, bound, "highs", int(info.mip_node_count))
    return task.answer(found, own, *[note] * (status == highspy.HighsModelStatus.kTimeLimit))
