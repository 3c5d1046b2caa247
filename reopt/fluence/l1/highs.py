"""The same programme by the simplex method of HiGHS, which confirms our solver.

A hinge far from its corner is taken as the line that it is there, which lies below it. Those that the answer
takes past their corner get a row, until none is left.
"""

from collections.abc import Callable
from typing import cast

import highspy
import numpy as np
from scipy import sparse

from reopt.arrays import Floats
from reopt.dose.matrix import DoseMatrix
from reopt.errors import SolverError
from reopt.fluence.highs import add_rows, run, silent_highs
from reopt.fluence.l1.programme import Programme

NEAR, CROSSED = 0.05, 1e-3  # % of the prescription from a corner
ADD_PER_ROUND = 400
GAP = 1e-4


def solve_highs(programme: Programme, near: Floats, checkpoint: Callable[[], None]) -> tuple[Floats, float]:
    """The optimal fluence, and a lower bound on its objective."""
    first, excess, count = programme.on_fluence.shape[0], programme.excess(near), len(near)
    matrix = cast(DoseMatrix, programme.matrix)  # a coarse one has no rows
    stated, rising = np.zeros(len(excess), bool), excess > 0
    new = np.flatnonzero((np.arange(len(excess)) < first) | (np.abs(excess) < NEAR))
    model = silent_highs()
    model.addVars(count, programme.low, np.full(count, programme.high))
    while True:
        stated[new] = True
        on_dose = programme.on_dose[new[new >= first] - first]
        voxels = np.unique(on_dose.indices)
        dense = on_dose[:, voxels] @ matrix.rows(voxels) if len(voxels) else np.empty((0, count))
        rows = sparse.vstack([programme.on_fluence[new[new < first]], sparse.csr_array(dense)])
        columns = model.getNumCol()
        model.addVars(len(new), np.zeros(len(new)), np.full(len(new), np.inf))
        model.changeColsCost(len(new), columns + np.arange(len(new)), programme.prices[new].astype(float))
        slacks = -sparse.eye_array(len(new), columns + len(new) - count, k=columns - count)
        add_rows(
            model,
            sparse.hstack([rows, slacks], format="csr", dtype=float),
            programme.bounds[new].astype(float),
        )
        lines = programme.prices * (rising & ~stated)
        model.changeColsCost(count, np.arange(count), programme.cost + programme.transposed(lines))
        if (status := run(model, checkpoint)) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(f"HiGHS ended with the status '{model.modelStatusToString(status)}'")
        fluence = np.clip(model.getSolution().col_value[:count], programme.low, programme.high)
        bound = model.getInfo().objective_function_value - float(lines.astype(float) @ programme.bounds)
        excess = programme.excess(fluence)
        crossed = np.where(stated, 0, np.where(rising, -excess, excess))
        new = np.flatnonzero(crossed > CROSSED)
        if not len(new) or programme.objective(fluence) - bound < GAP * abs(bound):
            return fluence, bound
        new = np.sort(new[np.argsort(-(crossed * programme.prices)[new])[:ADD_PER_ROUND]])
