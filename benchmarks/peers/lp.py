"""Other solvers on our LP. None could take its million rows, so each gets them as they are violated."""

from collections.abc import Callable
from functools import partial

import clarabel
import highspy
import numpy as np
from scipy import sparse

from reopt.arrays import Floats
from reopt.fluence.highs import add_doses, model_of, solve_highs
from reopt.fluence.problem import TOLERANCE, Problem, Start
from reopt.fluence.rows import DenseRows, VoxelRows

# An interior point starts afresh in each round, so it gains from few rounds with few rows each.
ADD_PER_ROUND = 400
IDLE = 1.0  # % of the prescription from its bound: such a row is dropped, once

Checkpoint = Callable[[], None]


def simplex(problem: Problem, start: Start, checkpoint: Checkpoint) -> float:
    return solve_highs(problem, start, checkpoint).objective


def in_rounds(
    solve: Callable[[Problem, DenseRows], Floats], problem: Problem, start: Start, checkpoint: Checkpoint
) -> float:
    """The objective, once no row is violated by more than our own solver allows itself."""
    rows, beamlets = VoxelRows(problem), problem.variation.beamlets
    working, dropped = rows.seeds(start), np.zeros(len(rows.voxel), bool)
    while True:
        checkpoint()
        x = solve(problem, rows.means().then(rows.dense(working))).clip(0)
        fluence, slacks = x[:beamlets], x[beamlets:][: len(problem.prices)]
        excess = rows.scan(fluence, slacks)
        if not len(violated := np.setdiff1d(np.flatnonzero(excess > TOLERANCE), working)):
            return problem.objective(fluence, slacks)
        idle = (excess[working] < -IDLE) & ~dropped[working]
        dropped[working[idle]] = True
        new = violated[rows.worst_of_each_cell(violated, excess[violated])[:ADD_PER_ROUND]]
        working = np.r_[working[~idle], new]


def _highs(method: str, problem: Problem, dense: DenseRows) -> Floats:
    model = model_of(problem)
    add_doses(model, dense, len(problem.prices))
    for option, value in ("solver", method), ("run_crossover", "off"), ("ipm_optimality_tolerance", 1e-5):
        assert model.setOptionValue(option, value) == highspy.HighsStatus.kOk, option
    model.run()
    return np.array(model.getSolution().col_value)


def _clarabel(problem: Problem, dense: DenseRows) -> Floats:
    variation, slacks = problem.variation, len(problem.prices)
    cost = np.r_[problem.cost, problem.prices, variation.weights]
    blocks = [
        [variation.differences, None, -sparse.eye_array(len(variation.weights))],
        [None, None, variation.row_sums],
        [sparse.csr_array(dense.coefficients), sparse.csr_array(-np.eye(slacks)[dense.slack]), None],
    ]
    rows = sparse.vstack([sparse.block_array(blocks), -sparse.eye_array(len(cost))], format="csc")
    caps = np.full(variation.leaf_rows, problem.w_max)
    bounds = np.r_[0 * variation.weights, caps, dense.bound, 0 * cost]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "faer"
    settings.tol_gap_rel = settings.tol_feas = 1e-5
    linear, cones = sparse.csc_array((len(cost), len(cost))), [clarabel.NonnegativeConeT(len(bounds))]
    return np.array(clarabel.DefaultSolver(linear, cost, rows, bounds, cones, settings).solve().x)


PEERS: dict[str, Callable[[Problem, Start, Checkpoint], float]] = {
    "HiGHS simplex": simplex,
    "HiGHS IPX": partial(in_rounds, partial(_highs, "ipx")),
    "HiGHS HiPO": partial(in_rounds, partial(_highs, "hipo")),
    "Clarabel": partial(in_rounds, _clarabel),
}
