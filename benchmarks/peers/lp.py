"""Other solvers on our LP, written out with a variable for each voxel's dose and a slack for each hinge."""

from collections.abc import Callable
from functools import partial

import clarabel
import numpy as np
from scipy import optimize, sparse

from reopt.fluence.l1.programme import Programme

TOLERANCE = 1e-4


def written_out(programme: Programme) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
    """For x = (fluence, dose, slacks): the cost, the rows that equal 0, and those under the bounds."""
    voxels, slacks = programme.on_dose.shape[1], len(programme.bounds)
    matrix = sparse.csr_array(programme.matrix.rows(np.arange(voxels)))
    doses = sparse.hstack([matrix, -sparse.eye_array(voxels), sparse.csr_array((voxels, slacks))])
    hinges = sparse.hstack(
        [sparse.block_diag([programme.on_fluence, programme.on_dose]), -sparse.eye_array(slacks)]
    )
    return np.r_[programme.cost, np.zeros(voxels), programme.prices], doses.tocsr(), hinges.tocsr()


def _highs(method: str, programme: Programme) -> float:
    cost, doses, hinges = written_out(programme)
    bounds = np.tile([0, np.inf], (len(cost), 1))
    bounds[: len(programme.low)] = np.column_stack(np.broadcast_arrays(programme.low, programme.high))
    options = {"ipm_optimality_tolerance": TOLERANCE}
    zeros = np.zeros(doses.shape[0])
    return optimize.linprog(cost, hinges, programme.bounds, doses, zeros, bounds, method, options=options).fun


def _clarabel(programme: Programme) -> float:
    (cost, doses, hinges), count = written_out(programme), len(programme.low)
    rows = sparse.vstack([doses, hinges, sparse.eye_array(count, len(cost)), -sparse.eye_array(len(cost))])
    least = np.r_[programme.low, np.zeros(len(cost) - count)]
    bounds = np.r_[np.zeros(doses.shape[0]), programme.bounds, np.full(count, programme.high), -least]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "faer"
    settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    cones = [clarabel.ZeroConeT(doses.shape[0]), clarabel.NonnegativeConeT(len(bounds) - doses.shape[0])]
    linear = sparse.csc_array((len(cost), len(cost)))
    return clarabel.DefaultSolver(linear, cost, rows.tocsc(), bounds, cones, settings).solve().obj_val


PEERS: dict[str, Callable[[Programme], float]] = {
    "HiGHS simplex": partial(_highs, "highs-ds"),
    "HiGHS interior point": partial(_highs, "highs-ipm"),
    "Clarabel": _clarabel,
}
